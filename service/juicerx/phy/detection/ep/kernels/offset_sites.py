"""The sites of UEs with delays, frequency offsets and delay spread. See `model/geometry.py`.

A site spans the UE's row modes at its present offset. In each iteration the whole site is left out, the offset is
searched and refined unless the cell knows it, and the site is refitted there. The log-odds use the mean likelihood over
the offsets, which pays for the search. Hopeless points of a UE's grid drop out as hopeless UEs do.
"""

from typing import NamedTuple

import numpy as np

from juicerx.phy.detection.ep.kernels import offset_search
from juicerx.phy.detection.ep.kernels.beliefs import (
    LOOKS,
    MOVED,
    OTHER_WORK,
    UNDECIDED,
    Beliefs,
    Pass,
    cautious,
    note_belief,
    note_site,
    prior_of_ue,
)
from juicerx.phy.detection.ep.kernels.leave_out import Seen, Site, View, leave_out, look, new_view, precision
from juicerx.phy.detection.ep.kernels.likelihood import Form, Likelihood, set_residual, solve_residual
from juicerx.phy.detection.ep.kernels.offset_search import NEGLIGIBLE, POINT_VARIANCE, Peak, Scoring
from juicerx.phy.detection.ep.kernels.row_sites import RowScratch, new_row_scratch, refit_modes
from juicerx.phy.detection.ep.kernels.screening import Screen, admit, new_screen, score_grid
from juicerx.phy.detection.ep.kernels.sites import SILENT, CellPrior, Update
from juicerx.phy.kernels import signatures
from juicerx.phy.kernels.jit import fused_step, inline, step
from juicerx.phy.kernels.linalg import ADD, CONJUGATE, SET, matmul, project, vecmat
from juicerx.phy.kernels.records import Arrays, KernelGeometry
from juicerx.phy.kernels.simd import combine, energy
from juicerx.phy.kernels.small import cholesky

WITH_A_SITE = -2.0  # log-odds from which a UE on long pilots has one

_PLAUSIBLE = -5.0  # log-odds from which a UE gets its weak row modes, and its offset is refined
_WEAK_ROW_MODE = 0.05  # its power over the noise, below which a higher mode is left out of a site
_STEP_ERROR = 0.1  # of a Gauss-Newton step's square, which is added to the variance of where it lands
_OUTSIDE_SHARE = 0.1  # of a cavity that counts toward the offset whatever R says, in case the UE has moved
_ROW_MODES_ADD = 2.0  # nats: the most that weak row modes are expected to add to a doubtful UE's flat score
_STAYED, _NEAR, _FAR = range(3)  # how an offset has moved. A far move keeps the iteration going.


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


class _Work(NamedTuple):
    sight: View  # numba reserves the name `view`
    rows: RowScratch
    screen: Screen
    signatures: np.ndarray  # (2, the larger of G and Q, L)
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
    work: _Work


