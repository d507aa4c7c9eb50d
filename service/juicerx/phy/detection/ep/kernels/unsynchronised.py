"""Expectation propagation for UEs with delays, frequency offsets and delay spread. See `model/geometry.py`.

It is the loop of `propagation`, with one site per UE that spans the UE's row modes at its present offset. In each
iteration the UE's whole site is left out, its offset is searched and refined unless the cell knows it, and the site is
refitted there. The log-odds use the mean likelihood over the offsets, which pays for the search. Hopeless points of a
UE's grid drop out as hopeless UEs do.
"""

from typing import NamedTuple

import numpy as np

from juicerx.phy.detection.ep.kernels import offset_search, signatures
from juicerx.phy.detection.ep.kernels.cavities import Cavities, new_cavities, whiten_residual
from juicerx.phy.detection.ep.kernels.leave_out import (
    LeftOut,
    Site,
    View,
    leave_out,
    look,
    new_left_out,
    new_view,
    precision,
)
from juicerx.phy.detection.ep.kernels.offset_search import Inflation, Peak, Scoring, inflated
from juicerx.phy.detection.ep.kernels.propagation import (
    ACTIVE,
    CAVITY_VARIANCE,
    KEPT,
    MOVED,
    SITE_SHIFT,
    TOTALS,
    UNDECIDED,
    Beliefs,
    Outcome,
    Pass,
    Progress,
    Settings,
    begin_pass,
    expected_activity,
    has_settled,
    note_belief,
)
from juicerx.phy.detection.ep.kernels.row_sites import RowScratch, new_row_scratch, refit_modes
from juicerx.phy.detection.ep.kernels.sites import SILENT, CellPrior, UePrior, Update
from juicerx.phy.kernels.jit import fused_step, kernel, step
from juicerx.phy.kernels.linalg import ADD, CONJUGATE, LOWER, SET, matmul, project, vecmat
from juicerx.phy.kernels.records import GRID_STEP, SHARED, Arrays, KernelGeometry, RowModes
from juicerx.phy.kernels.simd import combine, energy

_PLAUSIBLE = -5.0  # log-odds from which a UE gets its weak row modes, and its offset is refined
_WEAK_ROW_MODE = 0.02  # its power over the noise, below which a higher mode is left out of a site
_INTERPOLATION_ERROR = (GRID_STEP / 6) ** 2  # the variance of an offset that a parabola has found
_STEP_ERROR = 0.1  # of a Gauss-Newton step's square, which is added to the variance of where it lands
_OUTSIDE_SHARE = 0.1  # of a cavity that counts toward the offset whatever R says, in case the UE has moved
_RESTLESS_OFFSET = 1.0  # a step's square over the offset's variance, above which the iteration goes on
_HOPELESS = SILENT - 2.0  # log-odds of a flat channel, from which weak row modes could not save a UE


class Search(NamedTuple):
    geometry: KernelGeometry
    spectra: np.ndarray  # (N, L)
    settled: np.ndarray  # (N,)
    prior_weights: np.ndarray  # (N, Q)


class _Sites(NamedTuple):
    """Beside `RowModes`."""

    kept: np.ndarray  # (N,), the UE is in the working set
    scores: np.ndarray  # (N, G), of each point when it was last looked at; infinite if it must be looked at again
    counts: np.ndarray  # (N,), how many row modes its site has
    covariances: np.ndarray  # (N, Q, Q)
    means: np.ndarray  # (N, Q, D)


class _Work(NamedTuple):
    block: LeftOut
    seen: View
    rows: RowScratch
    signatures: np.ndarray  # (2, the larger of G and Q, L)
    points: np.ndarray  # (G,), those of one UE's grid that are being looked at
    steps: np.ndarray  # (axes,)
    channel: np.ndarray  # (2, D)


