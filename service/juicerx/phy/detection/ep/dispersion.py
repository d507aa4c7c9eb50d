"""The alternative in which some UEs' channels are more dispersive than the cell believes, each by its own amount."""

from dataclasses import replace

import numpy as np

from juicerx.phy.detection.ep.effort import Effort
from juicerx.phy.detection.ep.hypothesis import Hypothesis
from juicerx.phy.detection.ep.proposal import propose
from juicerx.phy.detection.ep.search import check
from juicerx.phy.estimation.mmse import Posterior, joint_posterior
from juicerx.phy.model.prior import FITTING_COST
from juicerx.phy.model.problem import Problem

_WIDTHS = np.geomspace(0.1, 2.0, 7)  # that a UE may have, over the spread that the row modes hold
_SURELY_WIDER = 2 * FITTING_COST  # nats
_TRIAL_WIDTH = 0.7  # the same, which every UE gets until the active ones are known


def own_delay_spreads(problem: Problem, stated: Hypothesis, effort: Effort) -> Hypothesis | None:
    """Find the active UEs under a wide spread, fit each one its own, and solve again with those."""
    timing = problem.timing
    if timing is None or timing.geometry.delay_axis is None:
        return None
    believed, widest = timing.spreads[:, 0], timing.geometry.with_more_modes.wide_spread
    guess = propose(_with_spreads(problem, np.maximum(believed, _TRIAL_WIDTH * widest)), effort)
    rows = np.flatnonzero(guess.confidence > 0.5)
    if not 0 < len(rows) < len(problem.y):
        return None
    candidates = np.column_stack([believed[rows], np.tile(_WIDTHS * widest, (len(rows), 1))])
    scores = _log_likelihoods(guess.problem, joint_posterior(guess.problem, rows), candidates)
    scores[:, 1:] -= FITTING_COST
    spreads = believed.copy()
    spreads[rows] = candidates[range(len(rows)), scores.argmax(axis=1)]
    if not np.any(spreads > believed):
        return None
    found = check(propose(_with_spreads(problem, spreads), effort), effort)
    return replace(found, cost=FITTING_COST * np.count_nonzero(spreads > believed))


def seems_wider(stated: Hypothesis) -> bool:
    """False alarms can take up all that a wide UE leaves in the residual. Its own higher row modes still show it."""
    timing, rows = stated.problem.timing, stated.posterior.rows
    if timing is None or timing.geometry.delay_axis is None or len(rows) < 2:
        return False
    if timing.geometry.is_long(len(timing.spreads)):  # where no other UE's signature is like enough to take it up
        return False
    believed = timing.spreads[rows, 0]
    wider = np.maximum(2 * believed, timing.geometry.wide_spread)
    scores = _log_likelihoods(stated.problem, stated.posterior, np.column_stack([believed, wider]))
    return bool(np.max(scores[:, 1] - scores[:, 0]) > _SURELY_WIDER)


def _with_spreads(problem: Problem, spreads: np.ndarray) -> Problem:
    assert problem.timing is not None
    timing = problem.timing.with_delay_spreads(spreads)
    return replace(problem, model=replace(problem.model, geometry=timing.geometry)).with_timing(timing)


def _log_likelihoods(problem: Problem, posterior: Posterior, candidates: np.ndarray) -> np.ndarray:
    """Of each active UE's `candidates` for its spread, from the cavity of each mode of each of its row modes."""
    assert problem.timing is not None
    rows, fit, count = posterior.rows, posterior.row_fit, problem.modes_per_ue
    variances = problem.variances(rows)[:, None]  # (K, 1, D)
    priors = variances * problem.weights(rows)[:, :, None] + 1e-12
    means = problem.model.modes_of(np.repeat(rows, count), fit.channels).reshape(priors.shape)
    learned = np.clip(1 - fit.mode_errors.reshape(priors.shape) / priors, 1e-6, 1 - 1e-9)
    powers, noises = np.abs(means / learned) ** 2, priors * (1 / learned - 1)

    spreads = np.repeat(problem.timing.spreads[rows], candidates.shape[1], axis=0)
    spreads[:, 0] = candidates.ravel()
    weights = problem.timing.geometry.weights(spreads).reshape(*candidates.shape, count, 1)
    totals = weights * variances[:, None] + noises[:, None]
    return -np.sum(powers[:, None] / totals + np.log(totals), axis=(2, 3))
