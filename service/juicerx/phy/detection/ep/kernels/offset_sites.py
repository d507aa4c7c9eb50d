"""The sites of UEs with delays, frequency offsets and delay spread. See `model/geometry.py`.

A site spans the UE's row modes at its present offset. In each iteration the whole site is left out, the offset is
searched and refined unless the cell knows it, and the site is refitted there. The log-odds use the mean likelihood over
the offsets, which pays for the search. Hopeless points of a UE's grid drop out as hopeless UEs do.
"""

import numpy as np

from juicerx.phy.detection.ep.kernels import offset_search
from juicerx.phy.detection.ep.kernels.beliefs import (
    LOOKS,
    MOVED,
    OTHER_WORK,
    UNDECIDED,
    Beliefs,
    Pass,
    note_belief,
    note_site,
)
from juicerx.phy.detection.ep.kernels.leave_out import Site, leave_out, look, precision
from juicerx.phy.detection.ep.kernels.likelihood import Form, Likelihood, set_residual
from juicerx.phy.detection.ep.kernels.offset_moves import FAR, STAYED, forget_if_far, move
from juicerx.phy.detection.ep.kernels.offset_search import NEGLIGIBLE, Peak, Scoring
from juicerx.phy.detection.ep.kernels.offset_state import (
    ROW_MODES_ADD,
    Block,
    Sites,
    drop,
    floor_of,
    new_sites,
    place_on,
    scoring_of,
    set_cavity,
)
from juicerx.phy.detection.ep.kernels.row_sites import RowScratch, refit_modes
from juicerx.phy.detection.ep.kernels.screening import screen_all
from juicerx.phy.detection.ep.kernels.sites import CellPrior
from juicerx.phy.kernels import signatures
from juicerx.phy.kernels.jit import fused_step, step
from juicerx.phy.kernels.linalg import SET, matmul
from juicerx.phy.kernels.records import Arrays
from juicerx.phy.kernels.simd import combine, energy
from juicerx.phy.kernels.small import cholesky

__all__ = ["first_sites", "most_factors", "new_sites", "recall", "refit_all", "stack"]

_PLAUSIBLE = -5.0  # log-odds from which a UE gets its weak row modes, and its offset is refined
_WEAK_ROW_MODE = 0.05  # its power over the noise, below which a higher mode is left out of a site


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
        screen_all(problem, shared, form, found, sites, beliefs)
    for i, kept in enumerate(sites.kept):
        if kept:
            _refit_ue(i, problem, shared, form, found, sites, beliefs)


@step
def recall(problem: Arrays, sites: Sites, beliefs: Beliefs) -> None:
    """Bring the dropped UEs and points back."""
    sites.kept.fill(True)
    sites.scores.fill(np.inf)


@fused_step
def _refit_ue(
    i: int, problem: Arrays, shared: Pass, form: Form, found: Likelihood, sites: Sites, beliefs: Beliefs
) -> None:
    search, work, totals = sites.search, sites.work, beliefs.totals
    scoring = scoring_of(i, problem, shared, sites, beliefs)
    old = sites.counts[i]
    site = Site(sites.modes[i, :old], sites.covariances[i], sites.means[i, :old])
    block = Block(form, found, leave_out(site, form, found, work.sight))

    # The likelihood of a flat channel at the best offset decides how much more work the UE gets.
    peak = _look_at_offsets(i, scoring, block, sites, totals)
    rough = shared.cell.log_odds + peak.score - search.penalties[i]
    point = work.points[peak.row]
    plausible = rough > _PLAUSIBLE
    if not (plausible or search.settled[i]):
        forget_if_far(i, point, sites)
        place_on(i, point, search)
        combine(search.pilots[i], 1.0, work.signatures[peak.row], 0.0, work.signatures[peak.row])
    if not rough > floor_of(search) - ROW_MODES_ADD:
        drop(i, rough, sites, beliefs)
        return

    if plausible:
        own = precision(peak.row, peak.row, block.seen, work.sight).real
        gain = max(scoring.ue.gain, energy(work.sight.matched[peak.row]) / own**2 / problem.y.shape[1])
        moved = STAYED if search.settled[i] else move(i, point, scoring, block, sites)
        totals[MOVED] += moved == FAR and rough > 0
        totals[UNDECIDED] += moved == FAR and rough > 0
        count = _choose_modes(i, gain / shared.cell.noise, sites)
        unchanged = old if moved == STAYED else 0
        if count > unchanged:
            _set_modes(i, count, sites)
            totals[LOOKS] += count - unchanged
        look(sites.modes[i, :count], unchanged, block.seen, form, found, work.sight)
        v = set_cavity(0, count, shared, block.seen, work)
        totals[OTHER_WORK] += count**2 * (3 * form.width + 100 * count)  # its Gram matrices, and diagonalising one
    else:  # a weak site, at the point itself
        count = 1
        work.rows.weights[0] = search.weights[i, 0]
        combine(sites.modes[i, 0], 1.0, search.pilots[i], 0.0, search.pilots[i])
        v = set_cavity(peak.row, count, shared, block.seen, work)
    totals[LOOKS] += old

    cell = shared.cell
    searched = CellPrior(cell.log_odds - search.penalties[i], cell.scale, cell.spectrum, cell.noise)
    update = refit_modes(count, scoring.ue, searched, work.rows)
    if not update.log_odds > floor_of(search):
        drop(i, update.log_odds, sites, beliefs)
        return
    note_belief(i, update, beliefs)
    note_site(update, v, sites.covariances[i, 0, 0].real, totals)
    _damp(i, count, 1.0 if search.screened else shared.damping, sites, work.rows)  # orthogonal ones cannot overshoot


@fused_step
def _look_at_offsets(i: int, scoring: Scoring, block: Block, sites: Sites, totals: np.ndarray) -> Peak:
    """Score the UE's known offset, or the points that are left of its grid, and set its penalty."""
    search, work, scores = sites.search, sites.work, sites.scores[i]
    if search.settled[i]:
        work.points[0] = 0
        points, pilots = work.points[:1], search.pilots[i : i + 1]
    else:
        points = work.points[: _hopeful_points(scores, scoring.least, search.screened, work.points)]
        pilots = work.signatures[: len(points)]
        signatures.on_grid(pilots, search.spectra[i], points, search.geometry, work.spectra)
    look(pilots, 0, block.seen, block.form, block.likelihood, work.sight)
    totals[LOOKS] += len(points)
    peak = offset_search.score_points(scores, points, scoring, block.seen, work.sight)
    search.penalties[i] = 0.0 if search.settled[i] else np.log(len(scores) / peak.total)
    return peak


@step
def _hopeful_points(scores: np.ndarray, least: float, screened: bool, points: np.ndarray) -> int:
    """Those that score `least`, or the best. On long pilots a first look is nearly final, so the near-best suffice."""
    highest = scores[0]
    for value in scores:
        highest = max(highest, value)
    bar = max(min(least, highest), highest - NEGLIGIBLE if screened else -np.inf)
    count = 0
    for point, value in enumerate(scores):
        points[count] = point
        count += not value < bar
    return count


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
    signatures.at_offset(modes, search.spectra[i], search.offsets[i], search.geometry, sites.work.spectra)
    combine(search.pilots[i], 1.0, modes[0], 0.0, modes[0])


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