@kernel
def propagate(problem: Arrays, mismatch: np.ndarray, settings: Settings, search: Search, found: RowModes) -> Outcome:
    """`found` holds the UEs' row modes at their first offsets, and is updated in place."""
    y, noise = problem.y, problem.noise
    total, most_modes, length = found.modes.shape
    dimensions = y.shape[1]
    beliefs = Beliefs(np.zeros(total), mismatch, np.zeros(total), np.zeros(total), np.zeros(total))
    sites = _Sites(
        np.ones(total, np.bool_),
        np.full((total, len(search.geometry.points)), np.inf, np.float32),
        np.zeros(total, np.int64),
        np.zeros((total, most_modes, most_modes), np.complex128),
        np.zeros((total, most_modes, dimensions), y.dtype),
    )
    sums = new_cavities(0, y)
    stacks = np.empty((2, total * most_modes, length), y.dtype)
    stacked_means = np.empty((total * most_modes, dimensions), y.dtype)
    room = max(len(search.geometry.points), most_modes)
    work = _Work(
        new_left_out(sums.covariance, sums.whitened_residual, most_modes),
        new_view(room, most_modes, y),
        new_row_scratch(most_modes, y),
        np.empty((2, room, length), y.dtype),
        np.empty(len(search.geometry.points), np.int64),
        np.empty(found.offsets.shape[1]),
        np.empty((2, dimensions), y.dtype),
    )
    totals = np.zeros(TOTALS)

    # Nobody's signature is known at first, so the UEs' interference starts as white `haze`, which fades as sites form.
    active = expected_activity(problem, beliefs.gains).active
    haze = max(energy(y.reshape(y.size)) / y.size - noise, 0.0)
    if len(settings.start):
        haze = 0.0
        active = _guessed_sites(settings.start, found, sites)
    nobody_dropped = True
    recalled = False
    converged = False
    for iteration in range(1, settings.max_iterations + 1):
        _sum_sites(found, sites, stacks, stacked_means, sums)
        whiten_residual(y, noise + haze, sums)
        shared = begin_pass(problem, settings, Progress(iteration, active, noise), beliefs.gains, sums)
        totals.fill(0)
        for i in range(total):
            if sites.kept[i]:
                _refit_ue(i, problem, shared, search, found, sites, beliefs, work, totals)
        haze *= 1 - shared.damping
        last_noise = noise
        noise = shared.noise
        if haze < noise and has_settled(
            totals, active, noise / last_noise, settings.least_noise < problem.noise, recalled
        ):
            if recalled or nobody_dropped:
                converged = True
                break
            sites.kept.fill(True)
            sites.scores.fill(np.inf)
            recalled = True
        active = totals[ACTIVE]
        nobody_dropped = totals[KEPT] == total

    for i in range(total):  # the exact check needs all row modes
        if not search.settled[i]:
            signatures.at_offset(
                found.modes[i], search.spectra[i], found.offsets[i], search.geometry, work.signatures[1]
            )
            _choose_modes(i, 0.0, search, found, work)
    return Outcome(beliefs.probabilities, beliefs.loadings, noise, iteration, converged)


@step
def _guessed_sites(start: np.ndarray, found: RowModes, sites: _Sites) -> float:
    active = 0.0
    for i, variance in enumerate(start):
        if variance > 0:
            active += 1
            sites.counts[i] = found.weights.shape[1]
            for q in range(sites.counts[i]):
                sites.covariances[i, q, q] = variance * found.weights[i, q]
    return active


@step
def _sum_sites(found: RowModes, sites: _Sites, stacks: np.ndarray, means: np.ndarray, out: Cavities) -> None:
    """As `cavities.sum_sites`, with each row mode as a row of its own."""
    modes, scaled = stacks[0], stacks[1]
    used = 0
    for i, count in enumerate(sites.counts):
        for q in range(count):
            combine(modes[used], 1.0, found.modes[i, q], 0.0, found.modes[i, q])
            combine(means[used], 1.0, sites.means[i, q], 0.0, sites.means[i, q])
            combine(scaled[used], sites.covariances[i, q, q].real, modes[used], 0.0, modes[used])
            for p in range(count):
                if p != q:
                    factor = modes.dtype.type(sites.covariances[i, p, q])
                    for n in range(modes.shape[1]):
                        scaled[used, n] += factor * found.modes[i, p, n]
            used += 1
    matmul(out.covariance, modes[:used].T, scaled, CONJUGATE | LOWER)
    matmul(out.residual, modes[:used].T, means, SET)


