"""How likely it is that a candidate sent, now that its data rows have been seen."""

import numpy as np
from scipy.special import expit

from juicerx.phy.model.prior import FITTING_COST
from juicerx.phy.packets.block import Block
from juicerx.phy.packets.candidates import Candidates

_TINY = 1e-30  # the prior of a mode that is left out
_ROUNDING = 1e-10  # of a UE's strongest mode, which single precision leaks into its empty ones


def confidence_of(block: Block, ues: Candidates, level: float) -> np.ndarray:
    """The odds of its pilot and of its data at the channel that was fitted, less the price of that fit.

    An interferer's symbols fit the constellation about as well, so only the pilot can say that it was this UE.
    """
    if ues.delivered.all():
        return np.ones(len(ues))
    model, prior, rows = block.problem.model, block.problem.prior, slice(block.pilot_length)
    own = block.signatures(ues)[:, :, rows].mT @ ues.channels
    residual = block.y[rows] - own.sum(axis=0)
    pilot = np.sum((own.conj() * (own + 2 * residual)).real, axis=(1, 2)) / level

    priors = ues.variances[:, None] * ues.weights[:, :, None] + _TINY
    owners = np.repeat(ues.rows, priors.shape[1])
    modes = model.modes_of(owners, ues.channels.reshape(len(owners), -1)).reshape(priors.shape)
    price = np.sum(
        np.abs(modes) ** 2 / (priors + _ROUNDING * priors[:, :1, :1]) + np.log(priors / (ues.errors + _TINY)),
        axis=(1, 2),
    )
    odds = np.log(prior.odds[np.count_nonzero(ues.delivered)] * prior.tilts[ues.rows])
    log_ratios = np.minimum(pilot + ues.log_ratios - price, _over_a_stranger(own, residual, ues.channels[:, 0]))
    return np.where(ues.delivered, 1.0, expit(odds + log_ratios))


def _over_a_stranger(own: np.ndarray, residual: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """The log-likelihood ratio of each UE's pilot, against any other symbols through the same channel."""
    left = channels.conj() @ residual.T
    whole = left + np.vecdot(channels[:, None], own)
    ratios = (np.vecdot(whole, whole).real + _TINY) / (np.vecdot(left, left).real + _TINY)
    return len(residual) * np.log(ratios) - FITTING_COST
