"""Alternatives that depart from the cell's model, and answer the block if they explain it better."""

import math
from dataclasses import replace

import numpy as np

from juicerx.phy.detection.ep.block_noise import BlockNoise, fit_block_noise
from juicerx.phy.detection.ep.effort import Effort
from juicerx.phy.detection.ep.hypothesis import Hypothesis
from juicerx.phy.detection.ep.proposal import Proposal, propose
from juicerx.phy.detection.ep.pursuit import pursue
from juicerx.phy.detection.ep.search import check
from juicerx.phy.estimation.mmse import joint_posterior
from juicerx.phy.estimation.residual import ghosts
from juicerx.phy.kernels.records import GRID_STEP
from juicerx.phy.model.prior import with_mismatch
from juicerx.phy.model.problem import Problem

_OVERRULING_COST = 4.0  # nats, for overruling the cell's noise variance or covariances
_QUIETEST = 0.05  # of the stated noise variance. A block with less is wrongly scaled, or has no noise at all.
_SAME_LEVEL = 0.25  # relative difference within which a fitted noise variance confirms the cell's
_HEADROOM = 2.0  # times the fitted level, from which the noise is estimated again: it falls more surely than it rises
_MOST_INTERFERERS = 8  # that the guess nulls, and at most a third of the symbols and half of the dimensions
_CROWDED = 0.75  # active UEs per pilot symbol, from which a guess leaves too little to show the noise
_MOST_NULLED = 5  # of our UEs. If a second guess finds more, they are false alarms that share out true interferers.
_LOOSE_MISMATCH = 0.7
_WIDER_SPREADS = (1.5, 0.15), (2.5, 0.4), (4.0, 0.9)  # times each UE's own, and at least this in radians rms


def noise_level(problem: Problem, stated: Hypothesis, effort: Effort) -> Hypothesis | None:
    """The noise has the cell's colour, at another level."""
    if not problem.noise_known:  # then the stated hypothesis has fitted it
        return None
    return _at_fitted_level(problem, propose(_cautious(problem, stated), effort), BlockNoise(problem), effort)


def block_noise(problem: Problem, stated: Hypothesis, effort: Effort) -> Hypothesis | None:
    """The block has its own noise, with transmit error or interferers.

    Guess the loud UEs, fit the noise to what they leave, and solve again under it.
    """
    length, dimensions = problem.y.shape
    most_interferers = min(length // 3, dimensions // 2, _MOST_INTERFERERS)
    found = _under_own_noise(problem, stated, effort, most_interferers)
    if found is None or found.interferers < 2 or not effort.budget.allows():
        return found
    # A guess that may null many directions can null some of our UEs, which then pass for interferers too.
    again = _under_own_noise(problem, stated, effort, 1)
    if again is None or again.interferers != 1:
        return found
    few_more = len(again.posterior.rows) <= len(found.posterior.rows) + _MOST_NULLED
    return again if few_more and again.evidence() > found.evidence() else found


def _under_own_noise(problem: Problem, stated: Hypothesis, effort: Effort, most_interferers: int) -> Hypothesis | None:
    guess = propose(_cautious(problem, stated), effort, most_interferers)
    noise = fit_block_noise(replace(guess.problem, prior=problem.prior), _guessed_ues(guess, stated), effort.budget)
    if noise.start is None:
        return None
    again = replace(noise.problem, noise=_HEADROOM * noise.problem.noise)
    proposal = propose(again, effort, start=noise.start)
    if proposal.problem.noise > again.noise:  # it has lost loud UEs to the noise
        proposal = propose(again, replace(effort, damping=effort.damping / 2), start=noise.start)
    # Without the UEs whose transmit error it fitted, the noise would have had their directions for free.
    if np.count_nonzero(proposal.confidence[noise.start > 0] > 0.5) < np.count_nonzero(noise.start) // 2:
        return None
    return _at_fitted_level(problem, proposal, noise, effort)


def loose_covariances(problem: Problem, stated: Hypothesis, effort: Effort) -> Hypothesis | None:
    """Where one covariance is wrong, many may be."""
    if not stated.widened():
        return None
    loose = replace(problem, prior=with_mismatch(problem.prior, np.maximum(problem.model.mismatch, _LOOSE_MISMATCH)))
    return replace(check(propose(loose, effort), effort), cost=_OVERRULING_COST)


def timing_jumps(problem: Problem, stated: Hypothesis, effort: Effort) -> Hypothesis | None:
    """Some UE is no longer at its learned offset, so all are searched."""
    if problem.timing is None or not problem.timing.settled.any() or len(problem.timing.geometry.points) == 1:
        return None
    found = check(propose(problem.with_timing(problem.timing.unsettled()), effort), effort)
    # A UE that is found where it was known to be pays for no search.
    assert found.problem.row_modes is not None
    moves = np.abs(found.problem.row_modes.offsets - problem.timing.offsets).max(axis=1)
    stayed = (problem.timing.settled & (moves < GRID_STEP))[found.posterior.rows]
    return replace(found, cost=_OVERRULING_COST - float(found.problem.penalties[found.posterior.rows[stayed]].sum()))


def wider_delay_spread(problem: Problem, stated: Hypothesis, effort: Effort) -> Hypothesis | None:
    """The channels are more dispersive than the cell believes. Each wider spread is tried while the last one helped."""
    if problem.timing is None or problem.timing.geometry.delay_axis is None:
        return None
    best = None
    for factor, least in _WIDER_SPREADS:
        if not effort.budget.allows():
            break
        wider = problem.with_timing(problem.timing.spread_at_least(factor, least))
        found = replace(check(propose(wider, effort), effort), cost=_OVERRULING_COST)
        if found.evidence() < (best or stated).evidence():
            break
        best = found
        if found.convincing():
            break
    return best


def _cautious(problem: Problem, stated: Hypothesis) -> Problem:
    """Starting from too much noise keeps false alarms from absorbing it, and our UEs from passing for interferers."""
    left_over = max(stated.problem.noise * stated.posterior.noise_ratio, problem.least_start)
    return replace(problem, noise=math.sqrt(problem.most_noise * left_over), noise_known=False)


def _at_fitted_level(problem: Problem, proposal: Proposal, noise: BlockNoise, effort: Effort) -> Hypothesis | None:
    level = proposal.problem.noise  # over the cell's, if that is known
    if problem.noise_stated and level * noise.gain < _QUIETEST:
        return None
    cost = noise.cost
    if problem.noise_known and abs(level - 1) < _SAME_LEVEL:
        proposal = replace(proposal, problem=replace(proposal.problem, noise=1.0))
    elif problem.noise_known:
        cost += _OVERRULING_COST
    return replace(
        check(proposal, effort), cost=cost, interferers=noise.interferers, transmit_error=noise.transmit_error
    )


def _guessed_ues(guess: Proposal, stated: Hypothesis) -> np.ndarray:
    """Those of both runs, if they leave room. If ghosts of loud UEs crowd the guess, they are dropped."""
    length = len(stated.problem.y)
    rows = (guess.confidence > 0.5).nonzero()[0]
    both = np.union1d(rows, stated.posterior.rows)
    if len(both) < _CROWDED * length:
        return both
    if len(rows) >= length and not guess.converged and (powers := pursue(stated.problem)) is not None:
        return powers.nonzero()[0]
    if len(rows) < _CROWDED * length or not (fit := joint_posterior(guess.problem, rows)).whiteness.near_far:
        return rows
    level = min(guess.problem.noise / stated.problem.noise, 1.0)  # a free level can collapse among ghosts
    return rows[~ghosts(math.sqrt(level) * fit.channels, length)]