@fused_step
def _refit_ue(
    i: int,
    problem: Arrays,
    shared: Pass,
    search: Search,
    found: RowModes,
    sites: _Sites,
    beliefs: Beliefs,
    work: _Work,
    totals: np.ndarray,
) -> None:
    slot = problem.slots[i]
    ue = UePrior(problem.variances[i], problem.bases[slot], slot == SHARED, beliefs.gains[i], beliefs.mismatch[i])
    inflation = Inflation(shared.noise, shared.excess, shared.caution)
    old = sites.counts[i]
    scoring = Scoring(ue, shared.prior, inflation, old, work.channel[1:])
    site = Site(found.modes[i, :old], sites.covariances[i], sites.means[i, :old])
    leave_out(site, work.block)

    # The likelihood of a flat channel at the best offset decides how much more work the UE gets.
    peak = _look_at_offsets(i, scoring, search, found, sites, work)
    rough = shared.prior.log_odds + peak.log_ratio - found.penalties[i]
    point = work.points[peak.row]
    if rough < _PLAUSIBLE and not search.settled[i]:
        _jump(i, point, search.geometry, found, sites)
    if rough < _HOPELESS:
        _drop(i, rough, sites, beliefs, totals)
        return

    if rough < _PLAUSIBLE:  # a weak site, at the point itself
        count = 1
        work.rows.weights[0] = search.prior_weights[i, 0]
        if not search.settled[i]:
            combine(found.modes[i, 0], 1.0, work.signatures[0, peak.row], 0.0, work.signatures[0, peak.row])
        v = _cavity(peak.row, count, scoring, work)
    else:
        own = precision(peak.row, peak.row, old, work.block, work.seen).real
        gain = max(ue.gain, energy(work.seen.matched[peak.row]) / own**2 / len(ue.variances))
        restless = not search.settled[i] and _move(i, point, scoring, search, found, sites, work)
        totals[MOVED] += restless and rough > 0
        totals[UNDECIDED] += restless and rough > 0
        count = _choose_modes(i, gain / shared.noise, search, found, work)
        modes = found.modes[i, :count]
        if not search.settled[i]:
            signatures.at_offset(modes, search.spectra[i], found.offsets[i], search.geometry, work.signatures[1])
        look(modes, old, work.block, work.seen)
        v = _cavity(0, count, scoring, work)

    cell = shared.prior
    searched = CellPrior(cell.log_odds - found.penalties[i], cell.scale, cell.spectrum, cell.noise, cell.most_loading)
    update = refit_modes(count, ue, searched, work.rows)
    if not update.log_odds > SILENT:
        _drop(i, update.log_odds, sites, beliefs, totals)
        return
    note_belief(i, update, beliefs, totals)
    totals[KEPT] += 1
    totals[CAVITY_VARIANCE] += v
    totals[SITE_SHIFT] += abs(update.variance - sites.covariances[i, 0, 0].real)
    _damp(i, count, shared.damping, sites, work.rows)


@fused_step
def _drop(i: int, log_odds: float, sites: _Sites, beliefs: Beliefs, totals: np.ndarray) -> None:
    note_belief(i, Update(log_odds, 0.0, 0.0), beliefs, totals)
    sites.kept[i] = False
    sites.counts[i] = 0
    sites.covariances[i, 0, 0] = 0


@fused_step
def _look_at_offsets(i: int, scoring: Scoring, search: Search, found: RowModes, sites: _Sites, work: _Work) -> Peak:
    """Score the UE's known offset, or the points that are left of its grid, and set its penalty."""
    scores = sites.scores[i]
    choices = 1 if search.settled[i] else len(scores)
    log_odds = scoring.cell.log_odds - np.log(choices)  # of one point
    if search.settled[i]:
        work.points[0] = 0
        points, pilots = work.points[:1], found.modes[i, :1]
    else:
        points = work.points[: _hopeful_points(scores, _HOPELESS - log_odds, work.points)]
        pilots = work.signatures[0][: len(points)]
        signatures.on_grid(pilots, search.spectra[i], points, search.geometry, work.signatures[1])
    look(pilots, scoring.site_modes, work.block, work.seen)
    peak = offset_search.score_points(scores, points, _HOPELESS - log_odds, scoring, work.block, work.seen)
    found.penalties[i] = np.log(choices / peak.total)
    return peak


@step
def _hopeful_points(scores: np.ndarray, least: float, points: np.ndarray) -> int:
    highest = scores[0]
    for score in scores:
        highest = max(highest, score)
    count = 0
    for point, score in enumerate(scores):
        points[count] = point
        count += not score < min(least, highest)
    return count


@fused_step
def _move(i: int, point: int, scoring: Scoring, search: Search, found: RowModes, sites: _Sites, work: _Work) -> bool:
    """Toward the peak at this point of the grid. Returns whether that was far."""
    has_derivatives = scoring.site_modes > len(work.steps)
    if has_derivatives and offset_search.is_near(found.offsets[i], search.geometry.points[point]):
        return _refine(i, scoring, search.geometry, found, sites, work)
    _jump(i, point, search.geometry, found, sites)
    return True


