"""A walk over sets of active UEs, on their exact posterior probabilities.

It climbs to a local maximum, wanders with a bias toward good flips (Zanella 2020), returns to the best set that it met,
and climbs again. That finds the swaps that climbing cannot, and the rival sets that should lower a confidence.
"""

from typing import NamedTuple

import numpy as np

from juicerx.phy.kernels import sweep
from juicerx.phy.kernels.jit import inline, kernel, step
from juicerx.phy.kernels.records import Prior

_TEMPERATURE = 3.0  # of the wandering: at 1 it would hardly leave a local maximum
_STEPS_PER_UNDECIDED_UE = 60
_LEAST_GAIN = 0.01  # nats, so that rounding cannot make a climb go back and forth
_LARGEST_LOG_ODDS = 1e15
# A short walk meets too few of the sets that lack a UE of the best one, so it overrates them. Measured at 4 and 5 dB,
# positive log-odds come out a quarter too high, and negative ones right.
_POSITIVE_SHRINKAGE = 0.8


class Candidates(NamedTuple):
    """The UEs of a `Table`, which the walk uses up."""

    table: np.ndarray
    edges: np.ndarray
    active: np.ndarray
    rows: np.ndarray  # of the model
    # For the whole cell. See `Problem`.
    loadings: np.ndarray
    penalties: np.ndarray


class Wandering(NamedTuple):
    most_steps: int
    gumbel: np.ndarray  # the random numbers


class Verdict(NamedTuple):
    changed: bool  # some decision did
    flips: int


class _Walk(NamedTuple):
    table: np.ndarray
    edges: np.ndarray
    active: np.ndarray
    priors: np.ndarray  # log-odds of an average UE, by how many others are active
    offsets: np.ndarray  # what each UE's own prior adds to that
    gains: np.ndarray  # what each flip would now add to the log posterior
    # One row per visit.
    sets: np.ndarray
    scores: np.ndarray  # the set's log posterior over that of the first
    log_odds: np.ndarray  # of each UE, given the others


@kernel
def walk_sets(candidates: Candidates, prior: Prior, wandering: Wandering, confidence: np.ndarray) -> Verdict:
    """The candidates' probabilities replace their entries in `confidence`."""
    rows, active = candidates.rows, candidates.active
    walk = _new_walk(candidates, prior, wandering.most_steps + 3 * len(rows) + 1)
    _note(walk, 0)
    visit = _climb(walk, 0)

    best = visit
    steps = min(int(_STEPS_PER_UNDECIDED_UE * _undecided(walk.gains)), wandering.most_steps)
    for number in range(steps):
        visit = _flip(walk, visit, _draw(walk.gains, wandering.gumbel, number * len(rows)))
        if walk.scores[visit] > walk.scores[best]:
            best = visit
    for k in range(len(rows)):
        if active[k] != walk.sets[best, k]:
            visit = _flip(walk, visit, k)
    visit = _climb(walk, visit)

    changed = False
    for k, probability in enumerate(_probabilities(walk, visit + 1)):
        changed = changed or (probability > 0.5) != walk.sets[0, k]
        confidence[rows[k]] = probability
    return Verdict(changed, visit)


@inline
def _new_walk(candidates: Candidates, prior: Prior, visits: int) -> _Walk:
    count = len(candidates.rows)
    offsets = np.empty(count)
    for k, row in enumerate(candidates.rows):
        offsets[k] = prior.widened[row] if candidates.loadings[row] > 0 else prior.stated[row]
        offsets[k] -= candidates.penalties[row] if len(candidates.penalties) else 0.0
    return _Walk(
        candidates.table,
        candidates.edges,
        candidates.active,
        np.log(prior.odds[:count]),
        offsets,
        np.empty(count),
        np.empty((visits, count), np.bool_),
        np.zeros(visits),
        np.empty((visits, count)),
    )


@step
def _count(active: np.ndarray) -> int:
    count = 0
    for on in active:
        count += on
    return count


@step
def _undecided(gains: np.ndarray) -> float:
    """A soft count of the UEs whose flip would cost little."""
    count = 0.0
    for gain in gains:
        count += 1 / (1 + np.exp(abs(gain) / _TEMPERATURE))
    return count


@step
def _draw(gains: np.ndarray, gumbel: np.ndarray, used: int) -> int:
    """A flip, with probability in proportion to exp(gain / temperature)."""
    choice = 0
    highest = -np.inf
    for k, gain in enumerate(gains):
        drawn = gain / _TEMPERATURE + gumbel[(used + k) % len(gumbel)]
        if drawn > highest:
            choice = k
            highest = drawn
    return choice


@inline
def _flip(walk: _Walk, visit: int, position: int) -> int:
    """Flip one UE, which makes the next visit. Returns its number."""
    walk.scores[visit + 1] = walk.scores[visit] + walk.gains[position]
    positions = np.empty(1, np.intp)
    positions[0] = position
    sweep.flip(walk.table, walk.edges, walk.active, positions)
    _note(walk, visit + 1)
    return visit + 1


@inline
def _note(walk: _Walk, visit: int) -> None:
    """Write down the present set and its log-odds, and update the gains."""
    count = _count(walk.active)
    for k, ratio in enumerate(sweep.log_ratios(walk.table, walk.edges, walk.active)):
        odds = ratio + walk.priors[count - walk.active[k]] + walk.offsets[k]
        odds = min(odds, _LARGEST_LOG_ODDS) if odds > -_LARGEST_LOG_ODDS else -_LARGEST_LOG_ODDS  # also for NaN
        walk.sets[visit, k] = walk.active[k]
        walk.log_odds[visit, k] = odds
        walk.gains[k] = -odds if walk.active[k] else odds


@inline
def _climb(walk: _Walk, visit: int) -> int:
    """Add or remove the UE that helps most, until none helps."""
    for _ in range(len(walk.gains)):
        best = -1
        most = _LEAST_GAIN
        for k, gain in enumerate(walk.gains):
            if gain > most:
                best = k
                most = gain
        if best < 0:
            break
        visit = _flip(walk, visit, best)
    return visit


@inline
def _probabilities(walk: _Walk, visits: int) -> np.ndarray:
    """Each UE's probability given the others, averaged over the distinct visited sets by their posterior weights."""
    highest = -np.inf
    for visit in range(visits):
        highest = max(highest, walk.scores[visit])
    active = np.zeros(len(walk.active))
    silent = np.zeros(len(walk.active))  # summed apart, so that a probability near 1 keeps its log-odds
    distinct = 0
    for visit in range(visits):
        if not _comes_again(walk.sets[visit:visits]):
            weight = np.exp(walk.scores[visit] - highest)
            distinct += 1
            for k, log_odds in enumerate(walk.log_odds[visit]):
                active[k] += weight / (1 + np.exp(-log_odds))
                silent[k] += weight / (1 + np.exp(log_odds))
    for k in range(len(active)):
        against = silent[k] / active[k]
        active[k] = 1 / (1 + (against**_POSITIVE_SHRINKAGE if distinct > 1 and against < 1 else against))
    return active


@step
def _comes_again(sets: np.ndarray) -> bool:
    """Whether the first of these sets is among the others."""
    for later in range(1, len(sets)):
        differences = 0
        for k in range(sets.shape[1]):
            differences += sets[later, k] != sets[0, k]
        if not differences:
            return True
    return False
