"""How likely it is that a candidate sent, now that its data rows have been seen."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from juicerx.phy.packets.block import Block
from juicerx.phy.packets.candidates import Candidates

_TINY = 1e-30  # an energy, for channels and residuals that are zero


class Evidence(NamedTuple):
    """Probabilities, which are 1 for a delivered UE. An interferer's symbols fit the constellation about as well."""

    sent: np.ndarray  # against silence: from its pilot, with the others cancelled, and from its data
    told_apart: np.ndarray  # against a stranger with the same channel, from its pilot


def evidence_of(block: Block, ues: Candidates, level: float) -> Evidence:
    if ues.delivered.all():
        return Evidence(*np.ones((2, len(ues))))
    prior, rows = block.problem.prior, slice(block.pilot_length)
    signatures = block.signatures(ues)[:, :, rows]
    own = signatures.mT @ ues.channels
    residual = block.y[rows] - own.sum(axis=0)
    odds = np.log(prior.odds[len(ues) - 1] * prior.tilts[ues.rows])
    sent = expit(odds + _over_silence(block, ues, signatures, own + residual, level) + ues.log_ratios)
    told_apart = expit(odds + _over_a_stranger(own, residual, ues.channels[:, 0]))
    return Evidence(*np.where(ues.delivered, 1.0, [sent, told_apart]))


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