@fused_step
def _jump(i: int, point: int, geometry: KernelGeometry, found: RowModes, sites: _Sites) -> None:
    """To the peak at this point. If that is far, the site's mean belongs to the old signature and is forgotten."""
    if sites.counts[i] and not offset_search.is_near(found.offsets[i], geometry.points[point]):
        sites.means[i].fill(0)
    offset_search.interpolate(found.offsets[i], sites.scores[i], point, geometry)
    found.uncertainties[i].fill(_INTERPOLATION_ERROR)


@fused_step
def _refine(i: int, scoring: Scoring, geometry: KernelGeometry, found: RowModes, sites: _Sites, work: _Work) -> bool:
    """Take a Gauss-Newton step from the present offset. Returns whether it was a long one."""
    axes = len(work.steps)
    look(found.modes[i, : 1 + axes], scoring.site_modes, work.block, work.seen)
    v = _cavity(0, 1 + axes, scoring, work)
    _wiener(work.channel[:1], work.rows.matched[:1], v, scoring)
    offset_search.newton_step(
        work.steps, found.uncertainties[i], work.channel[0], work.rows.precisions, work.rows.matched
    )
    restless = False
    for axis in range(axes):
        target = min(max(found.offsets[i, axis] + work.steps[axis], geometry.limits[axis, 0]), geometry.limits[axis, 1])
        taken = target - found.offsets[i, axis]
        found.offsets[i, axis] = target
        restless = restless or taken**2 > _RESTLESS_OFFSET * found.uncertainties[i, axis]
        found.uncertainties[i, axis] += _STEP_ERROR * taken**2
        for m in range(sites.means.shape[2]):  # mode 0 now holds what the derivative mode did
            sites.means[i, 1 + axis, m] -= 1j * taken * sites.means[i, 0, m]
    return restless


@fused_step
def _wiener(out: np.ndarray, matched: np.ndarray, v: float, scoring: Scoring) -> None:
    """An estimate of mode 0's channel. Without a covariance, or outside it, a share of the cavity is kept as it is."""
    ue, modes = scoring.ue, scoring.modes
    kept = 1.0 if ue.shared else _OUTSIDE_SHARE
    combine(out[0], kept * v, matched[0], 0.0, matched[0])
    if not ue.shared:
        project(modes, matched, ue.basis)
        for n, variance in enumerate(ue.variances):
            modes[0, n] *= (1 - kept) * v * (1 - v / (v + scoring.cell.scale * variance))
        vecmat(out, modes, ue.basis, ADD)


@fused_step
def _choose_modes(i: int, snr: float, search: Search, found: RowModes, work: _Work) -> int:
    """Set the weights of the UE's row modes, and return how many its site gets."""
    axes = len(work.steps)
    weights = found.weights[i]
    for q in range(len(weights)):
        weights[q] = search.prior_weights[i, q] + (found.uncertainties[i, q - 1] if 0 < q <= axes else 0.0)
        work.rows.weights[q] = weights[q]
    count = 1 if search.settled[i] else 1 + axes
    for q in range(count, len(weights)):
        if weights[q] * snr > _WEAK_ROW_MODE:
            count = q + 1
    return count


@fused_step
def _cavity(first: int, count: int, scoring: Scoring, work: _Work) -> float:
    """Set J and z, with the caution applied, from some rows of the view. Returns the first one's cavity variance."""
    own = max(precision(first, first, scoring.site_modes, work.block, work.seen).real, 1e-20)
    v = inflated(1 / own, scoring.inflation)
    share = 1 / (v * own)
    for q in range(count):
        combine(work.rows.matched[q], share, work.seen.matched[first + q], 0.0, work.seen.matched[first + q])
        for p in range(q + 1 if q else 0):
            entry = share * precision(first + q, first + p, scoring.site_modes, work.block, work.seen)
            work.rows.precisions[p, q] = entry.conjugate()
            work.rows.precisions[q, p] = entry
    work.rows.precisions[0, 0] = 1 / v
    return v


@fused_step
def _damp(i: int, count: int, damping: float, sites: _Sites, new: RowScratch) -> None:
    """Mix the new site into the old one, over the new one's modes."""
    old = sites.counts[i]
    for q in range(count):
        combine(sites.means[i, q], damping, new.matched[q], 1 - damping if q < old else 0.0, sites.means[i, q])
        for p in range(count):
            before = sites.covariances[i, q, p] if q < old and p < old else 0j
            sites.covariances[i, q, p] = damping * new.precisions[q, p] + (1 - damping) * before
    sites.counts[i] = count
