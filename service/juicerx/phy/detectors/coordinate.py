"""Two detectors that fit a power s_i to each UE, one UE at a time, from the sample covariance S = Y Y^H / M.

With U = Phi diag(s) Phi^H + lambda I, both estimate X^T = diag(s) Phi^H U^-1 Y.
"""

import math

import numpy as np

from juicerx.phy.detectors.detection import Detection
from juicerx.phy.detectors.sparse import CONVEX_THRESHOLD, UnitGain
from juicerx.phy.kernels.jit import kernel
from juicerx.phy.kernels.linalg import CONJUGATE, SET, SUBTRACT, matmul, vecmat
from juicerx.phy.kernels.simd import combine, energy
from juicerx.phy.problem import Problem


def sparrow(
    problem: Problem,
    *,
    beta1: float | None = None,
    tolerance: float | None = None,
    max_iterations: int = 200,
    threshold: float | None = None,
) -> Detection:
    """Steffens, Pesavento and Pfetsch (2018): minimise tr(U^-1 S) + sum(s). The solution is that of `admm`."""
    block = UnitGain.of(problem)
    ridge = (beta1 or block.convex_beta1) / math.sqrt(block.y.shape[1])
    x, _, iterations, converged = _fit(block, ridge, False, tolerance, max_iterations)
    return block.decide(x, threshold or CONVEX_THRESHOLD, iterations, converged)


def covariance_ml(
    problem: Problem,
    *,
    loading: float | None = None,
    tolerance: float | None = None,
    max_iterations: int = 50,
    threshold: float | None = None,
) -> Detection:
    """Fengler, Haghighatshoar, Jung and Caire (2019): minimise tr(U^-1 S) + log det U, and threshold s.

    lambda is `loading` times the noise variance; theirs is 1.
    """
    block = UnitGain.of(problem)
    x, powers, iterations, converged = _fit(
        block, (loading or block.law(1.3, -0.23)) * block.sigma**2, True, tolerance, max_iterations
    )
    return block.decide(x, threshold or block.law(0.1, 0.96), iterations, converged, powers)


def _fit(
    block: UnitGain, ridge: float, likelihood: bool, tolerance: float | None, max_iterations: int
) -> tuple[np.ndarray, np.ndarray, int, bool]:
    """Always in double precision, because rounding errors add up over the rank-one updates of U^-1."""
    limit = (block.tolerance if tolerance is None else tolerance) / math.sqrt(block.y.shape[1])
    return _descend(block.y.astype(complex), block.problem.model.pilots, ridge, likelihood, limit, max_iterations)


@kernel
def _descend(
    y: np.ndarray, pilots: np.ndarray, ridge: float, likelihood: bool, tolerance: float, max_iterations: int
) -> tuple[np.ndarray, np.ndarray, int, bool]:
    """An iteration visits every UE once."""
    count, (length, antennas) = len(pilots), y.shape
    inverse, powers = np.zeros((length, length), y.dtype), np.zeros(count)
    u, scaled, x = np.empty((1, length), y.dtype), np.empty((1, length), y.dtype), np.empty((count, antennas), y.dtype)
    for n in range(length):
        inverse[n, n] = 1 / ridge
    iteration, change = 0, np.inf
    while iteration < max_iterations and change >= tolerance**2:
        iteration, change = iteration + 1, 0.0
        for i in range(count):
            vecmat(u, pilots[i : i + 1], inverse, CONJUGATE)  # phi^H U^-1
            vecmat(x[i : i + 1], u, y, SET)
            q, seen = 0.0, energy(x[i]) / antennas
            for n in range(length):
                q += (u[0, n] * pilots[i, n]).real
            step = max((seen - q) / q**2 if likelihood else (math.sqrt(seen) - 1) / q, -powers[i])
            if step != 0:
                combine(scaled[0], step / (1 + step * q), u[0], 0.0, u[0])
                matmul(inverse, u.T, scaled, CONJUGATE | SUBTRACT)
                powers[i], change = powers[i] + step, change + step**2
    for i in range(count):
        vecmat(u, pilots[i : i + 1], inverse, CONJUGATE)
        combine(u[0], powers[i], u[0], 0.0, u[0])
        vecmat(x[i : i + 1], u, y, SET)
    return x, powers, iteration, change < tolerance**2
