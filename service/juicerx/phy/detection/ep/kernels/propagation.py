"""Expectation propagation: one loop, over either of two kinds of site. `ep/plain.py` states it in NumPy.

An iteration factorises the likelihood under all the sites, and refits every site from its cavity. UEs that are clearly
silent leave the working set, and get another look when the rest have settled. The activity rate is estimated along
the way, and so is the noise variance if it is free.

A kind of site is a module with `new_sites`, `most_factors`, `first_sites`, `stack`, `refit_all` and `recall`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from juicerx.phy.detection.ep.kernels import flat_sites, offset_sites
from juicerx.phy.detection.ep.kernels.beliefs import (
    ACTIVE,
    CAVITY_VARIANCE,
    JUDGED,
    JUMPED,
    KEPT,
    LOOKS,
    MOVE,
    MOVED,
    OTHER_WORK,
    SITE_SHIFT,
    TOTALS,
    UNDECIDED,
    Beliefs,
    Pass,
)
from juicerx.phy.detection.ep.kernels.likelihood import (
    Form,
    Likelihood,
    factorise,
    multiplications,
    new_likelihood,
    solve_residual,
    with_interferers,
)
from juicerx.phy.detection.ep.kernels.sites import CellPrior
from juicerx.phy.kernels.jit import inline, kernel, step
from juicerx.phy.kernels.records import Arrays, Prior
from juicerx.phy.kernels.simd import energy

# Interference from undecided UEs is not white: it crowds the directions where UEs are. Taking it at more than its mean
# power at first, and whenever the whitened residual is too strong, avoids early and overconfident errors.
CAUTION_DECAY = 0.6
RESIDUAL_MARGIN = 0.25

_SHIFT = 0.05  # change in the sites' variances, over the cavities', that keeps the iteration going
# Many antennas make every decision sharp, and in a crowded block the UEs then overshoot all together. So the damping is
# halved from this many dimensions, if there are more active UEs than pilot symbols or no gains to count them by.
_SHARP = 40


class Settings(NamedTuple):
    damping: float  # the weight of each new site
    max_iterations: int
    most_work: float  # multiplications, after which no iteration starts
    least_noise: float  # the noise variance is estimated if it starts above this
    most_interferers: int  # to null along the way
    leeway: float  # scales the caution and the margin above, from 0 to 1
    start: np.ndarray  # (N,), the first sites' variances: positive for UEs guessed to be active. Empty for no guess.


class Outcome(NamedTuple):
    probabilities: np.ndarray  # (N,)
    loadings: np.ndarray  # (N,), 0 for a UE that follows R_i
    noise: float
    iterations: int
    converged: bool
    work: float  # multiplications


class _Progress(NamedTuple):
    iteration: int
    active: float  # the expected number of active UEs
    noise: float
    any_gain: bool  # some UE's is known


def _loop_over(kind: Any) -> Callable[..., Outcome]:
    @kernel
    def propagate(problem: Arrays, prior: Prior, settings: Settings, given: Any) -> Outcome:
        """`given` is what the kind of site needs beside the problem."""
        y, noise = problem.y, problem.noise
        ues = len(problem.pilots)
        beliefs = Beliefs(prior, np.zeros(ues), np.zeros(ues), np.zeros(ues), np.zeros(ues), np.zeros(TOTALS))
        totals = beliefs.totals
        sites = kind.new_sites(problem, given)
        likelihood = new_likelihood(y, kind.most_factors(sites) + settings.most_interferers)

        variances = np.empty(ues)
        active = _first_guess(problem, settings.start, beliefs, variances)
        haze = kind.first_sites(problem, variances, len(settings.start) > 0, sites)
        any_gain = bool(np.count_nonzero(beliefs.gains))

        active_at_recall = -np.inf
        recalled = False
        converged = False
        work = 0.0
        for iteration in range(1, settings.max_iterations + 1):
            form = factorise(kind.stack(y, iteration, sites, likelihood), noise + haze, likelihood)
            form = with_interferers(settings.most_interferers, form, likelihood)
            progress = _Progress(iteration, active, noise, any_gain)
            shared = _begin_pass(problem, prior, settings, progress, form, likelihood)
            totals.fill(0)
            kind.refit_all(problem, shared, form, likelihood, sites, beliefs)
            work += multiplications(form, totals[LOOKS], likelihood) + totals[OTHER_WORK]

            haze *= 1 - shared.damping
            free_noise = settings.least_noise < problem.noise
            settled = _has_settled(totals, active, shared.cell.noise / noise, free_noise, recalled)
            noise = shared.cell.noise
            active = totals[ACTIVE]
            if settled and haze < noise:
                converged = totals[JUDGED] == ues or active < active_at_recall + 0.5  # or the last recall found nobody
                if not converged:
                    kind.recall(problem, sites, beliefs)
                    active_at_recall = active
                    recalled = True
            if converged or work > settings.most_work:
                break
        return Outcome(beliefs.probabilities, beliefs.loadings, noise, iteration, converged, work)

    return propagate


@step
def _first_guess(problem: Arrays, start: np.ndarray, beliefs: Beliefs, variances: np.ndarray) -> float:
    """Set the gains and the first sites' variances, and return how many UEs those have active.

    Without a `start`, the block's energy says how many, and each UE gets its share of it.
    """
    length, dimensions = problem.y.shape
    gains = beliefs.gains
    known = 0
    summed = 0.0
    for i in range(len(gains)):
        gain = 0.0
        for n in range(dimensions):
            gain += problem.variances[i, n]
        gains[i] = gain / (problem.unit * dimensions)
        known += gain > 0
        summed += gains[i]

    active = 0.0
    for i, variance in enumerate(start):
        variances[i] = variance
        active += variance > 0
    if len(start):
        return active

    received = energy(problem.y.reshape(problem.y.size)) / dimensions - length * problem.noise
    typical = max(summed / known if known else received / (0.5 * length), problem.noise)
    active = min(max(received / typical, 0.5), len(gains) / 2)
    for i, gain in enumerate(gains):
        odds = beliefs.prior.tilts[i] * active / (len(gains) - active)
        variances[i] = odds / (1 + odds) * (gain if gain > 0 else typical)
    return active


@inline
def _begin_pass(
    problem: Arrays, prior: Prior, settings: Settings, progress: _Progress, form: Form, found: Likelihood
) -> Pass:
    """Update the noise variance and the activity rate, and decide how cautious this iteration is."""
    y, leeway = problem.y, settings.leeway
    length, dimensions = y.shape
    residual_power = energy(found.whitened.reshape(found.whitened.size)[: form.width * dimensions]) / y.size
    excess = max(residual_power / (1 + leeway * RESIDUAL_MARGIN), 1.0)

    noise = progress.noise
    if settings.least_noise < problem.noise:  # the likelihood's fixed-point rule
        expected = dimensions * solve_residual(form, found)
        factor = energy(found.solved.reshape(y.size)) / expected
        noise = max(noise * factor, settings.least_noise)

    below = max(min(int(progress.active), len(prior.odds) - 2), 0) if progress.active > 0 else 0
    above = min(below + 1, len(prior.odds) - 1)
    odds = prior.odds[below] + (progress.active - below) * (prior.odds[above] - prior.odds[below])
    cell = CellPrior(np.log(odds), 1 / problem.unit, problem.spectrum, noise)

    overshoots = dimensions >= _SHARP and (progress.active > length or not progress.any_gain)
    damping = settings.damping / 2 if overshoots else settings.damping
    return Pass(cell, damping, residual_power, excess, 1 + leeway * CAUTION_DECAY**progress.iteration)


@step
def _has_settled(totals: np.ndarray, active: float, noise_change: float, free_noise: bool, recalled: bool) -> bool:
    """Nothing moves any more, or every UE is decided, or none is left. Among hundreds of UEs, a few always move."""
    steady = totals[MOVED] < max(MOVE * active, 1.0) and totals[SITE_SHIFT] < _SHIFT * totals[CAVITY_VARIANCE]
    steady = steady and abs(noise_change - 1) < MOVE
    decided = not (totals[UNDECIDED] or free_noise or (recalled and totals[JUMPED]))
    return steady or decided or not totals[KEPT]


propagate_flat = _loop_over(flat_sites)
propagate_with_offsets = _loop_over(offset_sites)
