"""The paper's three detectors. A hyperparameter left at None follows from the noise, the gain and the size.

beta1, beta2        weights of the sparsity penalty and of the covariance penalty
rho                 the ADMM penalty
eps0, kappa         shapes of the log-sum penalty and of the relaxed indicator
tolerance           epsilon: an inner loop ends when X changes by less, and is that close to Z
inner_iterations    k_max
max_iterations      inner iterations in all: l_max * k_max
threshold           the share of its mean power above which a UE is active
"""

from juicerx.phy.detectors.admm_kernel import solve
from juicerx.phy.detectors.detection import Detection
from juicerx.phy.detectors.sparse import CONVEX_THRESHOLD, UnitGain
from juicerx.phy.problem import Problem


def admm(
    problem: Problem,
    *,
    beta1: float | None = None,
    rho: float | None = None,
    tolerance: float | None = None,
    max_iterations: int = 300,
    threshold: float | None = None,
) -> Detection:
    """Minimise ||Phi X^T - Y||^2 / 2 + beta1 sum_i ||x_i||."""
    block = UnitGain.of(problem)
    beta1 = beta1 or block.convex_beta1
    return _run(
        block,
        beta1,
        0.0,
        rho or block.law(0.5, 1),
        1.0,
        1.0,
        tolerance,
        max_iterations,
        max_iterations,
        threshold or CONVEX_THRESHOLD,
        False,
        False,
    )


def irw_admm(
    problem: Problem,
    *,
    beta1: float | None = None,
    rho: float | None = None,
    eps0: float | None = None,
    tolerance: float | None = None,
    inner_iterations: int = 5,
    max_iterations: int = 60,
    threshold: float | None = None,
) -> Detection:
    """The same with each ||x_i|| weighted by 1 / (eps0 + ||x_i||) from the loop before."""
    block = UnitGain.of(problem)
    beta1 = beta1 or block.law(1.81, 1.38) * block.size**2
    rho, eps0 = rho or block.law(1.34, 0.97), eps0 or 2.06 * block.size
    threshold = threshold or block.law(0.062, 0.63)
    return _run(
        block,
        beta1,
        0.0,
        rho,
        eps0,
        1.0,
        tolerance,
        inner_iterations,
        max_iterations,
        threshold,
        True,
        False,
    )


def cov_admm(
    problem: Problem,
    *,
    beta1: float | None = None,
    beta2: float | None = None,
    rho: float | None = None,
    eps0: float | None = None,
    kappa: float | None = None,
    tolerance: float | None = None,
    inner_iterations: int = 5,
    max_iterations: int = 60,
    threshold: float | None = None,
) -> Detection:
    """Algorithm 1: reweighting, and a penalty on each active UE's ||x_i x_i^H - R_i||^2."""
    block = UnitGain.of(problem)
    beta1 = beta1 or block.law(1.41, 1.18) * block.size**2
    beta2 = block.law(2.7e-5, 1.04) / block.size**2 if beta2 is None else beta2
    rho, eps0, kappa = rho or block.law(1.3, 0.93), eps0 or 1.25 * block.size, kappa or 5.1 / block.size
    threshold = threshold or block.law(0.061, 1.08)
    return _run(
        block,
        beta1,
        beta2,
        rho,
        eps0,
        kappa,
        tolerance,
        inner_iterations,
        max_iterations,
        threshold,
        True,
        True,
    )


def _run(
    block: UnitGain,
    beta1: float,
    beta2: float,
    rho: float,
    eps0: float,
    kappa: float,
    tolerance: float | None,
    inner_iterations: int,
    max_iterations: int,
    threshold: float,
    reweight: bool,
    three_blocks: bool,
) -> Detection:
    problem, model = block.problem, block.problem.model
    variances = model.variances * (1 / (problem.unit * block.gain))
    tolerance = block.tolerance if tolerance is None else tolerance
    x, iterations, converged = solve(
        block.y, problem.pilots, variances, model.bases, model.slots,
        beta1, beta2, rho, eps0, kappa, tolerance, inner_iterations, max_iterations, reweight, three_blocks,
    )  # fmt: skip
    return block.decide(x, threshold, iterations, converged)
