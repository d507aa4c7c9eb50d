"""The noise of one block, where it departs from the cell's.

In the cell's whitened coordinates, one row of the block's noise has covariance

    level I + the active UEs' transmit error + sum_j p_j a_j a_j^H.

A signature a_j is the channel of an interferer that sends in this block alone. The level, the EVM and the powers p_j
are fitted to what least squares leaves. The block and the covariances are then whitened again, just as for the cell's
own noise.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from juicerx.phy.detection.ep.effort import CALL, DECOMPOSITION, Budget
from juicerx.phy.detection.ep.separation import Interferers, Separated, interferers_in, separate, transmitters_among
from juicerx.phy.estimation.despreading import LEAST_SPARE
from juicerx.phy.estimation.mmse import joint_posterior
from juicerx.phy.estimation.transmit_error import MOST_EVM, transmit_error
from juicerx.phy.model.cell import Model
from juicerx.phy.model.prior import FITTING_COST
from juicerx.phy.model.problem import Problem

_FIT_STEPS = 6
_LEAST_LEVEL = 1e-4  # of the first estimate

# The most nats that come off the price of an interferer's direction, since interferers mostly come from our own sector.
# A UE without a covariance gets no such credit, so beside those an interferer gets none either.
_SECTOR_CREDIT = 15.0

_FITTING_CALLS = 30  # from Python, which the fit costs the budget

_AT_RISK = 4.0  # a UE's whitened energy over the log-determinant of its prior, below which it might look silent
_MOST_DECOMPOSED = 48  # covariances in one block, or twice the guessed UEs. More change no decisions.


@dataclass(frozen=True)
class BlockNoise:
    problem: Problem  # whitened against it, with its level as the noise variance
    start: np.ndarray | None = None  # (N,), the power in it of each UE that it was fitted around; 0 for the others
    gain: float = 1.0  # its mean power over its level
    interferers: int = 0
    transmit_error: np.ndarray | None = None  # see `Detection`
    cost: float = 0.0  # nats: the log-determinant that whitening hides, and the price of what was fitted


class _Fit(NamedTuple):
    level: float  # over the first estimate
    shape: np.ndarray  # (D, D), the covariance over the level
    evm: float
    log_likelihood: float  # of the residual
    price: float  # nats

    @property
    def evidence(self) -> float:
        return self.log_likelihood - self.price


def fit_block_noise(problem: Problem, rows: np.ndarray, budget: Budget) -> BlockNoise:
    """`rows` is a first guess at the active UEs. If they are too many, nothing is fitted."""
    if len(rows) > len(problem.y) - LEAST_SPARE:
        return BlockNoise(problem)
    budget.pay(_FITTING_CALLS * CALL)
    despread, interferers = separate(problem, rows, MOST_EVM)
    credit = 0.0 if problem.model.lacks_covariances else _SECTOR_CREDIT
    fit = _fit(despread, interferers, credit, distorted=True)
    distorted = fit.evidence > _fit(despread, interferers_in(despread, 0.0), credit, distorted=False).evidence
    if not distorted:
        despread, interferers = separate(problem, rows, 0.0)
        fit = _fit(despread, interferers, credit, distorted=False)
    problem = problem.with_noise(despread.level, known=False)
    if not (distorted or len(interferers.signatures)):
        return BlockNoise(problem, _powers(problem, despread.rows, despread.channels))

    before = problem.model.whitener
    after = before.for_shape(before.unwhitened_covariance(fit.shape))
    model = problem.model.under(after, _worth_decomposing(problem, despread.rows, fit.shape, budget))
    cost = fit.price + len(problem.y) * float(np.linalg.slogdet(fit.shape)[1])
    budget.pay(DECOMPOSITION * np.count_nonzero(model.slots) * problem.y.shape[1] ** 3)
    share = None
    if distorted:
        channels = after.whitened(before.unwhitened(despread.channels))
        share = transmit_error(channels, fit.evm, len(problem.y)) / fit.level
        model, price = _anchored(model, problem, despread, interferers)
        cost += price
        # A level that is fitted beside transmit error is too rough to show UEs below it.
        model = replace(model, faint_gain=max(model.faint_gain, problem.unit * problem.noise * fit.level))
    return BlockNoise(
        problem=replace(problem.under(model), noise=max(problem.noise * fit.level, problem.least_noise)),
        start=_powers(problem, despread.rows, after.whitened(before.unwhitened(despread.channels))),
        gain=float(fit.shape.diagonal().real.mean()),
        interferers=transmitters_among(interferers, despread),
        transmit_error=share,
        cost=cost,
    )


def _fit(despread: Separated, interferers: Interferers, credit: float, distorted: bool) -> _Fit:
    """The most likely level, EVM and interferers' powers, by the likelihood's fixed-point rule."""
    spare, (length, dimensions) = despread.spare, despread.residual.shape
    signatures = interferers.signatures
    parts = [np.eye(dimensions), *(signatures[:, :, None] * signatures[:, None].conj())]
    if distorted:
        parts.append(transmit_error(despread.channels, MOST_EVM, length))
    shapes = np.array(parts)
    powers = np.ones(len(shapes))
    sample = despread.residual.T @ despread.residual.conj() / spare
    for _ in range(_FIT_STEPS if len(shapes) > 1 else 1):
        inverse = np.linalg.inv(np.tensordot(powers, shapes, 1))
        # In a block without noise, rounding can make these negative.
        seen, expected = np.abs(np.tensordot([inverse @ sample @ inverse, inverse], shapes.conj(), ([1, 2], [1, 2])))
        powers *= seen / (expected + 1e-30)
        powers[0] = max(powers[0], _LEAST_LEVEL)
        powers[-1] = min(powers[-1], 1.0) if distorted else powers[-1]

    found, level = np.tensordot(powers, shapes, 1), float(powers[0])
    log_likelihood = -spare * (np.trace(np.linalg.solve(found, sample)).real + np.linalg.slogdet(found)[1])
    strengths = np.sum(np.abs(interferers.signatures) ** 2, axis=1) / level
    directions = (dimensions - 1) * np.log1p(spare * strengths / dimensions)
    price = np.sum(directions - np.minimum(directions / 2, credit) + FITTING_COST) + distorted * 2 * FITTING_COST
    evm = MOST_EVM * math.sqrt(powers[-1]) * distorted
    return _Fit(level, found / level, evm, float(log_likelihood), float(price))


def _anchored(model: Model, problem: Problem, despread: Separated, interferers: Interferers) -> tuple[Model, float]:
    """Whitening against a loud UE's transmit error shrinks its channel, and leaves the rest of its prior wide.

    With many antennas that can make the UE itself look silent. Such a UE gets its despread channel as its prior, at the
    price of the prior that it had.
    """
    rows, scale = despread.rows, problem.unit * problem.noise
    interference = np.eye(despread.channels.shape[1]) + interferers.signatures.T @ interferers.signatures.conj()
    cleaned = np.linalg.solve(interference, despread.channels.T).T
    channels = model.whitener.whitened(problem.model.whitener.unwhitened(cleaned))
    before = np.sum(np.abs(cleaned) ** 2, axis=1)
    after = np.sum(np.abs(channels) ** 2, axis=1)
    fitted = np.outer(before / cleaned.shape[1], model.whitener.unit_spectrum)
    logdets = np.log1p(np.where(model.gains[rows, None] > 0, model.variances[rows] / scale, fitted)).sum(axis=1)
    at_risk = (after < before / 2) & (after < _AT_RISK * logdets)
    if not at_risk.any():
        return model, 0.0
    covariances = channels[at_risk, :, None] * channels[at_risk, None].conj()
    covariances += despread.boosts[at_risk, None, None] * np.eye(channels.shape[1])
    return model.with_covariances(rows[at_risk], scale * covariances), float(logdets[at_risk].sum())


def _powers(problem: Problem, rows: np.ndarray, channels: np.ndarray) -> np.ndarray:
    powers = np.zeros(len(problem.pilots))
    powers[rows] = problem.noise * np.mean(np.abs(channels) ** 2, axis=1)
    return powers


def _worth_decomposing(problem: Problem, rows: np.ndarray, shape: np.ndarray, budget: Budget) -> np.ndarray | None:
    """The guessed UEs and those that best match what they leave. In a small cell None, for all."""
    affordable = int(budget.left / (DECOMPOSITION * len(shape) ** 3))
    most = max(min(affordable, _MOST_DECOMPOSED), 2 * len(rows))
    if most >= len(problem.pilots):
        return None
    matched = problem.pilots.conj() @ joint_posterior(problem, rows).residual
    scores = np.vecdot(matched, matched @ np.linalg.inv(shape).T).real
    scores[rows] = np.inf
    return np.argsort(-scores)[:most]
