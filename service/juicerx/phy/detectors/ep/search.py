"""Check and repair a set of active UEs on the exact marginal likelihood."""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from juicerx.phy.kernels import sweep
from juicerx.phy.kernels.jit import inline, kernel, step
from juicerx.phy.kernels.sites import FLOOR_COST, MOST_ACTIVE
from juicerx.phy.mmse import Posterior, Table, joint_posterior
from juicerx.phy.problem import Problem

_TEMPERATURE = 3.0
_STEPS_A_DOUBT = 60
# A short walk meets too few of the sets that lack a UE of the best one, so it overrates them. Measured at 4 and 5 dB,
# positive log-odds come out a quarter too high, and negative ones right.
_MODESTY = 0.8
_MOST_CLIMBS = 60
_GUMBEL = np.random.default_rng(0).gumbel(size=65_521)  # fixed, so the same block always gets the same answer


def search(
    table: Table, confidence: np.ndarray, most_steps: int, crowd: float = math.inf
) -> tuple[Posterior, float, bool]:
    """Climb from the table's active set; then wander, unless that leaves a `crowd` of UEs active. It uses the table up.

    Its UEs' probabilities replace their entries in `confidence`. Returns the posterior of those above 0.5, the largest
    change in a confidence, and whether there was a crowd.
    """
    problem, posterior = table.problem, table.posterior
    changed, largest, crowded = _search(
        table.entries, table.edges, table.active, table.rows, confidence, problem.floors, problem.doubt,
        *problem.seen_counts(), most_steps, crowd, _GUMBEL,
    )  # fmt: skip
    if changed:  # afresh, because flips leave rounding errors
        posterior = joint_posterior(problem, table.rows[confidence[table.rows] > 0.5])
    return posterior, largest, crowded


class _Walk(NamedTuple):
    table: np.ndarray
    edges: np.ndarray
    active: np.ndarray
    priors: np.ndarray  # log-odds of a UE, by how many others are active
    offsets: np.ndarray  # and what its floor adds, a UE
    gains: np.ndarray  # what each flip would now add to the log posterior
    # A row a visit: the set, its log posterior over that of the first, and each UE's log-odds given the others.
    sets: np.ndarray
    scores: np.ndarray
    log_odds: np.ndarray


@kernel
def _search(
    table: np.ndarray,
    edges: np.ndarray,
    active: np.ndarray,
    rows: np.ndarray,
    confidence: np.ndarray,
    floors: np.ndarray,
    doubt: np.ndarray,
    seen_active: float,
    seen_silent: float,
    most_steps: int,
    crowd: float,
    gumbel: np.ndarray,
) -> tuple[bool, float, bool]:
    """The walk favours good flips (Zanella 2020), and ends at the best set that it met.

    It finds the swaps that climbing cannot, and the rival sets that should lower a confidence. The more doubtful the
    UEs, the longer it is.
    """
    count, room = len(rows), 2 * _MOST_CLIMBS + most_steps + len(rows) + 1
    priors, offsets, gains = np.empty(count), np.empty(count), np.empty(count)
    for k, row in enumerate(rows):
        others = min(k, MOST_ACTIVE * (len(floors) - 1))
        priors[k] = math.log((others + seen_active) / (len(floors) - 1 - others + seen_silent))
        offsets[k] = math.log(doubt[row]) - FLOOR_COST if floors[row] > 0 else 0.0
    sets, scores, log_odds = np.empty((room, count), np.bool_), np.zeros(room), np.empty((room, count))
    walk = _Walk(table, edges, active, priors, offsets, gains, sets, scores, log_odds)
    _note(walk, sets[0], log_odds[0])
    top = visit = _climb(walk, 0)

    unsure, crowded = 0.0, _count(active) >= crowd
    for gain in gains:
        unsure += 1 / (1 + math.exp(min(abs(gain) / _TEMPERATURE, 50.0)))
    for number in range(0 if crowded else min(int(_STEPS_A_DOUBT * unsure), most_steps)):
        visit = _move(walk, visit, _draw(gains, gumbel, number * count))
        top = visit if scores[visit] > scores[top] else top
    for k in range(count):
        if active[k] != sets[top, k]:
            visit = _move(walk, visit, k)
    changed, largest = False, 0.0
    for k, found in enumerate(_probabilities(walk, _climb(walk, visit) + 1)):
        changed, largest = changed or (found > 0.5) != sets[0, k], max(largest, abs(found - confidence[rows[k]]))
        confidence[rows[k]] = found
    return changed, largest, crowded


