"""Two detectors that fit a power s_i to each UE, one UE at a time, from the sample covariance S = Y Y^H / M.

With U = Phi diag(s) Phi^H + lambda I, both estimate X^T = diag(s) Phi^H U^-1 Y.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from juicerx.errors import TooLarge
from juicerx.phy.detection.result import Detection
from juicerx.phy.detection.sparse import CONVEX_THRESHOLD, UnitGain
from juicerx.phy.kernels.jit import kernel
from juicerx.phy.kernels.linalg import CONJUGATE, SET, SUBTRACT, matmul, vecmat
from juicerx.phy.kernels.records import GRID_STEP
from juicerx.phy.kernels.simd import combine, energy
from juicerx.phy.model.geometry import MOST_WORK
from juicerx.phy.model.problem import Problem

# The default threshold of `covariance_ml`, as a share of a UE's gain, follows that UE's SINR. The numbers gave the
# fewest errors over 4 to 400 antennas, 0 to 25 dB, and 0.15 to 4.5 active UEs per pilot symbol.
_THRESHOLD_AT_UNIT_SINR = 0.36  # it falls as 1 / sqrt(SINR): midway in dB between the interference and the gain
_HIGHEST_THRESHOLD = 0.38  # under a half, because silent UEs take up some of the active ones' power
_LOWEST_THRESHOLD = 0.003  # reached above 40 dB, where errors of the model outweigh the noise
_SILENT_DEVIATIONS = 1.5  # whatever those say, it stays this many standard deviations above a silent UE's estimate

# Under overload, sweeps in changing orders converge three times as fast as in one order. Few blocks need more orders.
_ORDERS = 16
# `covariance_ml` thresholds s, and its decisions settle while s still moves by this many of the usual tolerance.
_TOLERANCE_FACTOR = 4

_BESIDE = 2.5  # steps of the grid from a UE's strongest point, within which its power is gathered
_GRID_ERROR = (GRID_STEP / 4) ** 2  # the variance of an offset that is found so


class _Descent(NamedTuple):
    ridge: float  # lambda
    likelihood: bool  # the cost is that of `covariance_ml`, and not that of `sparrow`
    tolerance: float  # on the norm of a sweep's change in s
    max_iterations: int
    orders: np.ndarray  # (any, N); the sweeps take turns with these orders of the UEs


@dataclass(frozen=True)
class _Fit:
    x: np.ndarray  # (N, antennas)
    powers: np.ndarray  # (N,), s
    interference: np.ndarray  # (N,), the power of noise and other UEs that an MMSE filter leaves on each UE's pilot
    iterations: int
    converged: bool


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
    descent = _Descent(
        ridge=(beta1 or block.convex_beta1) / math.sqrt(block.y.shape[1]),
        likelihood=False,
        tolerance=_power_tolerance(block, tolerance, default=block.tolerance),
        max_iterations=max_iterations,
        orders=np.arange(len(block.gains))[None],
    )
    fit = _fit(block, block.problem.model.pilots, descent)
    return block.decide(fit.x, threshold or CONVEX_THRESHOLD, fit.iterations, fit.converged)


def covariance_ml(
    problem: Problem,
    *,
    loading: float | None = None,
    tolerance: float | None = None,
    max_iterations: int = 50,
    threshold: float | None = None,
) -> Detection:
    """Fengler, Haghighatshoar, Jung and Caire (2019): minimise tr(U^-1 S) + log det U, and threshold s.

    lambda is `loading` times the noise variance; theirs is 1. A given `threshold` holds for all UEs; without one,
    each UE's follows its SINR in this block.
    """
    block = UnitGain.of(problem)
    descent = _Descent(
        ridge=(loading or _loading(block)) * block.sigma**2,
        likelihood=True,
        tolerance=_power_tolerance(block, tolerance, default=_TOLERANCE_FACTOR * block.tolerance),
        max_iterations=max_iterations,
        orders=_shuffled_orders(len(block.gains)),
    )
    if problem.timing:
        return _over_the_grid(block, descent, threshold)
    fit = _fit(block, block.problem.model.pilots, descent)
    thresholds = threshold or _thresholds(block.gains / fit.interference, block.y.shape[1])
    return block.decide(fit.x, 1.0, fit.iterations, fit.converged, fit.powers / thresholds)


def _over_the_grid(block: UnitGain, descent: _Descent, threshold: float | None) -> Detection:
    """Each pilot at each offset of the grid is a UE of its own. A UE's power is their sum, and its offset their mean.

    Only the points beside the strongest count, since the others hold what interference happens to match them.
    """
    prior, before = block.problem.timing, block.problem.row_modes
    assert prior is not None
    assert before is not None
    geometry, count = prior.geometry, len(block.gains)
    if (work := count * len(geometry.points) * geometry.rows**2) > MOST_WORK:
        got = f"covariance-ml, which would take {work:.2g} multiplications per sweep in this cell"
        raise TooLarge("detector", f"got {got}; expected ep, which is made for long pilots")
    signatures = geometry.modes(prior.spectra[:, None], geometry.points, 1).reshape(-1, len(block.y))
    fit = _fit(block, signatures, descent._replace(orders=_shuffled_orders(len(signatures))))
    powers = fit.powers.reshape(count, len(geometry.points))
    best = powers.argmax(axis=1)
    powers = powers * (np.abs(geometry.points - geometry.points[best, None]).max(axis=2) < _BESIDE * GRID_STEP)
    total = powers.sum(axis=1)
    offsets = np.where(total[:, None] > 0, powers @ geometry.points / (total[:, None] + 1e-300), prior.offsets)

    weights = before.weights.copy()
    weights[:, 1 : 1 + len(geometry.axes)] += _GRID_ERROR
    pilots = geometry.modes(prior.spectra, offsets, 1)[:, 0].astype(block.y.dtype, order="C")
    problem = replace(block.problem, pilots=pilots, row_modes=before._replace(offsets=offsets, weights=weights))
    interference = fit.interference.reshape(powers.shape)[range(count), best]
    thresholds = threshold or _thresholds(block.gains / interference, block.y.shape[1])
    found = block.decide(fit.x[:count], 1.0, fit.iterations, fit.converged, total / thresholds)
    return replace(found, problem=problem, channels=None)


def _loading(block: UnitGain) -> float:
    """The law makes up for the error of S at the paper's 20 antennas. With more, the true noise variance is best."""
    return 1 + (block.law(at_13_db=1.3, slope=-0.23) - 1) / max(block.size**2, 1)


