"""The joint MMSE estimate again, with the data symbols as further pilots; and the noise that it leaves.

A symbol that is not known adds its posterior covariance to the pilots' Gram matrix, as in expectation maximisation.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from juicerx.phy.estimation.mmse import quickest_fit
from juicerx.phy.estimation.residual import DEVIATIONS, noise_edge, standing_out
from juicerx.phy.kernels.posterior import edges_of
from juicerx.phy.kernels.records import SHARED, System
from juicerx.phy.model.problem import SINGLE_RANGE
from juicerx.phy.packets.block import Block, Candidates
from juicerx.phy.packets.links import Links

_RIDGE = 1e-9  # of the Gram matrix's diagonal, so that it can be factored with more UEs than rows


class Leftover(NamedTuple):
    """What the candidates leave of a block."""

    residual: np.ndarray  # (rows, M)
    level: float  # of the noise
    peaks: np.ndarray  # (any, M): the channels of whatever else sent, such as an interferer or a missed UE

    @property
    def covariance(self) -> np.ndarray:
        return self.level * np.eye(self.residual.shape[1]) + self.peaks.T @ self.peaks.conj()


def estimate(block: Block, ues: Candidates, covariances: np.ndarray | None, level: float) -> Leftover:
    """Set the candidates' `channels` and `errors`. `covariances` are the symbols', or None if all are zero."""
    model, used = block.problem.model, ues.weights > 0
    owners = np.nonzero(used)[0]
    signatures = block.signatures(ues)[used]
    unknown = np.zeros((len(owners), len(owners)), complex)
    if covariances is not None:
        factors = Links.of(block, ues).factors[used].T
        pairs = covariances[:, owners][:, :, owners].conj() * factors.conj()[:, :, None] * factors[:, None]
        unknown = block.data_length * pairs.mean(axis=0)
    gram = signatures.conj() @ signatures.T + unknown

    # Any rows with this Gram matrix and these matched filters give the same estimate, so it takes the fewest.
    norms = np.sqrt(gram.diagonal().real)[:, None] + 1e-30
    factor = lapack.zpotrf(gram / (norms * norms.T) + _RIDGE * np.eye(len(gram)), lower=True)[0]
    y = lapack.ztrtrs(factor, signatures.conj() @ block.y / norms, lower=True)[0]
    variances = ues.variances[owners] * (ues.weights[used][:, None] * norms**2 / level)
    dtype = (
        np.complex64 if variances.max() < SINGLE_RANGE and np.vdot(y, y).real < SINGLE_RANGE * y.shape[1] else complex
    )
    slots = model.slots[ues.rows[owners]]
    system = System(
        np.ascontiguousarray(y / level**0.5, dtype),
        np.ascontiguousarray(factor.conj(), dtype),
        variances,
        model.bases,
        slots,
        edges_of(variances, 1.0),
    )
    fit, _ = quickest_fit(system, model.whitener)
    channels = fit.channels * (level**0.5 / norms)
    ues.channels[used], ues.errors[used] = channels, fit.mode_errors * (level / norms**2)

    residual = block.y - signatures.T @ channels
    scatter = residual.T @ residual.conj() + channels.T @ unknown.conj() @ channels.conj()
    return _leftover(block, residual, scatter, max(len(residual) - fit.freedom / residual.shape[1], 1.0))


def _leftover(block: Block, residual: np.ndarray, scatter: np.ndarray, spare: float) -> Leftover:
    dimensions = len(scatter)
    level = max(scatter.trace().real / (spare * dimensions), block.problem.least_noise / block.problem.noise)
    edge = noise_edge(spare, dimensions)
    peaks = np.zeros((0, dimensions))
    if lapack.zpotrf(level * edge * np.eye(dimensions) - scatter)[1]:  # some direction stands out
        values, vectors = np.linalg.eigh(scatter)
        found, levels = standing_out(values[None, ::-1], np.array([spare]))
        level, found = max(levels.item(), block.problem.least_noise / block.problem.noise), found[0, ::-1]
        peaks = (vectors[:, found] * np.sqrt(np.maximum(values[found] / spare - level, 0))).T
    if block.problem.noise_known and level < 1 + DEVIATIONS / np.sqrt(spare * dimensions):
        level = 1.0
    return Leftover(residual, level, peaks)


def error_covariance(block: Block, ues: Candidates) -> np.ndarray:
    """(M, M): what the channels' errors add to the noise of a data row."""
    model = block.problem.model
    errors = ues.errors.sum(axis=1) * ues.amplitudes[:, None] ** 2
    slots = model.slots[ues.rows]
    own = slots != SHARED
    modes = (model.bases[slots[own]] * np.sqrt(errors[own], dtype=np.float32)[:, :, None]).reshape(-1, errors.shape[1])
    return np.diag(errors[~own].sum(axis=0)) + modes.T @ modes.conj()
