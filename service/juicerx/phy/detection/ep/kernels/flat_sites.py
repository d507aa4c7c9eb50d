"""The sites of UEs whose signatures are known: CN(m_i, gamma_i I), which is one factor sqrt(gamma_i) phi_i each.

With a_i = phi_i^H C^-1 phi_i, a UE's cavity is

    r_i = m_i + phi_i^H C^-1 E / a_i,        v_i = 1 / a_i - gamma_i.
"""

import math
from typing import NamedTuple

import numpy as np

from juicerx.phy.detection.ep.kernels.beliefs import LOOKS, Beliefs, Pass, cautious, note_belief, note_site, prior_of_ue
from juicerx.phy.detection.ep.kernels.likelihood import Form, Likelihood, set_residual, whiten_rows, widest
from juicerx.phy.detection.ep.kernels.sites import SILENT, Scratch, refit
from juicerx.phy.kernels.jit import inline, step
from juicerx.phy.kernels.linalg import CONJUGATE, matmul
from juicerx.phy.kernels.records import Arrays
from juicerx.phy.kernels.simd import combine, energy

_WORKING = 0  # of `counts`: the UEs in the working set
_WITH_A_SITE = 1  # and the first of those, who have not just been recalled


class Sites(NamedTuple):
    """The UEs that are in the working set come first in each array."""

    counts: np.ndarray
    rows: np.ndarray  # (N,), of the model
    pilots: np.ndarray  # (N, L)
    means: np.ndarray  # (N, D), m
    variances: np.ndarray  # (N,), gamma
    whitened: np.ndarray  # (N, widest), the pilots
    cavities: np.ndarray  # (N, D), r
    scratch: Scratch


@inline
def new_sites(problem: Arrays, _: None) -> Sites:
    y, ues = problem.y, len(problem.pilots)
    length, dimensions = y.shape
    reals = np.empty((3, dimensions))
    return Sites(
        np.full(2, ues),
        np.arange(ues),
        problem.pilots.copy(),
        np.zeros((ues, dimensions), y.dtype),
        np.empty(ues),
        np.empty((ues, widest(length)), y.dtype),
        np.empty((ues, dimensions), y.dtype),
        Scratch(np.empty((1, dimensions), y.dtype), reals[0], reals[1], reals[2]),
    )


@step
def most_factors(sites: Sites) -> int:
    return len(sites.rows)


@step
def first_sites(problem: Arrays, variances: np.ndarray, guessed: bool, sites: Sites) -> float:
    """Returns the power that no site accounts for."""
    for i, variance in enumerate(variances):
        sites.variances[i] = variance
    return 0.0


@step
def stack(y: np.ndarray, iteration: int, sites: Sites, found: Likelihood) -> int:
    """Set the likelihood's residual and factors, and return how many there are of those."""
    count = sites.counts[_WITH_A_SITE]
    set_residual(y, sites.pilots[: count if iteration > 1 else 0], sites.means, found)
    for j in range(count):
        combine(found.factors[j], math.sqrt(sites.variances[j]), sites.pilots[j], 0.0, sites.pilots[j])
    return count


@step
def refit_all(problem: Arrays, shared: Pass, form: Form, found: Likelihood, sites: Sites, beliefs: Beliefs) -> None:
    """Refit and damp each site, and close up the working set over the silent UEs."""
    count, damping = sites.counts[_WORKING], shared.damping
    whiten_rows(sites.whitened, sites.pilots[:count], form, found)
    matmul(sites.cavities[:count], sites.whitened[:count, : form.width], found.whitened, CONJUGATE)
    beliefs.totals[LOOKS] += count
    kept = 0
    for j in range(count):
        i = sites.rows[j]
        inverse = 1 / max(energy(sites.whitened[j][: form.width]), 1e-20)
        combine(sites.cavities[j], inverse, sites.cavities[j], 1.0, sites.means[j])
        v = cautious(max(inverse - sites.variances[j], form.noise), shared)
        update = refit(sites.cavities[j : j + 1], v, prior_of_ue(i, problem, beliefs), shared.cell, sites.scratch)
        note_belief(i, update, beliefs)
        if update.log_odds > SILENT:
            note_site(update, v, sites.variances[j], beliefs.totals)
            combine(sites.means[kept], damping, sites.cavities[j], 1 - damping, sites.means[j])
            sites.variances[kept] = damping * update.variance + (1 - damping) * sites.variances[j]
            if kept < j:
                combine(sites.pilots[kept], 1.0, sites.pilots[j], 0.0, sites.pilots[j])
            sites.rows[kept] = i
            kept += 1
    sites.counts.fill(kept)


@step
def recall(problem: Arrays, sites: Sites, beliefs: Beliefs) -> None:
    """Bring the dropped UEs back, with empty sites."""
    count = sites.counts[_WORKING]
    for i, log_odds in enumerate(beliefs.log_odds):
        if not log_odds > SILENT:
            sites.rows[count] = i
            combine(sites.pilots[count], 1.0, problem.pilots[i], 0.0, problem.pilots[i])
            combine(sites.means[count], 0.0, problem.y[0], 0.0, problem.y[0])
            sites.variances[count] = 0.0
            count += 1
    sites.counts[_WORKING] = count
