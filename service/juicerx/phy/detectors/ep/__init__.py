"""The default detector: expectation propagation proposes who is active, and the exact likelihood has the last word.

It first believes the cell's model. If that leaves more than noise, it tries again with the noise variance and any
unregistered transmitters fitted to the block, and with looser covariances, and keeps the most probable account.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from juicerx.phy.detectors.detection import Detection
from juicerx.phy.detectors.ep.attempt import Attempt, check, propose, refine
from juicerx.phy.detectors.ep.interference import without_strangers
from juicerx.phy.problem import Problem

_FREEDOM_COST = 4.0  # nats, for overruling the stated noise variance or covariances
_OUT_OF_REACH = 30.0  # nats behind a searched attempt, from which a rival is not searched too
_QUIETEST = 0.05  # of the stated noise variance. A block with less is wrongly scaled, or has no noise at all.


def detect(problem: Problem, *, damping: float = 0.7, max_iterations: int = 30, search_steps: int = 100) -> Detection:
    """`damping` is the weight of each new site. `search_steps` bounds a round of the exact search; 0 is none."""
    solve = partial(propose, damping=damping, max_iterations=max_iterations)
    plain = check(solve(problem), search_steps)
    if plain.convincing():
        return refine(plain, search_steps).detection()

    rivals = [
        rival
        for rival in (
            _with_free_noise(plain, problem, solve, search_steps),
            _with_loose_covariances(plain, problem, solve),
        )
        if rival
    ]
    rival = max(rivals, key=Attempt.evidence, default=plain)
    # A search among the false alarms that a wrong model causes is long and futile, so it is skipped when it can be.
    if rival.worth_searching or rival.evidence() <= plain.evidence():
        plain = refine(plain, search_steps)
        if not rivals or plain.convincing() or rival.evidence() < plain.evidence() - _OUT_OF_REACH:
            return plain.detection()
        rival = refine(rival, search_steps)
    lead = rival.evidence() - plain.evidence()
    return rival.beside(plain, lead).detection(problem) if lead > 0 else plain.beside(rival, -lead).detection()


def _with_free_noise(
    plain: Attempt, problem: Problem, solve: Callable[..., Detection], search_steps: int
) -> Attempt | None:
    """Fit the noise and look for strangers. Starting from too much noise keeps our own UEs from passing for them."""
    length, antennas = problem.y.shape
    start = math.sqrt(
        problem.most_noise * max(plain.problem.noise * plain.posterior.noise_ratio, 4 * problem.least_noise)
    )
    first = solve(replace(problem, noise=start, noise_known=False), most_strangers=min(length // 3, antennas // 2, 8))
    whitened, cost = without_strangers(first.problem, (first.confidence > 0.5).nonzero()[0])
    proposal = solve(replace(whitened, noise=2 * whitened.noise))
    if problem.noise_known:
        if proposal.problem.noise < _QUIETEST:
            return None
        if 0.75 < proposal.problem.noise < 1.25:
            proposal = replace(proposal, problem=replace(proposal.problem, noise=1.0))
        else:
            cost += _FREEDOM_COST
    return replace(check(proposal, search_steps), cost=cost)


def _with_loose_covariances(plain: Attempt, problem: Problem, solve: Callable[..., Detection]) -> Attempt | None:
    """Where one covariance is wrong, many may be."""
    if not plain.strays():
        return None
    return replace(check(solve(replace(problem, doubt=np.maximum(problem.doubt, 0.7)))), cost=_FREEDOM_COST)
