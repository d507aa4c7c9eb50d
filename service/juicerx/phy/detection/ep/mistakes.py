"""Alternatives in which the user got something wrong that no check on the input can see. They name it, and no more.

A cell that learns finds such mistakes from several blocks, in `checking`. Once it has, these are not tried.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from juicerx.phy.detection.ep.effort import Effort
from juicerx.phy.detection.ep.hypothesis import Hypothesis
from juicerx.phy.detection.ep.matching import match, signal_subspace
from juicerx.phy.detection.ep.proposal import propose
from juicerx.phy.detection.ep.search import check
from juicerx.phy.model.geometry import Axis, Geometry
from juicerx.phy.model.problem import Problem

_MISTAKE_COST = 20.0  # nats
_MOST_UES = 256  # that are searched for offsets: those that match the block best
_CYCLES = 1.0  # over the pilot, either way
_SAMPLES = 2.0  # of delay

_RAMP = (
    "offsets: the UEs' phases turn along the pilot; set max_frequency_offset with times or sample_rate, "
    "or on an OFDM grid max_delay with frequencies"
)
_DELAY = "offsets: the UEs' pilots arrive late; set max_delay with sample_rate"


def other_layout(problem: Problem, stated: Hypothesis, effort: Effort) -> Hypothesis | None:
    """No shape check sees a conjugated block, nor a transposed one when there are as many antennas as pilot symbols."""
    if problem.model.warning:
        return None
    whitener = problem.model.whitener
    y = whitener.unwhitened(problem.y)
    forms = {"conjugated": y.conj()}
    if len(y) == y.shape[1]:
        forms |= {"transposed": y.T, "conjugate-transposed": y.T.conj()}
    as_given = match(problem.pilots, None, signal_subspace(problem.y, problem.noise))
    for form, block in forms.items():
        other = replace(problem, y=whitener.whitened(block).astype(problem.y.dtype, order="C"))
        warning = f"layout: the block fits the model only when {form}, so nobody is reported"
        likelier = match(problem.pilots, None, signal_subspace(other.y, other.noise)) > as_given
        if likelier and (found := _named(other, effort, warning)) and found.convincing():
            return found
    return None


def unannounced_offsets(problem: Problem, stated: Hypothesis, effort: Effort) -> Hypothesis | None:
    """In a synchronised cell, the UEs' phases turn along the rows, or their pilots are late."""
    length = len(problem.y)
    if problem.timing or problem.model.warning or length < 4 or not len(stated.posterior.rows):
        return None
    ues = min(len(problem.pilots), _MOST_UES)
    if not effort.budget.allows(ues * length**2 * sum(len(one.points) for one in _trial_geometries(length).values())):
        return None
    matches = np.sum(np.abs(problem.pilots.conj() @ problem.y) ** 2, axis=1)
    likely = problem.part(np.sort(np.lexsort((-matches, stated.confidence <= 0.5))[:ues]))
    trials = _trial_geometries(length)
    subspace = signal_subspace(problem.y, problem.noise)
    fits = {warning: match(likely.pilots, geometry, subspace) for warning, geometry in trials.items()}
    warning = max(fits, key=fits.__getitem__)
    if fits[warning] <= match(likely.pilots, None, subspace):
        return None
    model = replace(likely.model, geometry=trials[warning])
    assert model.timing_prior is not None
    return _named(replace(likely, model=model).with_timing(model.timing_prior), effort, warning)


def glance(problem: Problem, effort: Effort, most_load: float = 1.0) -> Hypothesis | None:
    """One short run, at whatever noise level fits. None if it finds too many UEs."""
    short = replace(effort, max_iterations=effort.max_iterations // 2 + 1, search_steps=0)
    proposal = propose(replace(problem, noise=problem.most_noise, noise_known=False), short)
    return check(proposal, short) if problem.load_of(int(np.sum(proposal.confidence > 0.5))) < most_load else None


def _named(problem: Problem, effort: Effort, warning: str) -> Hypothesis | None:
    found = glance(problem, effort) if effort.budget.allows() else None
    return replace(found, cost=_MISTAKE_COST, mistake=warning) if found and len(found.posterior.rows) else None


@cache
def _trial_geometries(length: int) -> dict[str, Geometry]:
    turning = Axis.of("frequency_offset", 2 * np.pi * np.arange(length) / length, -_CYCLES, _CYCLES)
    late = Axis.of("delay", -2 * np.pi * np.fft.fftfreq(length), 0.0, _SAMPLES)
    return {_RAMP: Geometry([turning], sampled=False), _DELAY: Geometry([late], sampled=True)}
