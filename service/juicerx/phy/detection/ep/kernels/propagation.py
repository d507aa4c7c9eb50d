"""Expectation propagation on the prior x_i ~ (1 - eps) delta + eps CN(0, R_i).

Each UE keeps a Gaussian site CN(m_i, gamma_i I). An iteration finds every UE's cavity from all the sites (`cavities`),
and refits every site from its cavity (`sites`). UEs that are clearly silent drop out as it goes. The activity rate eps
is estimated along the way, and so is the noise variance if it is free.
"""

from typing import NamedTuple

import numpy as np

from juicerx.phy.detection.ep.kernels.cavities import (
    Cavities,
    Sites,
    find_cavities,
    new_cavities,
    noise_factor,
    sum_sites,
)
from juicerx.phy.detection.ep.kernels.sites import SILENT, CellPrior, Scratch, UePrior, Update, refit
from juicerx.phy.detection.ep.kernels.team import Team, add_up
from juicerx.phy.kernels.jit import inline, kernel, step
from juicerx.phy.kernels.records import MOST_ACTIVE, SHARED, Arrays
from juicerx.phy.kernels.simd import combine, energy

# Interference from undecided UEs is not white: it crowds the directions where UEs are. Taking it at more than its mean
# power at first, and whenever the whitened residual is too strong, avoids early and overconfident errors.
_CAUTION_DECAY = 0.6
_RESIDUAL_MARGIN = 0.25

_DECISIVE = 7.0  # log-odds beyond which nothing is gained by going on
_MOVE = 0.02  # change in a probability, or relative change in the noise variance, that keeps the iteration going
_RESTLESS = 0.02  # share of the active UEs that may still move, since among hundreds some always do
_JUMP = 0.5  # change in a probability that overturns a decision
_SHIFT = 0.05  # change in the sites' variances, over the cavities', that keeps it going
_NOISE_STEP = 2.0  # the most that the noise variance may rise by in one iteration
_LOUDEST_LOADING = 4.0  # times the block's energy per dimension, or UEs on one pilot would outbid each other
_MOST_AT_FIRST = 4.0  # active UEs per pilot symbol that the first sites allow for
# Many antennas make every decision sharp, and in a crowded block the UEs then overshoot all together. So the damping is
# halved from this many dimensions, if there are this many active UEs per pilot symbol or no gains to count them by.
_SHARP = 40
_CROWDED = 1.2

# What an iteration adds up over the UEs, and over both threads of a team.
ACTIVE = 0  # the expected number of active UEs
KEPT = 1  # UEs still in the working set
UNDECIDED = 2
MOVED = 3
JUMPED = 4
CAVITY_VARIANCE = 5
SITE_SHIFT = 6
TOTALS = 7


class Settings(NamedTuple):
    damping: float  # the weight of each new site
    max_iterations: int
    least_noise: float  # the noise variance is estimated if it starts above this
    most_interferers: int  # to null along the way
    leeway: float  # scales the caution and the margin above, from 0 to 1
    seen_active: float  # see `ActivityPrior`
    seen_silent: float
    start: (
        np.ndarray
    )  # (N,), the first sites' variances: positive for the UEs guessed to be active. Empty for no guess.


class Outcome(NamedTuple):
    probabilities: np.ndarray  # (N,)
    loadings: np.ndarray  # (N,), 0 for a UE that follows R_i
    noise: float
    iterations: int
    converged: bool


class Beliefs(NamedTuple):
    """One entry for every UE of the cell."""

    gains: np.ndarray
    mismatch: np.ndarray
    log_odds: np.ndarray
    probabilities: np.ndarray
    loadings: np.ndarray


class Activity(NamedTuple):
    active: float  # how many UEs
    typical_gain: float  # of one, for those whose own is unknown


class Progress(NamedTuple):
    iteration: int
    active: float  # the expected number of active UEs
    noise: float


class Pass(NamedTuple):
    """What all UEs share in one iteration."""

    prior: CellPrior
    damping: float
    noise: float
    excess: float  # the whitened residual's power over what is tolerated
    caution: float


