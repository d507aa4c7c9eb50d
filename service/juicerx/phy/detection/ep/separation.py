"""Tell the UEs in a block from its interferers, by least squares, which depends on no covariance."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from juicerx.phy.estimation.despreading import LEAST_SPARE, despread_ues
from juicerx.phy.estimation.residual import channel_edge, noise_edge, standing_out
from juicerx.phy.estimation.transmit_error import MOST_EVM, beyond_transmit_error, transmit_error
from juicerx.phy.model.problem import Problem

_REVISIONS = 3  # of the set of active UEs
_CHANCE_MATCH = 0.01  # probability per block that some silent UE's pilot is taken for an interferer's symbols
_HIDDEN = 1.4  # the most that a weak interferer raises the residual's level by, over the level that was guessed
_LEAST_FREE = 0.02  # share of a pilot outside the despread ones, below which it has no direction of its own there


class Separated(NamedTuple):
    """Least squares on some UEs, in units of the noise."""

    rows: np.ndarray
    level: float  # a first estimate of the noise variance, in the problem's units
    channels: np.ndarray  # (K, D)
    boosts: np.ndarray  # (K,), the noise variance in each
    span: np.ndarray  # (S, L), see `Despread`
    residual: np.ndarray  # (L, D)
    spare: int  # rows of noise in it


class Interferers(NamedTuple):
    signatures: np.ndarray  # (count, D), their channels at their power in one row
    symbols: np.ndarray  # (L, count), orthonormal


def separate(problem: Problem, rows: np.ndarray, evm: float) -> tuple[Separated, Interferers]:
    """Revise the guess `rows`, allowing for transmit error up to `evm`.

    A UE with nothing but the interferers' signatures is a false alarm. An interferer on a UE's pilot is that UE.
    """
    found = _separated(problem, rows)
    interferers = interferers_in(found, evm)
    for _ in range(_REVISIONS):
        rows = np.union1d(_genuine(found, interferers, evm), _registered(problem, found, interferers))
        if len(rows) > len(problem.y) - LEAST_SPARE or np.array_equal(rows, found.rows):
            break
        found = _separated(problem, rows)
        interferers = interferers_in(found, evm)
    return found, interferers


def interferers_in(found: Separated, evm: float) -> Interferers:
    """The directions of the residual that neither noise nor this much transmit error could reach."""
    length, dimensions = found.residual.shape
    allowed = np.eye(dimensions) + transmit_error(found.channels, evm, length)
    whitened = np.linalg.solve(np.linalg.cholesky(allowed), found.residual.T).T
    symbols, singular, _ = np.linalg.svd(whitened, full_matrices=False)
    above = int(np.sum(singular**2 > noise_edge(found.spare, dimensions)))
    symbols = symbols[:, : max(min(above, found.spare - 2, dimensions // 2), 0)]
    return Interferers(symbols.conj().T @ found.residual / math.sqrt(found.spare), symbols)


def transmitters_among(interferers: Interferers, found: Separated) -> int:
    """How many are not just our own UEs' distortion, which comes through their channels and stays within `MOST_EVM`."""
    signatures, dimensions = interferers.signatures, found.channels.shape[1]
    if not 0 < len(found.channels) < dimensions:
        return len(signatures)
    own = np.linalg.qr(found.channels.T)[0]
    outside = np.linalg.svd(signatures - signatures @ own.conj() @ own.T, compute_uv=False) ** 2 * found.spare
    elsewhere = int(np.sum(outside > channel_edge(dimensions - len(found.channels))))
    return min(max(elsewhere, len(interferers_in(found, MOST_EVM).signatures)), len(signatures))


def _separated(problem: Problem, rows: np.ndarray) -> Separated:
    found = despread_ues(problem, rows)
    spare = max(round(found.spare), 1)
    values = np.zeros((1, problem.y.shape[1]))
    values[0, : min(problem.y.shape)] = np.linalg.svd(found.residual, compute_uv=False) ** 2
    _, levels = standing_out(values, np.array([spare]))
    level = max(min(float(levels[0]), problem.noise), float(levels[0]) / _HIDDEN, problem.least_noise)
    first = slice(None, None, problem.modes_per_ue)
    channels, residual = found.estimates[first] / math.sqrt(level), found.residual / math.sqrt(level)
    return Separated(rows, level, channels, found.covariance.diagonal()[first].real, found.span, residual, spare)


def _genuine(found: Separated, interferers: Interferers, evm: float) -> np.ndarray:
    """The rows whose channels are more than noise, interference and the others' transmit error."""
    length, dimensions = found.residual.shape
    interference = length * interferers.signatures.T @ interferers.signatures.conj()  # were it all on one pilot
    own = beyond_transmit_error(found.channels, evm, length, interference)
    return found.rows[own > channel_edge(dimensions) * found.boosts]


def _registered(problem: Problem, found: Separated, interferers: Interferers) -> np.ndarray:
    """The rows whose pilots lie closer to the interferers' symbols than chance would bring any of them."""
    count = interferers.symbols.shape[1]
    if not count:
        return np.zeros(0, np.int64)
    pilots = problem.pilots.conj()
    free = np.maximum(1 - np.sum(np.abs(pilots @ found.span.T) ** 2, axis=1), _LEAST_FREE)
    shares = np.sum(np.abs(pilots @ interferers.symbols) ** 2, axis=1) / free
    best = np.argsort(-shares)[:count]
    by_chance = betaincinv(count, found.spare - count, 1 - _CHANCE_MATCH / max(len(pilots), 1))
    return best[shares[best] > min(by_chance, 1 - _LEAST_FREE)]
