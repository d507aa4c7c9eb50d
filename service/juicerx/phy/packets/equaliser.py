"""Expectation propagation over the data symbols, as Cespedes and others (2014) detect MIMO signals.

Each symbol's constellation is stood in for by a Gaussian *site*, with one variance gamma per UE. With the gains H of a
bin and the noise's covariance C, let A = H^H C^-1 H and z = H^H C^-1 y. Under the sites' means m,

    W = (I + A Gamma)^-1 A,        e = (I + A Gamma)^-1 (z - A m),

and without its own site, a symbol is seen as `m + e / W_kk` in noise of variance `1 / W_kk - gamma`. A delivered UE has
its symbols as m and a gamma of zero, which cancels it. C includes what the errors of all the channels add.
"""

from typing import NamedTuple

import numpy as np

from juicerx.phy.packets import algebra
from juicerx.phy.packets.block import Block
from juicerx.phy.packets.candidates import Candidates
from juicerx.phy.packets.channels import Leftover, plus_identity
from juicerx.phy.packets.demapper import Demapped, demap
from juicerx.phy.packets.links import Links

_DAMPING = 0.7  # the weight of each new site
_LEAST = 1e-12  # precision or variance, so that neither a zero channel nor a block without noise divides by zero


class Outputs(NamedTuple):
    """Each symbol as the rows show it, given the other symbols' sites."""

    values: np.ndarray  # (K, D)
    noises: np.ndarray  # (K, D), or (K, 1)
    covariances: np.ndarray  # (G, K, K), of the turned symbols under all the sites


class Equaliser:
    """For one estimate of the channels and of the noise."""

    def __init__(self, block: Block, ues: Candidates, leftover: Leftover) -> None:
        model, y = block.problem.model, block.y
        self._links = links = Links.of(block, ues)
        errors = ues.errors.sum(axis=1) * ues.amplitudes[:, None] ** 2
        added = algebra.summed_covariance(model.bases, model.slots[ues.rows], errors)
        # A row that went into the channels has drawn them toward its own noise and its own soft symbols. Both are
        # undone to first order, or each soft symbol would confirm itself.
        if leftover.residual is not None:
            y = y + leftover.residual @ added.T / leftover.level
        noise = plus_identity(added, leftover.level)
        if leftover.peaks is not None:
            noise += leftover.peaks.T @ leftover.peaks.conj()
        self._overlaps, self._matched = algebra.matched_filters(links.gains(ues), noise, links.data_in(y, ues))
        if leftover.residual is not None:
            self._matched -= errors.sum(axis=1, keepdims=True) / leftover.level * links.to_bins(ues.symbols)

    def outputs(self, ues: Candidates) -> Outputs:
        links, gammas = self._links, ues.site_variances
        means = links.to_bins(ues.site_means)
        precisions, e, covariances = algebra.under_sites(self._overlaps, self._matched, means, gammas)
        precisions = np.maximum(precisions.mean(axis=1, keepdims=True) if links.transforms else precisions, _LEAST)
        noises = np.maximum(1 / precisions - gammas[:, None], _LEAST)
        return Outputs(ues.site_means + links.to_symbols(e) / precisions, noises, covariances)


def equaliser_for(block: Block, ues: Candidates, leftover: Leftover) -> Equaliser:
    """It nulls the leftover's peaks if that gives more information.

    A peak may be an interferer, or only the error of two similar channels, which nulling would keep from mending.
    """
    plain = Equaliser(block, ues, leftover._replace(peaks=None))
    if leftover.peaks is None:
        return plain

    def information(equaliser: Equaliser) -> float:
        return float(demapped(block, *equaliser.outputs(ues)[:2]).information.sum())

    return max(plain, Equaliser(block, ues, leftover), key=information)


def demapped(block: Block, values: np.ndarray, noises: np.ndarray) -> Demapped:
    levels, parts, turn, _ = block.constellation
    noises = noises + np.zeros(values.shape)
    if turn == 1:
        return demap(np.ascontiguousarray(values), noises, levels, parts)
    found = demap(np.ascontiguousarray(values * turn.conjugate()), noises, levels, parts)
    return found._replace(means=found.means * turn)


def refit_sites(ues: Candidates, outputs: Outputs, found: Demapped) -> np.ndarray:
    """Update the UEs that are not delivered. Returns the symbols' posterior covariances, (G, K, K)."""
    waiting = ~ues.delivered
    variances = found.variances * waiting
    sharpening = 1 - variances * outputs.noises.shape[1] / outputs.noises.sum(axis=1)
    gammas = variances / np.maximum(sharpening, variances + _LEAST)  # at most a symbol's own power
    means = found.means + gammas[:, None] / outputs.noises * (found.means - outputs.values)
    weights = _DAMPING * waiting
    ues.site_means += weights[:, None] * (means - ues.site_means)
    ues.site_variances += weights * (gammas - ues.site_variances)
    ues.symbols[waiting] = found.means[waiting]
    before = outputs.covariances.diagonal(axis1=1, axis2=2).real.sum(axis=0) / len(outputs.covariances)
    scales = np.sqrt(variances / np.maximum(before, _LEAST))
    return outputs.covariances * (scales * scales[:, None])
