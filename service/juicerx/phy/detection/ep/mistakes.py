"""Alternatives in which the user got something wrong that no check on the input can see. They name it, and no more."""

from dataclasses import replace
from functools import cache

import numpy as np

from juicerx.phy.detection.ep.effort import Effort
from juicerx.phy.detection.ep.hypothesis import Hypothesis
from juicerx.phy.detection.ep.proposal import propose
from juicerx.phy.detection.ep.search import check
from juicerx.phy.estimation.residual import noise_edge
from juicerx.phy.model.geometry import Axis, Geometry
from juicerx.phy.model.problem import Problem

_MISTAKE_COST = 20.0  # nats
_MOST_UES = 256  # that are searched for offsets: those that match the block best
_CYCLES = 1.0  # over the pilot, either way
_SAMPLES = 2.0  # of delay
_SLOPED = 2.0  # see `_slope`. Interference and transmit error pass it in one block of 15, and offsets in 19 of 20.

_RAMP = (
    "offsets: the UEs' phases turn along the pilot; set max_frequency_offset with times or sample_rate, "
    "or on an OFDM grid max_delay with frequencies"
)
_DELAY = "offsets: the UEs' pilots arrive late; set max_delay with sample_rate"


def other_layout(problem: Problem, stated: Hypothesis, effort: Effort) -> Hypothesis | None:
    """No shape check sees a conjugated block, nor a transposed one when there are as many antennas as pilot symbols."""
    whitener = problem.model.whitener
    y = whitener.unwhitened(problem.y)
    forms = {"conjugated": y.conj()}
    if len(y) == y.shape[1]:
        forms |= {"transposed": y.T, "conjugate-transposed": y.T.conj()}
    as_given = _best_match(problem)
    for form, block in forms.items():
        other = replace(problem, y=whitener.whitened(block).astype(problem.y.dtype, order="C"))
        warning = f"layout: the block fits the model only when {form}, so nobody is reported"
        if _best_match(other) > as_given and (found := _glance(other, effort, warning)) and found.convincing():
            return found
    return None


def unannounced_offsets(problem: Problem, stated: Hypothesis, effort: Effort) -> Hypothesis | None:
    """In a synchronised cell, the UEs' phases turn along the rows, or their pilots are late."""
    length = len(problem.y)
    if problem.timing or length < 4 or not len(stated.posterior.rows):
        return None
    slopes = {warning: _slope(stated, geometry) for warning, geometry in _trial_geometries(length).items()}
    warning = max(slopes, key=slopes.__getitem__)
    geometry = _trial_geometries(length)[warning]
    ues = min(len(problem.pilots), _MOST_UES)
    if slopes[warning] < _SLOPED or not effort.budget.allows(ues * len(geometry.points) * length**2):
        return None

    matches = np.sum(np.abs(problem.pilots.conj() @ problem.y) ** 2, axis=1)
    likely = problem.part(np.sort(np.lexsort((-matches, stated.confidence <= 0.5))[:ues]))
    model = replace(likely.model, geometry=geometry)
    assert model.timing_prior is not None
    return _glance(replace(likely, model=model).with_timing(model.timing_prior), effort, warning)


def _glance(problem: Problem, effort: Effort, warning: str) -> Hypothesis | None:
    """One short run, at whatever noise level fits. None unless it finds fewer UEs than pilot symbols, and some."""
    if not effort.budget.allows():
        return None
    short = replace(effort, max_iterations=effort.max_iterations // 2 + 1, search_steps=0)
    proposal = propose(replace(problem, noise=problem.most_noise, noise_known=False), short)
    if not 0 < np.count_nonzero(proposal.confidence > 0.5) < len(problem.y):
        return None
    return replace(check(proposal, short), cost=_MISTAKE_COST, mistake=warning)


def _best_match(problem: Problem) -> float:
    """The largest share of a pilot that lies where the block stands out of the noise: near 1 for an active UE's."""
    left, singular, _ = np.linalg.svd(problem.y, full_matrices=False)
    shares = singular**2 / (singular**2 + problem.noise * noise_edge(*problem.y.shape))
    return float(np.max(np.abs(problem.pilots.conj() @ left) ** 2 @ shares, initial=0))


@cache
def _trial_geometries(length: int) -> dict[str, Geometry]:
    turning = Axis.of("frequency_offset", 2 * np.pi * np.arange(length) / length, -_CYCLES, _CYCLES)
    late = Axis.of("delay", -2 * np.pi * np.fft.fftfreq(length), 0.0, _SAMPLES)
    return {_RAMP: Geometry([turning], sampled=False), _DELAY: Geometry([late], sampled=True)}


def _slope(stated: Hypothesis, geometry: Geometry) -> float:
    """How much of the residual along the active UEs' channels a small offset would explain: about 1 by chance."""
    fit = stated.posterior
    spectra = geometry.spectra(stated.problem.pilots[fit.rows])
    derivatives = geometry.modes(spectra, np.zeros(1), 2)[:, 1]
    echoes = fit.channels.conj() @ fit.residual.T
    explained = np.vecdot(derivatives, echoes).imag ** 2 / (np.vecdot(derivatives, derivatives).real + 1e-30)
    return float(2 * geometry.rows * explained.sum() / (np.vdot(echoes, echoes).real + 1e-30))
