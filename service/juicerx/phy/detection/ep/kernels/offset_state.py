"""What the sites of UEs with offsets consist of, and the small steps that all parts of their refit share."""

from typing import NamedTuple

import numpy as np

from juicerx.phy.detection.ep.kernels.beliefs import (
    Beliefs,
    Pass,
    cautious,
    note_belief,
    prior_of_ue,
)
from juicerx.phy.detection.ep.kernels.leave_out import Seen, View, new_view, precision
from juicerx.phy.detection.ep.kernels.likelihood import Form, Likelihood
from juicerx.phy.detection.ep.kernels.offset_search import (
    POINT_VARIANCE,
    Scoring,
)
from juicerx.phy.detection.ep.kernels.row_sites import RowScratch, new_row_scratch
from juicerx.phy.detection.ep.kernels.sites import SILENT, Update
from juicerx.phy.kernels.jit import fused_step, inline
from juicerx.phy.kernels.records import Arrays, KernelGeometry
from juicerx.phy.kernels.signatures import Matcher, new_matcher
from juicerx.phy.kernels.simd import combine

WITH_A_SITE = -2.0  # log-odds from which a UE on long pilots has one
ROW_MODES_ADD = 2.0  # nats: the most that weak row modes are expected to add to a doubtful UE's flat score


class Search(NamedTuple):
    """What the sites need beside the problem. The last four start as the cell has them, and are updated in place."""

    geometry: KernelGeometry
    screened: bool  # the pilots are long, so only plausible UEs need a site. See `screening`.
    spectra: np.ndarray  # (N, L)
    settled: np.ndarray  # (N,)
    weights: np.ndarray  # (N, Q), of the row modes of a UE whose offset is certain
    pilots: np.ndarray  # (N, L), as they arrive at the offsets
    offsets: np.ndarray  # (N, axes)
    uncertainties: np.ndarray  # (N, axes), their variances
    penalties: np.ndarray  # (N,)


class Screen(NamedTuple):
    matcher: Matcher
    ues: np.ndarray  # (N,), those that are being screened
    log_odds: np.ndarray  # (N,), of each of those, roughly
    energies: np.ndarray  # (late points, early points), of one UE
    matched: np.ndarray  # (1, D), at one point


class Work(NamedTuple):
    sight: View  # numba reserves the name `view`
    rows: RowScratch
    screen: Screen
    signatures: np.ndarray  # (the larger of G and Q, L)
    spectra: np.ndarray  # as many, before their transform
    points: np.ndarray  # (G,), those of one UE's grid that are being looked at
    steps: np.ndarray  # (axes,)
    channel: np.ndarray  # (2, D)
    means: np.ndarray  # (N Q, D), of all sites, end to end


class Sites(NamedTuple):
    search: Search
    kept: np.ndarray  # (N,), the UE is in the working set
    scores: np.ndarray  # (N, G), of each point when it was last looked at; infinite if it must be looked at again
    counts: np.ndarray  # (N,), how many row modes its site has
    modes: np.ndarray  # (N, Q, L)
    covariances: np.ndarray  # (N, Q, Q)
    means: np.ndarray  # (N, Q, D)
    work: Work


class Block(NamedTuple):
    """As one UE sees it."""

    form: Form
    likelihood: Likelihood
    seen: Seen


@inline
def new_sites(problem: Arrays, search: Search) -> Sites:
    y = problem.y
    length, dimensions = y.shape
    ues, most_modes = search.weights.shape
    points = len(search.geometry.points)
    room = max(points, most_modes)
    work = Work(
        new_view(room, most_modes, y),
        new_row_scratch(most_modes, y),
        _new_screen(ues, y, search.geometry),
        np.empty((room, length), y.dtype),
        np.empty((room, search.spectra.shape[1]), y.dtype),
        np.empty(points, np.int64),
        np.empty(search.offsets.shape[1]),
        np.empty((2, dimensions), y.dtype),
        np.empty((ues * most_modes, dimensions), y.dtype),
    )
    return Sites(
        search,
        np.ones(ues, np.bool_),
        np.full((ues, points), np.inf, np.float32),
        np.zeros(ues, np.int64),
        np.empty((ues, most_modes, length), y.dtype),
        np.zeros((ues, most_modes, most_modes), np.complex128),
        np.zeros((ues, most_modes, dimensions), y.dtype),
        work,
    )


@inline
def _new_screen(ues: int, y: np.ndarray, geometry: KernelGeometry) -> Screen:
    return Screen(
        new_matcher(y.shape[1], geometry),
        np.empty(ues, np.int64),
        np.empty(ues),
        np.empty((len(geometry.late_ramps), len(geometry.early_ramps))),
        np.empty((1, y.shape[1]), y.dtype),
    )


@fused_step
def floor_of(search: Search) -> float:
    """The log-odds below which a UE has no site."""
    return WITH_A_SITE if search.screened else SILENT


@fused_step
def scoring_of(i: int, problem: Arrays, shared: Pass, sites: Sites, beliefs: Beliefs) -> Scoring:
    choices = 1 if sites.search.settled[i] else sites.scores.shape[1]
    least = floor_of(sites.search) - ROW_MODES_ADD - shared.cell.log_odds + np.log(choices)
    return Scoring(prior_of_ue(i, problem, beliefs), shared, least, sites.work.channel[1:])


@fused_step
def drop(i: int, log_odds: float, sites: Sites, beliefs: Beliefs) -> None:
    note_belief(i, Update(log_odds, 0.0, 0.0), beliefs)
    sites.kept[i] = False
    sites.counts[i] = 0
    sites.covariances[i, 0, 0] = 0


@fused_step
def place_on(i: int, point: int, search: Search) -> None:
    for axis, offset in enumerate(search.geometry.points[point]):
        search.offsets[i, axis] = offset
        search.uncertainties[i, axis] = POINT_VARIANCE


@fused_step
def set_cavity(first: int, count: int, shared: Pass, seen: Seen, work: Work) -> float:
    """Set J and z, with the caution applied, from some rows of the view. Returns the first one's cavity variance."""
    own = max(precision(first, first, seen, work.sight).real, 1e-20)
    v = cautious(1 / own, shared)
    share = 1 / (v * own)
    for q in range(count):
        combine(work.rows.matched[q], share, work.sight.matched[first + q], 0.0, work.sight.matched[first + q])
        for p in range(q + 1 if q else 0):
            entry = share * precision(first + q, first + p, seen, work.sight)
            work.rows.precisions[p, q] = entry.conjugate()
            work.rows.precisions[q, p] = entry
    work.rows.precisions[0, 0] = 1 / v
    return v