@kernel
def propagate(team: Team, problem: Arrays, mismatch: np.ndarray, settings: Settings) -> Outcome:
    """For this thread's share of the UEs. The results for the others are zero."""
    y, noise = problem.y, problem.noise
    total, dimensions = problem.variances.shape
    count = team.last - team.first
    beliefs = Beliefs(np.zeros(total), mismatch, np.zeros(total), np.zeros(total), np.zeros(total))
    sites = Sites(
        np.arange(team.first, team.last),
        problem.pilots[team.first : team.last].copy(),
        np.zeros((count, dimensions), y.dtype),
        np.empty(count),
    )
    cavities = new_cavities(count, y)
    reals = np.empty((3, dimensions))
    scratch = Scratch(np.empty((1, dimensions), y.dtype), reals[0], reals[1], reals[2])
    totals = np.zeros(TOTALS)

    active = _first_sites(problem, beliefs.gains, sites)
    if len(settings.start):
        active = _guessed_sites(settings.start, sites)
    sum_sites(sites, count, 0, cavities)
    add_up(team, cavities.covariance, cavities.residual, totals)

    nobody_dropped = True
    recalled = False
    for iteration in range(1, settings.max_iterations + 1):
        find_cavities(y, sites, count, noise, settings.most_interferers, cavities)
        shared = begin_pass(problem, settings, Progress(iteration, active, noise), beliefs.gains, cavities)
        count = _refit_all(problem, shared, count, cavities, sites, beliefs, scratch, totals)
        sum_sites(sites, count, count, cavities)
        add_up(team, cavities.covariance, cavities.residual, totals)

        last_noise = noise
        noise = shared.noise
        if has_settled(totals, active, noise / last_noise, settings.least_noise < problem.noise, recalled):
            if recalled or nobody_dropped:
                return Outcome(beliefs.probabilities, beliefs.loadings, noise, iteration, True)
            count = _recall(team, problem, count, sites, beliefs)
            recalled = True
        active = totals[ACTIVE]
        nobody_dropped = totals[KEPT] == total
    return Outcome(beliefs.probabilities, beliefs.loadings, noise, settings.max_iterations, False)


@inline
def begin_pass(problem: Arrays, settings: Settings, progress: Progress, gains: np.ndarray, found: Cavities) -> Pass:
    """Update the noise variance and the activity rate, and decide how cautious this iteration is."""
    y, total = problem.y, len(gains)
    length, dimensions = y.shape
    leeway = settings.leeway
    residual_power = 0.0
    received = 0.0
    for n in range(length):
        residual_power += energy(found.whitened_residual[n]) / y.size
        received += energy(y[n]) / dimensions
    excess = max(residual_power / (1 + leeway * _RESIDUAL_MARGIN), 1.0)

    noise = progress.noise
    if settings.least_noise < problem.noise:
        noise = max(noise * min(noise_factor(found), _NOISE_STEP), settings.least_noise)
    active = min(progress.active, MOST_ACTIVE * total)
    log_odds = np.log((active + settings.seen_active) / (total - active + settings.seen_silent))
    prior = CellPrior(log_odds, 1 / problem.unit, problem.spectrum, noise, _LOUDEST_LOADING * received)

    overshoots = dimensions >= _SHARP and (progress.active > _CROWDED * length or not _any_known(gains))
    damping = settings.damping / 2 if overshoots else settings.damping
    return Pass(prior, damping, noise, excess, 1 + leeway * _CAUTION_DECAY**progress.iteration)


@step
def _any_known(gains: np.ndarray) -> bool:
    known = False
    for gain in gains:
        known = known or gain > 0
    return known


@step
def has_settled(totals: np.ndarray, active: float, noise_change: float, free_noise: bool, recalled: bool) -> bool:
    """Nothing moves any more, or every UE is decided, or none is left."""
    steady = totals[MOVED] < max(_RESTLESS * active, 1.0) and totals[SITE_SHIFT] < _SHIFT * totals[CAVITY_VARIANCE]
    steady = steady and abs(noise_change - 1) < _MOVE
    decided = not (totals[UNDECIDED] or free_noise or (recalled and totals[JUMPED]))
    return steady or decided or not totals[KEPT]


