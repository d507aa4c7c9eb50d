"""How likely it is that a candidate sent, now that its data rows have been seen."""

import numpy as np
from scipy.special import expit

from juicerx.phy.packets.block import Block
from juicerx.phy.packets.candidates import Candidates

_TINY = 1e-30  # an energy, for channels and residuals that are zero


def confidence_of(block: Block, ues: Candidates, level: float, groups: np.ndarray | None) -> np.ndarray:
    """From the odds of its pilot, with the others cancelled, and of its data.

    An interferer's symbols fit the constellation about as well, so the data say only that someone sent. They raise the
    detector's confidence no further than the pilot tells this UE from such a stranger, and not at all where the pilot
    is shared. `groups` are those of a `Detection`.
    """
    if ues.delivered.all():
        return np.ones(len(ues))
    prior, rows = block.problem.prior, slice(block.pilot_length)
    signatures = block.signatures(ues)[:, :, rows]
    own = signatures.mT @ ues.channels
    residual = block.y[rows] - own.sum(axis=0)
    odds = np.log(prior.odds[len(ues) - 1] * prior.tilts[ues.rows])
    sent = expit(odds + _over_silence(block, ues, signatures, own + residual, level) + ues.log_ratios)
    told_apart = expit(odds + _over_a_stranger(own, residual, ues.channels[:, 0]))
    most = np.maximum(ues.detected, told_apart if groups is None else told_apart * (groups[ues.rows] < 0))
    return np.where(ues.delivered, 1.0, np.minimum(sent, most))


def _over_silence(block: Block, ues: Candidates, signatures: np.ndarray, y: np.ndarray, level: float) -> np.ndarray:
    """The log-likelihood ratio of each UE's own pilot rows `y`, with its row modes taken to be orthogonal."""
    matched = signatures.conj() @ y
    owners = np.repeat(ues.rows, matched.shape[1])
    modes = block.problem.model.modes_of(owners, matched.reshape(len(owners), -1)).reshape(matched.shape)
    priors = ues.variances[:, None] * ues.weights[:, :, None] / level
    snrs = priors * np.vecdot(signatures, signatures).real[:, :, None]
    return np.sum(np.abs(modes) ** 2 / level * priors / (1 + snrs) - np.log1p(snrs), axis=(1, 2))


def _over_a_stranger(own: np.ndarray, residual: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """That of each UE's pilot, against any other symbols through the same channel."""
    left = channels.conj() @ residual.T
    whole = left + np.vecdot(channels[:, None], own)
    return len(residual) * np.log((np.vecdot(whole, whole).real + _TINY) / (np.vecdot(left, left).real + _TINY))
