"""Expectation propagation over the data symbols (Cespedes, Olmos, Sanchez-Fernandez and Perez-Cruz 2014).

Each symbol's constellation is stood in for by a Gaussian *site*, with one variance gamma per UE. With
the gains H of a bin and the noise's covariance C, let A = H^H C^-1 H and z = H^H C^-1 y. Under the sites' means m,

    W = (I + A Gamma)^-1 A,        e = (I + A Gamma)^-1 (z - A m),

and without its own site, a symbol is seen as `m + e / W_kk` in noise of variance `1 / W_kk - gamma`. A delivered UE has
its symbols as m and a gamma of zero, which cancels it.
"""

from typing import NamedTuple

import numpy as np

from juicerx.phy.packets.block import Block, Candidates
from juicerx.phy.packets.demapper import Demapped, demap
from juicerx.phy.packets.links import Links

DAMPING = 0.7  # the weight of each new site
_LEAST = 1e-12  # precision or variance, so that neither a zero channel nor a block without noise divides by zero


class Outputs(NamedTuple):
    """Each symbol as the rows show it, given the other symbols' sites."""

    values: np.ndarray  # (K, D)
    noises: np.ndarray  # (K, D), or (K, 1)
    covariances: np.ndarray  # (G, K, K), of the turned symbols under all the sites


class Equaliser:
    """For one estimate of the channels and of the noise."""

    def __init__(self, block: Block, ues: Candidates, noise: np.ndarray) -> None:
        self.links = Links.of(block, ues)
        gains, received = self.links.gains(ues), self.links.received(ues)
        filters = gains.conj() @ np.linalg.inv(noise)
        self._overlaps = filters @ gains.mT
        self._matched = filters @ (received.T if len(gains) == 1 else received[:, :, None])

    def outputs(self, ues: Candidates) -> Outputs:
        links, gammas = self.links, ues.site_variances
        inverse = np.linalg.inv(self._overlaps * gammas + np.eye(len(ues)))
        w = inverse @ self._overlaps
        e = links.to_symbols(inverse @ (self._matched - self._overlaps @ links.to_bins(ues.site_means)))
        precisions = np.maximum(w.diagonal(axis1=1, axis2=2).real.T, _LEAST)
        if links.transforms:
            precisions = precisions.mean(axis=1, keepdims=True)
        noises = np.maximum(1 / precisions - gammas[:, None], _LEAST)
        return Outputs(ues.site_means + e / precisions, noises, np.diag(gammas) - gammas[:, None] * w * gammas)


def demapped(block: Block, values: np.ndarray, noises: np.ndarray) -> Demapped:
    levels, parts, turn, _ = block.constellation
    found = demap(values * turn.conjugate(), noises + np.zeros(values.shape), levels, parts)
    return found._replace(means=found.means * turn)


def refit_sites(ues: Candidates, outputs: Outputs, found: Demapped) -> np.ndarray:
    """Update the UEs that are not delivered. Returns the symbols' posterior covariances, (G, K, K)."""
    undecided = ~ues.delivered
    noises = outputs.noises.mean(axis=1)
    variances = found.variances * undecided
    gammas = variances / np.maximum(1 - variances / noises, variances + _LEAST)  # at most a symbol's own power
    means = found.means + gammas[:, None] / outputs.noises * (found.means - outputs.values)
    weights = DAMPING * undecided
    ues.site_means += weights[:, None] * (means - ues.site_means)
    ues.site_variances += weights * (gammas - ues.site_variances)
    ues.symbols[undecided] = found.means[undecided]
    ues.log_ratios, ues.information = found.log_ratios, found.information
    ues.fresh[:] = False
    before = outputs.covariances.diagonal(axis1=1, axis2=2).real.mean(axis=0)
    scales = np.sqrt(variances / np.maximum(before, _LEAST))
    return outputs.covariances * scales * scales[:, None]
