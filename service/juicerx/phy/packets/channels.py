"""The joint MMSE estimate again, with the data symbols as further pilots; and the noise that it leaves.

Symbols that are not known add their posterior covariance to the pilots' Gram matrix, as in expectation maximisation.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from juicerx.phy.estimation.mmse import quickest_fit
from juicerx.phy.estimation.residual import DEVIATIONS, noise_edge, standing_out
from juicerx.phy.kernels.posterior import edges_of
from juicerx.phy.kernels.records import System
from juicerx.phy.model.problem import SINGLE_RANGE
from juicerx.phy.packets import algebra
from juicerx.phy.packets.block import Block
from juicerx.phy.packets.candidates import Candidates
from juicerx.phy.packets.links import Links

_SINGLE_RANGE = 4 * SINGLE_RANGE  # the data make the signatures nearly orthogonal, which single precision bears better


class Leftover(NamedTuple):
    """What the candidates leave of a block. By default, the noise that the pilots were solved under."""

    residual: np.ndarray | None = None  # (rows, M); None unless every channel rests on all the rows
    level: float = 1.0  # of the noise
    peaks: np.ndarray | None = (
        None  # (any, M): the channels of whatever else sent, such as an interferer or a missed UE
    )


def plus_identity(matrix: np.ndarray, factor: float) -> np.ndarray:
    found = matrix.copy()
    found.reshape(-1)[:: len(found) + 1] += factor
    return found


def estimate_from_pilots(block: Block, ues: Candidates, y: np.ndarray) -> None:
    """Set the `channels` and `errors` of UEs that have no symbols yet, from rows in which no others sent."""
    signatures = block.signatures(ues)[ues.weights > 0]
    _fit(block, ues, *algebra.fewest_rows(signatures, np.zeros((len(signatures),) * 2, complex), y), 1.0)


def estimate(block: Block, ues: Candidates, covariances: np.ndarray | None, level: float) -> Leftover:
    """Set them from all the rows. `covariances` are the symbols', or None if all are known."""
    used = ues.weights > 0
    signatures = block.signatures(ues)[used]
    unknown = np.zeros((len(signatures),) * 2, complex)
    if covariances is not None:
        owners, factors = np.nonzero(used)[0], Links.of(block, ues).factors[used].T
        unknown = algebra.of_row_modes(covariances, owners, factors.astype(complex, order="C")) * block.data_length
    freedom = _fit(block, ues, *algebra.fewest_rows(signatures, unknown, block.y), level)
    residual, scatter = algebra.left_by(signatures, unknown, ues.channels[used], block.y)
    return _leftover(block, residual, scatter, max(len(residual) - freedom / len(scatter), 1.0))


def _fit(block: Block, ues: Candidates, pilots: np.ndarray, y: np.ndarray, norms: np.ndarray, level: float) -> float:
    """Returns how many dimensions of y went into the estimate."""
    model, used = block.problem.model, ues.weights > 0
    owners, scales = np.nonzero(used)[0], norms[:, None] / math.sqrt(level)
    variances = ues.variances[owners] * (ues.weights[used][:, None] * scales**2)
    signal = max(variances.max(), np.vdot(y, y).real / (level * y.shape[1]))
    dtype = np.complex64 if signal < _SINGLE_RANGE else np.complex128
    slots = model.slots[ues.rows[owners]]
    y = (y / math.sqrt(level)).astype(dtype)
    fit, _ = quickest_fit(
        System(y, pilots.astype(dtype), variances, model.bases, slots, edges_of(variances, 1.0)), model.whitener
    )
    ues.channels[used], ues.errors[used] = fit.channels / scales, fit.mode_errors / scales**2
    return fit.freedom


def _leftover(block: Block, residual: np.ndarray, scatter: np.ndarray, spare: float) -> Leftover:
    problem, dimensions = block.problem, len(scatter)
    level, peaks = scatter.trace().real / (spare * dimensions), None
    headroom = plus_identity(-scatter, level * noise_edge(spare, dimensions))
    if lapack.zpotrf(headroom, overwrite_a=True)[1]:  # it is not positive definite, so some direction stands out
        values, vectors = np.linalg.eigh(scatter)
        outside, levels = standing_out(values[None, ::-1], np.array([spare]))
        level, chosen = levels.item(), outside[0, ::-1]
        if chosen.any():
            peaks = (vectors[:, chosen] * np.sqrt(np.maximum(values[chosen] / spare - level, 0))).T
    if problem.noise_known and level < 1 + DEVIATIONS / math.sqrt(spare * dimensions):
        level = 1.0
    return Leftover(residual, max(level, problem.least_noise / problem.noise), peaks)
