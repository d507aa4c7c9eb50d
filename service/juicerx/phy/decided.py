"""Decided blocks, from samples to answer in one compiled call, and several at once.

Most blocks of most cells are *decided*: propagation leaves no UE in doubt, and what the estimate leaves is noise. Every
later step of `pipeline` would pass such a block unchanged, at a third of its cost in Python. So the same kernels run
here back to back. Any other block goes on through the pipeline, from the propagation that has been done.

Linking them takes as long as compiling them, so until `warmup` has done that, every block takes the pipeline.
"""

import math
from typing import NamedTuple

import numpy as np

from juicerx.phy.detection import ep
from juicerx.phy.detection.ep.hypothesis import MANY
from juicerx.phy.detection.ep.kernels.propagation import Outcome, Settings, propagate_flat
from juicerx.phy.detection.ep.proposal import settings_for
from juicerx.phy.detection.result import POSSIBLE
from juicerx.phy.diagnosis.antennas import is_even, looks_healthy
from juicerx.phy.diagnosis.fit import doubt_of, doubted, is_unremarkable
from juicerx.phy.estimation.channels import in_users_units
from juicerx.phy.estimation.mmse import DIRECT_MODES
from juicerx.phy.estimation.residual import copies, misfit_of, whiteness
from juicerx.phy.kernels.despreading import despread
from juicerx.phy.kernels.jit import all_cached, inline, whole_kernel
from juicerx.phy.kernels.posterior import solve_directly, system_of
from juicerx.phy.kernels.records import Arrays, Prior
from juicerx.phy.kernels.simd import energy
from juicerx.phy.learning.snapshots import Observation, trusted
from juicerx.phy.model.cell import Model
from juicerx.phy.model.problem import SINGLE_RANGE, Problem
from juicerx.phy.options import Options
from juicerx.phy.reception import Reception

_SKIPPED, _PROPOSED, _ANSWERED = range(3)  # how far a block got


class Attempt(NamedTuple):
    """On one block. All are None if the cell or the block is not of the kind that is tried here."""

    outcome: Outcome | None = None
    reception: Reception | None = None  # None unless the block is decided
    observation: Observation | None = None
    mode_errors: np.ndarray | None = None  # of its channels, as in a `Fit`


class _Cell(NamedTuple):
    problem: Arrays  # whose block is a placeholder
    prior: Prior
    settings: Settings
    ids: np.ndarray
    norms: np.ndarray
    load_per_ue: float
    min_confidence: float
    learn: bool


class _Answers(NamedTuple):
    """For T blocks of at most K active UEs. Of the last axis but one, only the first entries are set."""

    counts: np.ndarray  # (T, 5): how far it got, iterations, whether they converged, active UEs, and snapshots
    reals: np.ndarray  # (T, 2): work and misfit
    beliefs: np.ndarray  # (T, 2, N): probabilities and loadings
    ids: np.ndarray  # (T, 2, K): of the active UEs, and of the snapshots
    channels: np.ndarray  # (T, 2, K, M): estimates, and snapshots
    numbers: np.ndarray  # (T, 4, K): confidences and error variances, and the snapshots' noise and weights
    mode_errors: np.ndarray  # (T, K, M)


def attempts(model: Model, options: Options, blocks: np.ndarray) -> list[Attempt]:
    """`blocks` are (T, L, M), contiguous and complex128."""
    known = model.derived.get(__name__)
    if not known or known[0] is not options:
        if not (getattr(_solve, "overloads", None) or all_cached()):
            return [Attempt()] * len(blocks)
        known = model.derived[__name__] = options, _cell_of(model, options)
    if (cell := known[1]) is None:
        return [Attempt()] * len(blocks)
    found = _solve(cell, blocks if blocks.flags.writeable else blocks.copy())  # or it would be compiled twice
    return [_attempt(found, number, cell) for number in range(len(blocks))]


def compile_for(model: Model, options: Options, y: np.ndarray) -> None:
    if cell := _cell_of(model, options):
        _solve(cell, y[None])


def _cell_of(model: Model, options: Options) -> _Cell | None:
    """None unless it is synchronised, knows its white noise and every covariance, and wants the default answer."""
    whitener = model.whitener
    unusual = model.geometry, model.pilot_groups, model.warning, whitener.forward, whitener.offset
    plain = all(part is None for part in unusual)
    usual = (options.detector, options.estimator) == ("ep", "mmse") and not (options.responses or options.scores)
    if not (plain and usual and len(model.ids)) or model.lacks_covariances or options.min_confidence < POSSIBLE:
        return None
    problem = Problem.of(
        model, np.zeros((model.pilot_length, model.antennas)), options.noise_level, options.activity_rate
    )
    if not (problem.noise_known and problem.single):
        return None
    return _Cell(
        problem=problem.arrays(),
        prior=problem.prior,
        settings=settings_for(problem, ep.effort_of(problem, options.hyperparameters.get("ep", {}))),
        ids=model.ids,
        norms=model.norms,
        load_per_ue=problem.load_of(1),
        min_confidence=options.min_confidence,
        learn=options.learn,
    )