@lru_cache(maxsize=4)
def _shuffled_orders(ues: int) -> np.ndarray:
    """The same for every block, so that answers are reproducible."""
    rng = np.random.default_rng(0)
    return np.array([rng.permutation(ues) for _ in range(_ORDERS)])


def _thresholds(sinr: np.ndarray, antennas: int) -> np.ndarray:
    """The SNR alone cannot set these: with more UEs active than pilot symbols, the others far outweigh the noise."""
    sinr = np.maximum(sinr, 1e-30)
    midway = np.clip(_THRESHOLD_AT_UNIT_SINR / np.sqrt(sinr), _LOWEST_THRESHOLD, _HIGHEST_THRESHOLD)
    silent_deviation = 1 / (sinr * math.sqrt(antennas))
    return np.maximum(midway, _SILENT_DEVIATIONS * silent_deviation)


def _power_tolerance(block: UnitGain, tolerance: float | None, default: float) -> float:
    """The hyperparameter is a change in X, whose rows have `antennas` entries."""
    return (default if tolerance is None else tolerance) / math.sqrt(block.y.shape[1])


def _fit(block: UnitGain, pilots: np.ndarray, descent: _Descent) -> _Fit:
    """Always in double precision, because rounding errors add up over the rank-one updates of U^-1."""
    y = block.y.astype(complex)
    powers = np.zeros(len(pilots))
    inverse = np.eye(len(y), dtype=complex) / descent.ridge
    iterations, converged = _descend(powers, inverse, _sample_factor(y), pilots, descent)

    filters = pilots.conj() @ inverse  # a row is phi^H U^-1
    precisions = np.einsum("nl,nl->n", filters, pilots).real
    # 1 / (phi^H U^-1 phi) is the UE's own power plus its interference. Only rounding takes that below lambda.
    interference = np.maximum(1 / np.maximum(precisions, np.finfo(float).tiny) - powers, descent.ridge)
    return _Fit(powers[:, None] * (filters @ y), powers, interference, iterations, converged)


def _sample_factor(y: np.ndarray) -> np.ndarray:
    """F with F F^H = S and no more columns than rows, so that a sweep's cost stops growing with the antennas."""
    length, antennas = y.shape
    factor = np.transpose(np.linalg.qr(y.T, mode="r")) if antennas > length else y
    return np.ascontiguousarray(factor / math.sqrt(antennas))


@kernel
def _descend(
    powers: np.ndarray, inverse: np.ndarray, factor: np.ndarray, pilots: np.ndarray, descent: _Descent
) -> tuple[int, bool]:
    """Updates s and U^-1 in place, and returns the iterations and whether it converged. Each visits every UE once."""
    length = len(factor)
    u = np.empty((1, length), factor.dtype)
    scaled = np.empty((1, length), factor.dtype)
    filtered = np.empty((1, factor.shape[1]), factor.dtype)
    for iteration in range(1, descent.max_iterations + 1):
        change = 0.0
        for i in descent.orders[iteration % len(descent.orders)]:
            vecmat(u, pilots[i : i + 1], inverse, CONJUGATE)  # phi^H U^-1
            vecmat(filtered, u, factor, SET)
            seen = energy(filtered[0])  # phi^H U^-1 S U^-1 phi
            q = 0.0  # phi^H U^-1 phi
            for n in range(length):
                q += (u[0, n] * pilots[i, n]).real
            step = max((seen - q) / q**2 if descent.likelihood else (math.sqrt(seen) - 1) / q, -powers[i])
            if step != 0:
                combine(scaled[0], step / (1 + step * q), u[0], 0.0, u[0])
                matmul(inverse, u.T, scaled, CONJUGATE | SUBTRACT)
                powers[i] += step
                change += step**2
        if change < descent.tolerance**2:
            return iteration, True
    return descent.max_iterations, False
