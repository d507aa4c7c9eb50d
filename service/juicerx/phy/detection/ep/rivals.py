"""Alternatives that depart from the cell's model, and answer the block if they explain it better."""

import math
from dataclasses import replace

import numpy as np

from juicerx.phy.detection.ep.block_noise import BlockNoise, fit_block_noise
from juicerx.phy.detection.ep.effort import Effort
from juicerx.phy.detection.ep.hypothesis import MOST_COPIES, Hypothesis
from juicerx.phy.detection.ep.proposal import Proposal, propose
from juicerx.phy.detection.ep.search import check
from juicerx.phy.estimation.mmse import joint_posterior
from juicerx.phy.estimation.residual import ghosts
from juicerx.phy.kernels.records import GRID_STEP, SHARED
from juicerx.phy.model.prior import FITTING_COST, with_mismatch
from juicerx.phy.model.problem import BUSY, Problem

_QUIETEST = 0.05  # of the stated noise variance. A block with less is wrongly scaled, or has no noise at all.
_COLOUR_COST = 25.0  # nats. Channels of rank three gain up to 15 so, and an interferer as loud as a UE gains 40.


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
    found = _under_own_noise(problem, stated, effort, min(length // 3, dimensions // 2))
    # A guess that may null many directions can null some of our UEs, which then pass for interferers too.
    if found and found.interferers > 1 and effort.budget.allows():
        again = _under_own_noise(problem, stated, effort, 1)
        found = max(found, again, key=Hypothesis.evidence) if again and again.interferers == 1 else found
    return _beside_white_priors(found, stated) if found and _by_gain(problem).any() else found


def _beside_white_priors(found: Hypothesis, stated: Hypothesis) -> Hypothesis | None:
    """A coloured noise can fit the colour of the UEs' own channels, which their gains do not state.

    It then takes most of them for interference, although they are no copies of one channel and no ghosts.
    """
    before = stated.posterior
    false_alarms = before.copies > MOST_COPIES or before.whiteness.near_far
    if 2 * len(found.posterior.rows) < len(before.rows) and not false_alarms:
        return None
    return replace(found, cost=found.cost + _COLOUR_COST)


def _by_gain(problem: Problem) -> np.ndarray:
    """The UEs of which only that is known."""
    return (problem.model.slots == SHARED) & (problem.model.gains > 0)


def _under_own_noise(problem: Problem, stated: Hypothesis, effort: Effort, most_interferers: int) -> Hypothesis | None:
    guess = propose(_cautious(problem, stated), effort, most_interferers)
    noise = fit_block_noise(
        replace(_placed(guess, stated), prior=problem.prior), _guessed_ues(guess, stated), effort.budget
    )
    if noise.start is None:
        return None
    return _at_fitted_level(problem, propose(noise.problem, effort, start=noise.start), noise, effort)


def _placed(guess: Proposal, stated: Hypothesis) -> Problem:
    """A UE that the guess has nulled is recognised only at its own offset, which the cell's model may have found."""
    own, other = guess.problem, stated.problem
    if own.row_modes is None or other.row_modes is None:
        return own
    nulled = (stated.confidence > 0.5) & (guess.confidence <= 0.5)
    pilots, offsets, weights = own.pilots.copy(), own.row_modes.offsets.copy(), own.row_modes.weights.copy()
    pilots[nulled] = other.pilots[nulled]
    offsets[nulled] = other.row_modes.offsets[nulled]
    weights[nulled] = other.row_modes.weights[nulled]
    return replace(own, pilots=pilots, row_modes=own.row_modes._replace(offsets=offsets, weights=weights))


def free_gains(problem: Problem, stated: Hypothesis, effort: Effort) -> Hypothesis | None:
    """The channels of UEs that are known by their gains are not white, so they fade far more than white ones would."""
    model, freed = problem.model, _by_gain(problem)
    if not freed.any():
        return None
    model = replace(model, variances=model.variances * ~freed[:, None], mismatch=np.where(freed, 1.0, model.mismatch))
    free = replace(problem, model=model, prior=with_mismatch(problem.prior, model.mismatch))
    return check(propose(free, effort), effort)


def timing_jumps(problem: Problem, stated: Hypothesis, effort: Effort) -> Hypothesis | None:
    """Some UE is no longer at its learned offset, so all are searched."""
    if problem.timing is None or not problem.timing.settled.any() or len(problem.timing.geometry.points) == 1:
        return None
    found = check(propose(problem.with_timing(problem.timing.unsettled()), effort), effort)
    # A UE that is found where it was known to be pays for no search.
    assert found.problem.row_modes is not None
    moves = np.abs(found.problem.row_modes.offsets - problem.timing.offsets).max(axis=1)
    stayed = (problem.timing.settled & (moves < GRID_STEP))[found.posterior.rows]
    return replace(found, cost=FITTING_COST - float(found.problem.penalties[found.posterior.rows[stayed]].sum()))


def _cautious(problem: Problem, stated: Hypothesis) -> Problem:
    """Starting from too much noise keeps false alarms from absorbing it, and our UEs from passing for interferers."""
    left_over = max(stated.problem.noise * stated.posterior.noise_ratio, problem.least_start)
    return replace(problem, noise=math.sqrt(problem.most_noise * left_over), noise_known=False)


def _at_fitted_level(problem: Problem, proposal: Proposal, noise: BlockNoise, effort: Effort) -> Hypothesis | None:
    level = proposal.problem.noise  # over the cell's, if that is known
    if problem.noise_stated and level * noise.gain < _QUIETEST:
        return None
    cost = noise.cost + problem.noise_known * FITTING_COST
    found = check(proposal, effort)
    return replace(found, cost=cost, interferers=noise.interferers, transmit_error=noise.transmit_error)


def _guessed_ues(guess: Proposal, stated: Hypothesis) -> np.ndarray:
    """If the ghosts of loud UEs' transmit error crowd the guess, they are dropped."""
    length = len(stated.problem.y)
    rows = (guess.confidence > 0.5).nonzero()[0]
    if len(rows) < BUSY * length:
        return rows
    fit = joint_posterior(guess.problem, rows)
    if not fit.whiteness.near_far:
        return rows
    level = min(guess.problem.noise / stated.problem.noise, 1.0)  # a free level can collapse among ghosts
    return rows[~ghosts(math.sqrt(level) * fit.channels, length)]
