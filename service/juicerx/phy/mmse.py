"""The paper's joint MMSE estimator, R Theta^H (Theta R Theta^H + sigma^2 I)^-1 y.

It works in the covariances' eigenbases, on the modes that stand out of the noise. Few modes are solved directly;
many by conjugate gradients. The Kronecker matrix Theta is never built.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from juicerx.phy.kernels import sweep
from juicerx.phy.kernels.posterior import finish, solve, system_of
from juicerx.phy.mmse_iterative import conjugate_gradients, mean_field_spread
from juicerx.phy.problem import Problem
from juicerx.phy.threads import together, worth_two_threads

# The direct solution's cost is cubic in the number of strong modes.
DIRECT_MODES = 640


@dataclass(frozen=True)
class Posterior:
    """Channels given y and the active set, in units of the noise's standard deviation."""

    rows: np.ndarray  # (K,), of the model
    channels: np.ndarray  # (K, antennas)
    error_variance: np.ndarray  # (K,), mean an antenna
    residual: np.ndarray  # (pilot_length, antennas), y less the estimated signal
    leftover: float  # the residual's energy
    surprise: float  # the estimate's energy in whitened modes; `freedom` on average
    freedom: float  # how many dimensions of y went into the estimate
    logdet: float  # of the covariance of y

    @property
    def noise_samples(self) -> float:
        """How many complex dimensions of y the estimate leaves to the noise."""
        return max(self.residual.size - self.freedom, 1.0)

    @property
    def noise_ratio(self) -> float:
        """The noise variance that the residual shows, over the one assumed."""
        return self.leftover / self.noise_samples

    @property
    def misfit(self) -> float:
        """y^H Cov(y)^-1 y over its size: 1 on average if the model and the active set are right."""
        return (self.leftover + self.surprise) / self.residual.size


class Table:
    """Exact inference over `rows`, for any subset of them being active. See `kernels.sweep`.

    `weak` scales the level below which a mode is left out of the table; 0 keeps them all.
    """

    def __init__(self, problem: Problem, rows: np.ndarray, active: np.ndarray, weak: float = 1.0) -> None:
        self.problem, self.rows = problem, rows
        self.entries, self.edges, self.active, members, fit, logdet = solve(problem.for_kernels(), rows, active, weak)
        self.posterior = Posterior(members, *fit, logdet)  # of the set that it began with

    def log_ratios(self) -> np.ndarray:
        return sweep.log_ratios(self.entries, self.edges, self.active)


def fits_directly(problem: Problem, rows: np.ndarray, most: int = DIRECT_MODES) -> bool:
    return len(rows) * problem.y.shape[1] <= most or system_of(problem.for_kernels(), rows, 1.0)[-1][-1] <= most


def joint_posterior(problem: Problem, rows: np.ndarray) -> Posterior:
    if fits_directly(problem, rows):
        return Table(problem, rows, np.ones(len(rows), bool)).posterior
    return iterative_posterior(problem, rows)


def iterative_posterior(problem: Problem, rows: np.ndarray) -> Posterior:
    system = system_of(problem.for_kernels(), rows, 1.0)
    one, other = partial(conjugate_gradients, *system), partial(mean_field_spread, *system[1:])
    work = 100 * system[-1][-1] * problem.y.shape[1]  # either is worth about a hundred passes over the modes
    mean, spread = together(one, other) if worth_two_threads(work) else (one(), other())
    # By the chain rule, each UE adds between what it would add alone and what it adds after all the others.
    logdet = float(np.log1p(system[2]).sum() - np.log(spread := spread.astype(float)).sum()) / 2
    return Posterior(rows, *finish(system, np.arange(len(rows)), mean, spread), logdet)
