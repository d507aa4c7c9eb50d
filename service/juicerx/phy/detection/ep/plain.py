"""Expectation propagation in plain NumPy, with offsets or without: the place to start reading `ep`.

The numbers are the equations of docs/algorithms.md. The kernels compute the same, and tests/phy/test_plain.py holds
them to it. They add what makes it quick: clearly silent UEs and weak modes drop out, each site is left out by the
Woodbury identity, and an offset is refined between the grid's points. The receiver does not run this file.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp, softmax

from juicerx.phy.detection.ep.kernels.propagation import CAUTION_DECAY, RESIDUAL_MARGIN
from juicerx.phy.detection.ep.kernels.sites import LEAST_LOADING, WIDEST_SITE
from juicerx.phy.kernels.records import Prior


class Cell(NamedTuple):
    """Under unit noise. A synchronised cell has one point and one row mode, which is the pilot."""

    modes: np.ndarray  # (N, points, L, Q): A, each UE's row modes at each offset that it may have
    weights: np.ndarray  # (N, Q), of the row modes
    covariances: np.ndarray  # (N, M, M): R
    prior: Prior  # (1)


class Site(NamedTuple):
    point: int
    covariance: np.ndarray  # (Q, Q): Gamma, or gamma in a synchronised cell
    mean: np.ndarray  # (Q, M): m


def propagate(y: np.ndarray, cell: Cell, iterations: int, damping: float = 0.7) -> tuple[np.ndarray, np.ndarray]:
    """Each UE's probability of being active in the block `y`, (L, M), and its likeliest point."""
    ues, points, length, count = cell.modes.shape
    gains = np.trace(cell.covariances, axis1=1, axis2=2).real / y.shape[1]
    received = np.sum(np.abs(y) ** 2) / y.shape[1] - length
    active = np.clip(received / gains.mean(), 0.5, ues / 2)
    # At first each UE has its share of the block's energy. If its signature is unknown, that is white haze instead.
    known = points * count == 1
    haze = 0.0 if known else max(received / length, 0.0)
    sites = [Site(0, known * active / ues * gain * np.eye(count), np.zeros((count, y.shape[1]))) for gain in gains]
    probabilities = np.zeros(ues)

    for iteration in range(1, iterations + 1):
        signatures = [cell.modes[i, site.point] for i, site in enumerate(sites)]
        spreads = [a @ site.covariance @ a.conj().T for a, site in zip(signatures, sites, strict=True)]
        signals = [a @ site.mean for a, site in zip(signatures, sites, strict=True)]
        covariance = sum(spreads) + (1 + haze) * np.eye(length)  # (2)
        residual = y - sum(signals)
        excess = max(np.vdot(residual, np.linalg.solve(covariance, residual)).real / y.size / (1 + RESIDUAL_MARGIN), 1)
        log_odds = np.log(np.interp(active, range(ues + 1), cell.prior.odds))

        for i, old in enumerate(sites):
            filters = np.linalg.solve(covariance - spreads[i], cell.modes[i]).conj().mT  # (3), at each point
            precisions, matched = filters @ cell.modes[i], filters @ (residual + signals[i])
            v = 1 / precisions[:, :1, :1].real
            trust = v / (1 + (1 + CAUTION_DECAY**iteration) * np.maximum(excess * v - 1, 0))  # (4)
            cavities = [
                _decoupled(*seen, cell.weights[i]) for seen in zip(trust * precisions, trust * matched, strict=True)
            ]

            log_ratios = [logsumexp(_cases(cavity, i, cell)[0]) for cavity in cavities]
            point = int(np.argmax(log_ratios))
            probabilities[i] = expit(log_odds + logsumexp(log_ratios) - np.log(points))  # (6)
            gamma, mean = _new_site(cavities[point], probabilities[i], i, cell)
            kept = (1 - damping) * (point == old.point)
            sites[i] = Site(point, damping * gamma + (1 - damping) * old.covariance, damping * mean + kept * old.mean)
        active = probabilities.sum()
        haze *= 1 - damping
    return probabilities, np.array([site.point for site in sites])


class _Cavity(NamedTuple):
    """Independent observations r_q = xi_q + CN(0, v_q I), of channels xi_q that each have the UE's prior."""

    r: np.ndarray  # (Q, M)
    v: np.ndarray  # (Q, 1)
    mixing: np.ndarray  # (Q, Q): the row modes' channels are mixing @ xi


def _decoupled(precision: np.ndarray, matched: np.ndarray, weights: np.ndarray) -> _Cavity:
    """(9). With one row mode, r = z / J and v = 1 / J."""
    values, vectors = np.linalg.eigh(precision * np.sqrt(np.outer(weights, weights)))
    mixing, v = np.sqrt(weights)[:, None] * vectors[:, ::-1], 1 / np.maximum(values[::-1, None], 1e-12)
    return _Cavity(v * (mixing.conj().T @ matched), v, mixing)


def _cases(cavity: _Cavity, i: int, cell: Cell) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For the stated and the widened case: log-odds less an average UE's, Wiener weights and powers; and R's modes."""
    eigenvalues, basis = np.linalg.eigh(cell.covariances[i])
    gain = eigenvalues.mean()
    loading = max(np.mean(np.abs(cavity.r[0]) ** 2) - cavity.v[0, 0] - gain / 2, LEAST_LOADING * gain, 1.0)
    variances = np.array([eigenvalues, eigenvalues / 2 + loading])[:, None]
    wiener = variances / (variances + cavity.v)  # (2, Q, M)
    log_ratios = np.sum(wiener * np.abs(cavity.r @ basis.conj()) ** 2 / cavity.v + np.log1p(-wiener), axis=(1, 2))
    priors = np.array([cell.prior.stated[i], cell.prior.widened[i]])
    return priors + log_ratios, wiener, np.array([gain, gain + loading]), basis  # (5)


def _new_site(cavity: _Cavity, probability: float, i: int, cell: Cell) -> tuple[np.ndarray, np.ndarray]:
    log_odds, wiener, powers, basis = _cases(cavity, i, cell)
    chances = probability * softmax(log_odds)
    r = cavity.r @ basis.conj()
    slope, square = np.tensordot(chances, wiener, 1), np.tensordot(chances, wiener**2, 1)
    s = np.mean(slope * cavity.v + (square - slope**2) * np.abs(r) ** 2, axis=1, keepdims=True)  # (7)
    widest = WIDEST_SITE * powers[np.argmax(log_odds)]
    ratio = np.minimum(s / cavity.v, widest / (widest + cavity.v))
    gamma, mean = cavity.v * ratio / (1 - ratio), (slope - ratio) * r / (1 - ratio)  # (8)
    return cavity.mixing @ (gamma * cavity.mixing.conj().T), cavity.mixing @ mean @ basis.T
