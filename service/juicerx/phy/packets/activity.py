"""How likely it is that a candidate sent, now that its data rows have been seen."""

import numpy as np
from scipy.special import expit

from juicerx.phy.packets.block import Block
from juicerx.phy.packets.candidates import Candidates

_TINY = 1e-30  # the prior of a mode that is left out
_ROUNDING = 1e-10  # of a UE's strongest mode, which single precision leaks into its empty ones


def confidence_of(block: Block, ues: Candidates, level: float) -> np.ndarray:
    """The odds of its pilot and of its data at the channel that was fitted, less the price of that fit."""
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
    return np.where(ues.delivered, 1.0, expit(odds + pilot + ues.log_ratios - price))
