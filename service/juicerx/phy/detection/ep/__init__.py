"""The default detector: expectation propagation proposes who is active, and the exact likelihood has the last word.

It first believes the cell's model. If that leaves more than noise, the `ALTERNATIVES` are tried, and the most probable
hypothesis wins. docs/algorithms.md derives each step, and `plain.py` states the first in NumPy.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from juicerx.phy.detection.ep import dispersion, mistakes, rivals
from juicerx.phy.detection.ep.effort import Budget, Effort
from juicerx.phy.detection.ep.hypothesis import Hypothesis
from juicerx.phy.detection.ep.kernels.propagation import Outcome
from juicerx.phy.detection.ep.proposal import proposal_of, propose
from juicerx.phy.detection.ep.search import accept, check, search_further
from juicerx.phy.detection.result import Detection
from juicerx.phy.model.problem import SWAMPED, Problem

Alternative = Callable[[Problem, Hypothesis, Effort], Hypothesis | None]

# Every other model of a block, in the order of trying. Each takes the problem as posed, what the cell's model made of
# it, and the effort, and returns None where it has nothing to offer.
ALTERNATIVES = (
    rivals.timing_jumps,
    dispersion.own_delay_spreads,
    rivals.free_gains,
    mistakes.other_layout,
    rivals.noise_level,
    rivals.block_noise,
    mistakes.unannounced_offsets,
)


def detect(
    problem: Problem,
    outcome: Outcome | None = None,
    *,
    damping: float = 0.7,
    max_iterations: int = 30,
    search_steps: int = 40,
) -> Detection:
    """`damping` is the weight of each new site. `search_steps` bounds a round of the exact search; 0 is none.

    `outcome` is that of the first propagation, if it has been done.
    """
    effort = Effort(damping, max_iterations, search_steps, Budget(problem))
    proposal = proposal_of(outcome, problem, effort) if outcome else propose(problem, effort)
    stated = accept(proposal) or check(proposal, effort)
    convincing = stated.convincing()
    if convincing and not dispersion.seems_wider(stated):
        return search_further(stated, effort).detection()

    others = _tried([dispersion.own_delay_spreads] if convincing else ALTERNATIVES, problem, stated, effort)
    rival = max((found for found in others if not found.mistake), key=Hypothesis.evidence, default=None)
    winner = _winner(stated, rival, effort)
    mistake = max([winner, *others], key=Hypothesis.evidence).mistake
    return replace(winner.detection(stated=problem if winner.departs else None), mistake=mistake)


def effort_of(problem: Problem, hyperparameters: Mapping[str, Any]) -> Effort:
    """As `detect` would have it."""
    return Effort(**{**detect.__kwdefaults__, **hyperparameters}, budget=Budget(problem))  # type: ignore[dict-item]


def glance(problem: Problem) -> tuple[Hypothesis | None, float]:
    """Under the cell's own model alone, to compare it with another; and the work that this took."""
    effort = effort_of(problem, {})
    before = effort.budget.left
    return mistakes.glance(problem, effort, SWAMPED), before - effort.budget.left


def second_opinion(detection: Detection) -> Detection:
    """What `ep` makes of a block that another detector has answered. Those know no other model, nor when they miss."""
    if detection.probabilistic:
        return detection
    problem = detection.problem
    return detect(replace(problem, loadings=np.zeros(len(problem.loadings))), search_steps=0)


def _tried(
    alternatives: Iterable[Alternative], problem: Problem, stated: Hypothesis, effort: Effort
) -> list[Hypothesis]:
    """Up to the first that answers the block convincingly, unless by a noise of its own, which can imitate offsets."""
    found = []
    for alternative in alternatives:
        if effort.budget.allows() and (other := alternative(problem, stated, effort)):
            found.append(replace(other, departs=True))
            own_noise = other.problem.model.whitener is not problem.model.whitener
            if other.convincing() and other.evidence() > stated.evidence() and not (own_noise or other.mistake):
                break
    return found


def _winner(stated: Hypothesis, rival: Hypothesis | None, effort: Effort) -> Hypothesis:
    """A search among a wrong model's false alarms is long and futile, so a settled rival that is ahead wins without."""
    if rival is None:
        return search_further(stated, effort)
    if rival.worth_searching or rival.evidence() <= stated.evidence():
        stated = search_further(stated, effort)
        if stated.convincing() and rival.problem.model.geometry is stated.problem.model.geometry:
            return stated
        rival = search_further(rival, effort)
    return max(stated, rival, key=Hypothesis.evidence)
