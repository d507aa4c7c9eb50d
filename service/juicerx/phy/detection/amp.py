"""Vector approximate message passing with the MMSE denoiser of Liu and Yu (2018), which takes channels to be white.

With the denoiser eta, an iteration is  U = X + Phi^H R,  X <- eta(U),  R <- Y - Phi X + R sum_i eta'_i / L.
"""

import math
from typing import NamedTuple

import numpy as np

from juicerx.phy.detection.result import Detection, most_confident
from juicerx.phy.detection.sparse import UnitGain
from juicerx.phy.model.problem import Problem

_FIRST_LOAD = 0.25  # active UEs per pilot symbol, assumed until the first iteration has counted them
_SETTLED = 0.01  # a change in X of this share of the noise on one UE's channel moves no decision
_LOUD = 30.0  # times the noise: above a block at paper size up to 17 dB, where a margin would only cost misses
_MOST_WITH_MARGIN = 100  # iterations, about twice what a spread of 60 dB needs
_DIVERGED = 4.0  # a residual with this many times the power of the block and its noise does not come back


class _Denoised(NamedTuple):
    x: np.ndarray  # (N, D), the posterior mean
    probabilities: np.ndarray  # (N,), of being active
    slope: float  # the sum over UEs of the denoiser's derivative, averaged over the antennas


def detect(
    problem: Problem,
    *,
    damping: float = 0.5,
    margin: float = 1.5,
    tolerance: float | None = None,
    max_iterations: int = 200,
) -> Detection:
    """With a `damping` and a `margin` of 1 this is the published iteration, which diverges on pilots as short as ours.

    Until X first settles, loud interference is taken at `margin` times its power. Without that, silent UEs take it
    up, and a near-far block stalls. If the iteration diverges, it starts again at half the `damping`.
    """
    block = UnitGain.of(problem)
    y, pilots, prior = block.y.astype(complex), block.problem.pilots.astype(complex), block.problem.prior
    matched, noise = pilots.conj(), block.sigma**2
    nobody = np.zeros((len(pilots), y.shape[1]), complex)
    start = nobody, y, min(round(_FIRST_LOAD * len(y)), len(pilots))
    highest = _DIVERGED * max(_power(y), noise)
    x, residual, count = start
    for iteration in range(1, max_iterations + 1):
        state = max(_power(residual), noise)  # tau^2, as the block shows it
        variance = state + (margin - 1) * max(state - _LOUD * noise, 0)
        found = _denoised(x + matched @ residual, variance, block.gains, prior.odds[count] * prior.tilts)
        step = found.x - x
        least = _SETTLED * math.sqrt(variance * y.shape[1]) if tolerance is None else tolerance
        settled = bool(np.linalg.norm(step) < least)
        converged = settled and variance == state
        if settled or iteration == _MOST_WITH_MARGIN:
            margin = 1
        if converged or iteration == max_iterations:
            break
        x = x + damping * step
        residual = residual + damping * (y - pilots.T @ found.x + (found.slope / len(y) - 1) * residual)
        count = round(found.probabilities.sum())
        if _power(residual) > highest:
            (x, residual, count), damping = start, damping / 2
    channels = found.x * math.sqrt(block.gain)
    return Detection(block.problem, most_confident(found.probabilities), iteration, converged, channels)


def _denoised(seen: np.ndarray, variance: float, gains: np.ndarray, odds: np.ndarray) -> _Denoised:
    """Each row of `seen` is white noise of that `variance`, and at these `odds` a white channel of its gain too."""
    dimensions = seen.shape[1]
    wiener = gains / (gains + variance)
    evidence = wiener * np.vecdot(seen, seen).real / variance
    log_odds = np.log(odds) + evidence - dimensions * np.log1p(gains / variance)
    probabilities = np.exp(-np.logaddexp(0, -log_odds))
    weights = probabilities * wiener
    slope = weights @ (1 + (1 - probabilities) * evidence / dimensions)
    return _Denoised(weights[:, None] * seen, probabilities, float(slope))


def _power(rows: np.ndarray) -> float:
    return float(np.vdot(rows, rows).real) / rows.size