def _attempt(found: _Answers, number: int, cell: _Cell) -> Attempt:
    stage, iterations, converged, active, seen = found.counts[number].tolist()
    if stage == _SKIPPED:
        return Attempt()
    work, misfit = found.reals[number].tolist()
    beliefs, ids, channels, numbers, mode_errors = (array[number] for array in found[2:])
    outcome = Outcome(beliefs[0], beliefs[1], 1.0, iterations, bool(converged), work)
    if stage == _PROPOSED:
        return Attempt(outcome)
    reception = Reception(
        channels=channels[0, :active],
        error_variance=numbers[1, :active],
        active=ids[0, :active],
        confidence=numbers[0, :active],
        noise_variance=cell.problem.unit,
        iterations=iterations,
        converged=True,
        misfit=misfit,
        warnings=[],
    )
    if not seen:
        return Attempt(outcome, reception, None, mode_errors[:active])
    snapshots = ids[1, :seen], channels[1, :seen], numbers[2, :seen], numbers[3, :seen], np.empty((seen, 0))
    observation = Observation(*(column.copy() for column in snapshots))  # they are kept for long
    return Attempt(outcome, reception, observation, mode_errors[:active])


@whole_kernel
def _solve(cell: _Cell, blocks: np.ndarray) -> _Answers:
    count, length, antennas = blocks.shape
    given, most = cell.problem, int(MANY * length)
    found = _Answers(
        np.zeros((count, 5), np.int64),
        np.zeros((count, 2)),
        np.empty((count, 2, len(cell.ids))),
        np.empty((count, 2, most), np.int64),
        np.empty((count, 2, most, antennas), np.complex128),
        np.empty((count, 4, most)),
        np.empty((count, most, antennas)),
    )
    for number in range(count):
        y = blocks[number]
        if not (0 < energy(y.reshape(y.size)) < SINGLE_RANGE * given.unit * antennas and looks_healthy(y)):
            continue
        whitened = np.empty(y.shape, given.y.dtype)
        scale = 1 / math.sqrt(given.unit)
        for n in range(length):
            for m in range(antennas):
                whitened[n, m] = y[n, m] * scale
        problem = Arrays(whitened, *given[1:])
        outcome = propagate_flat(problem, cell.prior, cell.settings, None)
        for i, probability in enumerate(outcome.probabilities):
            found.beliefs[number, 0, i] = probability
            found.beliefs[number, 1, i] = outcome.loadings[i]
        found.reals[number, 0] = outcome.work
        found.counts[number, 1] = outcome.iterations
        found.counts[number, 2] = outcome.converged
        answered = outcome.converged and _answer(problem, outcome, cell, found, number)
        found.counts[number, 0] = _ANSWERED if answered else _PROPOSED
    return found


@inline
def _answer(problem: Arrays, outcome: Outcome, cell: _Cell, found: _Answers, number: int) -> bool:
    """Returns whether the block is decided."""
    rows = np.empty(found.ids.shape[2], np.int64)
    confidence = np.empty(len(rows))
    active = 0
    for i, probability in enumerate(outcome.probabilities):
        if not probability <= POSSIBLE:
            if not probability > 1 - POSSIBLE or outcome.loadings[i] > 0 or active == len(rows):
                return False
            rows[active] = i
            confidence[active] = probability
            active += 1
    rows, confidence = rows[:active], confidence[:active]
    system = system_of(problem, rows, 1.0)
    if system.edges[-1] > DIRECT_MODES:
        return False
    fit, _ = solve_directly(system)
    left = whiteness(fit)
    if not (left.is_noise and not left.near_far and is_unremarkable(fit) and is_even(fit.residual)):
        return False

    doubt = doubt_of(left, active * cell.load_per_ue, copies(fit.channels), 0.0)
    channels, errors = in_users_units(fit.channels, fit.error_variance, math.sqrt(problem.unit), cell.norms, rows)
    scales = np.empty(active)
    for k, row in enumerate(rows):
        found.numbers[number, 0, k] = doubted(confidence[k], doubt)
        if not found.numbers[number, 0, k] > cell.min_confidence:
            return False
        found.numbers[number, 1, k] = errors[k]
        found.ids[number, 0, k] = cell.ids[row]
        for m, entry in enumerate(channels[k]):
            found.channels[number, 0, k, m] = entry
            found.mode_errors[number, k, m] = fit.mode_errors[k, m]
        scales[k] = math.sqrt(problem.unit) / cell.norms[row]
    found.counts[number, 3] = active
    found.reals[number, 1] = misfit_of(fit)

    if cell.learn and active:
        seen = trusted(despread(problem.y, system.pilots, np.zeros(active)), confidence, scales)
        for k, place in enumerate(seen.ues):
            found.ids[number, 1, k] = cell.ids[rows[place]]
            found.numbers[number, 2, k] = seen.noise[k]
            found.numbers[number, 3, k] = seen.weights[k]
            for m, entry in enumerate(seen.snapshots[k]):
                found.channels[number, 1, k, m] = entry
        found.counts[number, 4] = len(seen.ues)
    return True