@step
def _count(active: np.ndarray) -> int:
    count = 0
    for on in active:
        count += on
    return count


@step
def _draw(gains: np.ndarray, gumbel: np.ndarray, used: int) -> int:
    """A flip, with probability in proportion to exp(gain / temperature)."""
    choice, highest = 0, -np.inf
    for k, gain in enumerate(gains):
        drawn = gain / _TEMPERATURE + gumbel[(used + k) % len(gumbel)]
        if drawn > highest:
            choice, highest = k, drawn
    return choice


@inline
def _move(walk: _Walk, visit: int, position: int) -> int:
    """Flip one UE, which makes the next visit. Returns its number."""
    walk.scores[visit + 1], positions = walk.scores[visit] + walk.gains[position], np.empty(1, np.intp)
    positions[0] = position
    sweep.flip(walk.table, walk.edges, walk.active, positions)
    _note(walk, walk.sets[visit + 1], walk.log_odds[visit + 1])
    return visit + 1


@inline
def _note(walk: _Walk, members: np.ndarray, log_odds: np.ndarray) -> None:
    """Write down the present set and its log-odds, and update the gains."""
    count = _count(walk.active)
    for k, ratio in enumerate(sweep.log_ratios(walk.table, walk.edges, walk.active)):
        odds = ratio + walk.priors[count - walk.active[k]] + walk.offsets[k]
        odds = min(odds, 1e15) if odds > -1e15 else -1e15  # which NaN is not
        members[k], log_odds[k], walk.gains[k] = walk.active[k], odds, -odds if walk.active[k] else odds


@inline
def _climb(walk: _Walk, visit: int) -> int:
    """Add or remove the UE that helps most, until none helps."""
    for _ in range(_MOST_CLIMBS):
        best, most = -1, 0.01
        for k, gain in enumerate(walk.gains):
            if gain > most:
                best, most = k, gain
        if best < 0:
            break
        visit = _move(walk, visit, best)
    return visit


@inline
def _probabilities(walk: _Walk, visits: int) -> np.ndarray:
    """Each UE's probability given the others, averaged over the distinct visited sets by their posterior weights."""
    found, total, highest, distinct = np.zeros(len(walk.active)), 0.0, -np.inf, 0
    for visit in range(visits):
        highest = max(highest, walk.scores[visit])
    for visit in range(visits):
        if not _comes_again(walk.sets[visit:visits]):
            weight = math.exp(walk.scores[visit] - highest)
            total, distinct = total + weight, distinct + 1
            for k, odds in enumerate(walk.log_odds[visit]):
                found[k] += weight / (1 + math.exp(-odds))
    for k in range(len(found)):
        found[k] = min(found[k] / total, 1.0)
        if distinct > 1 and found[k] > 0.5:
            found[k] = 1 / (1 + math.exp(_MODESTY * math.log(1 / found[k] - 1)))
    return found


@step
def _comes_again(sets: np.ndarray) -> bool:
    for later in range(1, len(sets)):
        differences = 0
        for k in range(sets.shape[1]):
            differences += sets[later, k] != sets[0, k]
        if not differences:
            return True
    return False


def screen(problem: Problem, posterior: Posterior) -> np.ndarray:
    """Every UE's approximate log-likelihood ratio for joining the active ones, good enough to rank them.

    The residual is exact. How much of each pilot the active UEs already explain is worked out beam by beam.
    """
    bases, pilots = problem.model.bases[problem.model.slots], problem.pilots
    variances = problem.variances(np.arange(len(pilots))).astype(np.float32)
    beams = np.abs(scipy.fft.fft(bases, norm="ortho")) ** 2  # UE, mode, beam
    used, loads = pilots[posterior.rows], (variances[:, None] @ beams)[posterior.rows, 0]
    inverses = np.linalg.inv((used.T * loads.T[:, None]) @ used.conj() + np.eye(len(problem.y), dtype=np.float32))
    free = ((pilots.conj() @ inverses) * pilots).sum(axis=2).real.T
    reach = variances * np.maximum((beams @ free[:, :, None])[..., 0], 0)
    matched = np.vecdot(bases, (pilots.conj() @ posterior.residual)[:, None])
    return np.asarray((np.abs(matched) ** 2 * variances / (1 + reach) - np.log1p(reach)).sum(axis=1))