@step
def note_belief(i: int, update: Update, beliefs: Beliefs, totals: np.ndarray) -> None:
    probability = 1 / (1 + np.exp(-update.log_odds))
    change = abs(probability - beliefs.probabilities[i])
    beliefs.log_odds[i] = update.log_odds
    beliefs.probabilities[i] = probability
    beliefs.loadings[i] = update.loading
    totals[ACTIVE] += probability
    totals[UNDECIDED] += abs(update.log_odds) <= _DECISIVE
    totals[MOVED] += change >= _MOVE
    totals[JUMPED] += change > _JUMP


@step
def expected_activity(problem: Arrays, gains: np.ndarray) -> Activity:
    """Set the gains, and guess from the block's energy how many UEs are active."""
    length, dimensions = problem.y.shape
    received = -length * problem.noise
    for row in range(length):
        received += energy(problem.y[row]) / dimensions
    known = 0
    summed = 0.0
    for i in range(len(gains)):
        gain = 0.0
        for n in range(dimensions):
            gain += problem.variances[i, n]
        gains[i] = gain / (problem.unit * dimensions)
        known += gain > 0
        summed += gains[i]
    typical = max(summed / known if known else received / (0.5 * length), problem.noise)
    return Activity(min(max(received / typical, 0.5), MOST_ACTIVE * len(gains), _MOST_AT_FIRST * length), typical)


@step
def _first_sites(problem: Arrays, gains: np.ndarray, sites: Sites) -> float:
    """Set the gains, and give each UE its share of the block's energy. Returns how many that has active."""
    active, typical = expected_activity(problem, gains)
    for j in range(len(sites.rows)):
        gain = gains[sites.rows[j]]
        sites.variances[j] = active / len(gains) * (gain if gain > 0 else typical)
    return active


@step
def _guessed_sites(start: np.ndarray, sites: Sites) -> float:
    """Set the sites from a guess. Returns how many UEs that has active."""
    for j in range(len(sites.rows)):
        sites.variances[j] = start[sites.rows[j]]
    active = 0.0
    for variance in start:
        active += variance > 0
    return active


@step
def _refit_all(
    problem: Arrays,
    shared: Pass,
    count: int,
    cavities: Cavities,
    sites: Sites,
    beliefs: Beliefs,
    scratch: Scratch,
    totals: np.ndarray,
) -> int:
    """Refit and damp each site, and close up the working set over the silent UEs. Returns how many are left."""
    damping = shared.damping
    totals.fill(0)
    kept = 0
    for j in range(count):
        i = sites.rows[j]
        slot = problem.slots[i]
        ue = UePrior(problem.variances[i], problem.bases[slot], slot == SHARED, beliefs.gains[i], beliefs.mismatch[i])
        v = shared.noise + shared.caution * max(shared.excess * cavities.variances[j] - shared.noise, 0.0)
        update = refit(cavities.means[j : j + 1], v, ue, shared.prior, scratch)
        note_belief(i, update, beliefs, totals)
        if update.log_odds > SILENT:
            totals[CAVITY_VARIANCE] += v
            totals[SITE_SHIFT] += abs(update.variance - sites.variances[j])
            combine(sites.means[kept], damping, cavities.means[j], 1 - damping, sites.means[j])
            sites.variances[kept] = damping * update.variance + (1 - damping) * sites.variances[j]
            if kept < j:
                combine(sites.pilots[kept], 1.0, sites.pilots[j], 0.0, sites.pilots[j])
            sites.rows[kept] = i
            kept += 1
    totals[KEPT] = kept
    return kept


@step
def _recall(team: Team, problem: Arrays, count: int, sites: Sites, beliefs: Beliefs) -> int:
    """Give the dropped UEs one more look, now that the interference is gone. Returns the working set's new size."""
    for i in range(team.first, team.last):
        if not beliefs.log_odds[i] > SILENT:
            sites.rows[count] = i
            combine(sites.pilots[count], 1.0, problem.pilots[i], 0.0, problem.pilots[i])
            combine(sites.means[count], 0.0, problem.y[0], 0.0, problem.y[0])
            sites.variances[count] = 0.0
            count += 1
    return count