class _Block(NamedTuple):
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
    work = _Work(
        new_view(room, most_modes, y),
        new_row_scratch(most_modes, y),
        new_screen(ues, y, search.geometry),
        np.empty((2, room, length), y.dtype),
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


@step
def most_factors(sites: Sites) -> int:
    return sites.search.weights.size


@step
def first_sites(problem: Arrays, variances: np.ndarray, guessed: bool, sites: Sites) -> float:
    """Returns the power that no site accounts for. Without a guess that is all, since no signature is known yet."""
    y = problem.y
    if not guessed:  # the screening has its own way with that
        return 0.0 if sites.search.screened else max(energy(y.reshape(y.size)) / y.size - problem.noise, 0.0)
    for i, variance in enumerate(variances):
        if variance > 0:
            count = sites.counts[i] = _choose_modes(i, variance / problem.noise, sites)
            _set_modes(i, count, sites)
            for q in range(count):
                sites.covariances[i, q, q] = variance * sites.work.rows.weights[q]
    return 0.0


@step
def stack(y: np.ndarray, iteration: int, sites: Sites, found: Likelihood) -> int:
    """Set the likelihood's residual and factors, and return how many there are of those."""
    means, root = sites.work.means, sites.work.sight.small
    used = 0
    for i, count in enumerate(sites.counts):
        for q in range(count):
            combine(found.factors[used], 1.0, sites.modes[i, q], 0.0, sites.modes[i, q])
            combine(means[used], 1.0, sites.means[i, q], 0.0, sites.means[i, q])
            used += 1
    set_residual(y, found.factors[:used], means, found)
    used = 0
    for i, count in enumerate(sites.counts):
        if count == 1:
            mode = found.factors[used]
            combine(mode, np.sqrt(max(sites.covariances[i, 0, 0].real, 0.0)), mode, 0.0, mode)
        elif count:
            cholesky(root, sites.covariances[i], count)
            matmul(found.factors[used : used + count], root[:count, :count].T, sites.modes[i], SET)
        used += count
    return used


@step
def refit_all(problem: Arrays, shared: Pass, form: Form, found: Likelihood, sites: Sites, beliefs: Beliefs) -> None:
    if sites.search.screened:
        _screen(problem, shared, form, found, sites, beliefs)
    for i, kept in enumerate(sites.kept):
        if kept:
            _refit_ue(i, problem, shared, form, found, sites, beliefs)


@step
def recall(problem: Arrays, sites: Sites, beliefs: Beliefs) -> None:
    """Bring the dropped UEs and points back."""
    sites.kept.fill(True)
    sites.scores.fill(np.inf)


@fused_step
def _floor(search: Search) -> float:
    """The log-odds below which a UE has no site."""
    return WITH_A_SITE if search.screened else SILENT


@fused_step
def _scoring(i: int, problem: Arrays, shared: Pass, sites: Sites, beliefs: Beliefs) -> Scoring:
    choices = 1 if sites.search.settled[i] else sites.scores.shape[1]
    least = _floor(sites.search) - _ROW_MODES_ADD - shared.cell.log_odds + np.log(choices)
    return Scoring(prior_of_ue(i, problem, beliefs), shared, least, sites.work.channel[1:])


@step
def _screen(problem: Arrays, shared: Pass, form: Form, found: Likelihood, sites: Sites, beliefs: Beliefs) -> None:
    """Score every UE that has no site, and let the likeliest into the working set."""
    search, screen, length = sites.search, sites.work.screen, len(problem.y)
    count = 0
    for i, modes in enumerate(sites.counts):
        screen.ues[count] = i
        count += not modes
    # What no site explains yet leaks into every signature. Where symbols repeat, it fills fewer dimensions than rows.
    leaked = max(shared.residual_power - 1, 0.0) * length / len(search.geometry.binned_ramps)
    wary = Pass(shared.cell, shared.damping, shared.residual_power, 1 + leaked, 1.0)
    variance = length / solve_residual(form, found)
    at_once = signatures.aim(found.solved, search.geometry, screen.matcher)
    for k in range(count):
        i = screen.ues[k]
        if k % at_once == 0:
            signatures.match(search.spectra, screen.ues[k : min(k + at_once, count)], search.geometry, screen.matcher)
        scoring, scores, pilot = _scoring(i, problem, wary, sites, beliefs), sites.scores[i], search.pilots[i : i + 1]
        if search.settled[i]:
            vecmat(screen.matched, pilot, found.solved, CONJUGATE)
            screen.log_odds[k] = shared.cell.log_odds + offset_search.score(screen.matched, variance, scoring)
            continue
        best, total = score_grid(scores, k % at_once, variance, scoring, screen)
        search.penalties[i] = np.log(len(scores) / total)
        screen.log_odds[k] = shared.cell.log_odds + scores[best] - search.penalties[i]
        sites.work.points[0] = best
        signatures.on_grid(pilot, search.spectra[i], sites.work.points[:1], search.geometry, sites.work.signatures[1])
        _place_on(i, best, search)
    beliefs.totals[OTHER_WORK] += count * screen.matcher.vectors.shape[1] * (search.geometry.binned_ramps.size + length)

    admit(WITH_A_SITE, count, search.pilots, sites.kept, screen)
    for k in range(count):
        if not sites.kept[screen.ues[k]]:
            _drop(screen.ues[k], min(screen.log_odds[k], WITH_A_SITE), sites, beliefs)


@fused_step
def _refit_ue(
    i: int, problem: Arrays, shared: Pass, form: Form, found: Likelihood, sites: Sites, beliefs: Beliefs
) -> None:
    search, work, totals = sites.search, sites.work, beliefs.totals
    scoring = _scoring(i, problem, shared, sites, beliefs)
    old = sites.counts[i]
    site = Site(sites.modes[i, :old], sites.covariances[i], sites.means[i, :old])
    block = _Block(form, found, leave_out(site, form, found, work.sight))

    # The likelihood of a flat channel at the best offset decides how much more work the UE gets.
    peak = _look_at_offsets(i, scoring, block, sites, totals)
    rough = shared.cell.log_odds + peak.score - search.penalties[i]
    point = work.points[peak.row]
    plausible = rough > _PLAUSIBLE
    if not (plausible or search.settled[i]):
        _forget_if_far(i, point, sites)
        _place_on(i, point, search)
        combine(search.pilots[i], 1.0, work.signatures[0, peak.row], 0.0, work.signatures[0, peak.row])
    if not rough > _floor(search) - _ROW_MODES_ADD:
        _drop(i, rough, sites, beliefs)
        return

    if plausible:
        own = precision(peak.row, peak.row, block.seen, work.sight).real
        gain = max(scoring.ue.gain, energy(work.sight.matched[peak.row]) / own**2 / problem.y.shape[1])
        moved = _STAYED if search.settled[i] else _move(i, point, scoring, block, sites)
        totals[MOVED] += moved == _FAR and rough > 0
        totals[UNDECIDED] += moved == _FAR and rough > 0
        count = _choose_modes(i, gain / shared.cell.noise, sites)
        unchanged = old if moved == _STAYED else 0
        if count > unchanged:
            _set_modes(i, count, sites)
            totals[LOOKS] += count - unchanged
        look(sites.modes[i, :count], unchanged, block.seen, form, found, work.sight)
        v = _cavity(0, count, shared, block.seen, work)
        totals[OTHER_WORK] += count**2 * (3 * form.width + 100 * count)  # its Gram matrices, and diagonalising one
    else:  # a weak site, at the point itself
        count = 1
        work.rows.weights[0] = search.weights[i, 0]
        combine(sites.modes[i, 0], 1.0, search.pilots[i], 0.0, search.pilots[i])
        v = _cavity(peak.row, count, shared, block.seen, work)
    totals[LOOKS] += old

    cell = shared.cell
    searched = CellPrior(cell.log_odds - search.penalties[i], cell.scale, cell.spectrum, cell.noise, cell.most_loading)
    update = refit_modes(count, scoring.ue, searched, work.rows)
    if not update.log_odds > _floor(search):
        _drop(i, update.log_odds, sites, beliefs)
        return
    note_belief(i, update, beliefs)
    note_site(update, v, sites.covariances[i, 0, 0].real, totals)
    _damp(i, count, 1.0 if search.screened else shared.damping, sites, work.rows)  # orthogonal ones cannot overshoot


@fused_step
def _drop(i: int, log_odds: float, sites: Sites, beliefs: Beliefs) -> None:
    note_belief(i, Update(log_odds, 0.0, 0.0), beliefs)
    sites.kept[i] = False
    sites.counts[i] = 0
    sites.covariances[i, 0, 0] = 0


@fused_step
def _look_at_offsets(i: int, scoring: Scoring, block: _Block, sites: Sites, totals: np.ndarray) -> Peak:
    """Score the UE's known offset, or the points that are left of its grid, and set its penalty."""
    search, work, scores = sites.search, sites.work, sites.scores[i]
    if search.settled[i]:
        work.points[0] = 0
        points, pilots = work.points[:1], search.pilots[i : i + 1]
    else:
        points = work.points[: _hopeful_points(scores, scoring.least, work.points)]
        pilots = work.signatures[0][: len(points)]
        signatures.on_grid(pilots, search.spectra[i], points, search.geometry, work.signatures[1])
    look(pilots, 0, block.seen, block.form, block.likelihood, work.sight)
    totals[LOOKS] += len(points)
    peak = offset_search.score_points(scores, points, scoring, block.seen, work.sight)
    search.penalties[i] = 0.0 if search.settled[i] else np.log(len(scores) / peak.total)
    return peak


@step
def _hopeful_points(scores: np.ndarray, least: float, points: np.ndarray) -> int:
    """Those that score `least` or are the best, and are not far behind the best."""
    highest = scores[0]
    for score in scores:
        highest = max(highest, score)
    bar = max(min(least, highest), highest - NEGLIGIBLE)
    count = 0
    for point, score in enumerate(scores):
        points[count] = point
        count += not score < bar
    return count


@fused_step
def _place_on(i: int, point: int, search: Search) -> None:
    for axis, offset in enumerate(search.geometry.points[point]):
        search.offsets[i, axis] = offset
        search.uncertainties[i, axis] = POINT_VARIANCE


@fused_step
def _forget_if_far(i: int, point: int, sites: Sites) -> bool:
    """If the UE has left for this point, its site's mean belongs to another signature. Returns whether it has."""
    search = sites.search
    far = not offset_search.is_near(search.offsets[i], search.geometry.points[point], search.weights[i])
    if far and sites.counts[i]:
        sites.means[i].fill(0)
    return far


@fused_step
def _move(i: int, point: int, scoring: Scoring, block: _Block, sites: Sites) -> int:
    """Toward the peak at this point of the grid. Returns how far that was."""
    search = sites.search
    has_derivatives = block.seen.modes > len(sites.work.steps)
    if not _forget_if_far(i, point, sites) and has_derivatives:
        return _refine(i, scoring, block, sites)
    offset_search.interpolate(search.offsets[i], sites.scores[i], point, search.geometry)
    search.uncertainties[i].fill(POINT_VARIANCE / 3)
    return _FAR


@fused_step
def _refine(i: int, scoring: Scoring, block: _Block, sites: Sites) -> int:
    """Take a Gauss-Newton step from the present offset, unless the site's derivative modes cover it as they are."""
    search, work = sites.search, sites.work
    axes, limits = len(work.steps), search.geometry.limits
    offsets, uncertainties = search.offsets[i], search.uncertainties[i]
    look(sites.modes[i, : 1 + axes], 1 + axes, block.seen, block.form, block.likelihood, work.sight)
    v = _cavity(0, 1 + axes, scoring.shared, block.seen, work)
    _wiener(work.channel[:1], work.rows.matched[:1], v, scoring)
    offset_search.newton_step(work.steps, uncertainties, work.channel[0], work.rows.precisions, work.rows.matched)
    moved = _STAYED
    for axis in range(axes):
        taken = min(max(offsets[axis] + work.steps[axis], limits[axis, 0]), limits[axis, 1]) - offsets[axis]
        if taken**2 > _STEP_ERROR * search.weights[i, 1 + axis]:
            moved = max(moved, _FAR if taken**2 > uncertainties[axis] else _NEAR)
            offsets[axis] += taken
            uncertainties[axis] += _STEP_ERROR * taken**2
            for m in range(sites.means.shape[2]):  # mode 0 now holds what the derivative mode did
                sites.means[i, 1 + axis, m] -= 1j * taken * sites.means[i, 0, m]
    return moved


@fused_step
def _wiener(out: np.ndarray, matched: np.ndarray, v: float, scoring: Scoring) -> None:
    """An estimate of mode 0's channel. Without a covariance, or outside it, a share of the cavity is kept as it is."""
    ue, modes = scoring.ue, scoring.modes
    kept = 1.0 if ue.shared else _OUTSIDE_SHARE
    combine(out[0], kept * v, matched[0], 0.0, matched[0])
    if not ue.shared:
        project(modes, matched, ue.basis)
        for n, variance in enumerate(ue.variances):
            modes[0, n] *= (1 - kept) * v * (1 - v / (v + scoring.shared.cell.scale * variance))
        vecmat(out, modes, ue.basis, ADD)


@fused_step
def _choose_modes(i: int, snr: float, sites: Sites) -> int:
    """Set the weights of the UE's row modes in the scratch, and return how many its site gets."""
    search, weights = sites.search, sites.work.rows.weights
    axes = search.offsets.shape[1]
    count = 1 if search.settled[i] else 1 + axes
    for q in range(len(weights)):
        weights[q] = search.weights[i, q] + (search.uncertainties[i, q - 1] if 0 < q <= axes else 0.0)
        if q >= count and weights[q] * snr > _WEAK_ROW_MODE:
            count = q + 1
    return count


@fused_step
def _set_modes(i: int, count: int, sites: Sites) -> None:
    search, modes = sites.search, sites.modes[i, :count]
    signatures.at_offset(modes, search.spectra[i], search.offsets[i], search.geometry, sites.work.signatures[1])
    combine(search.pilots[i], 1.0, modes[0], 0.0, modes[0])


@fused_step
def _cavity(first: int, count: int, shared: Pass, seen: Seen, work: _Work) -> float:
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


@fused_step
def _damp(i: int, count: int, damping: float, sites: Sites, new: RowScratch) -> None:
    """Mix the new site into the old one, over the new one's modes."""
    old = sites.counts[i]
    for q in range(count):
        combine(sites.means[i, q], damping, new.matched[q], 1 - damping if q < old else 0.0, sites.means[i, q])
        for p in range(count):
            before = sites.covariances[i, q, p] if q < old and p < old else 0j
            sites.covariances[i, q, p] = damping * new.precisions[q, p] + (1 - damping) * before
    sites.counts[i] = count
