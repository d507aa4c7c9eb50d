"""Move a plausible UE's offset toward its peak: by a jump on the grid, and then by Gauss-Newton steps."""

import numpy as np

from juicerx.phy.detection.ep.kernels import offset_search
from juicerx.phy.detection.ep.kernels.leave_out import look
from juicerx.phy.detection.ep.kernels.offset_search import POINT_VARIANCE, Scoring
from juicerx.phy.detection.ep.kernels.offset_state import (
    Block,
    Sites,
    set_cavity,
)
from juicerx.phy.kernels.jit import fused_step
from juicerx.phy.kernels.linalg import ADD, project, vecmat
from juicerx.phy.kernels.simd import combine

STAYED, _NEAR, FAR = range(3)  # how an offset has moved. A far move keeps the iteration going.
_STEP_ERROR = 0.1  # of a Gauss-Newton step's square, which is added to the variance of where it lands
_OUTSIDE_SHARE = 0.1  # of a cavity that counts toward the offset whatever R says, in case the UE has moved


@fused_step
def move(i: int, point: int, scoring: Scoring, block: Block, sites: Sites) -> int:
    """Toward the peak at this point of the grid. Returns how far that was."""
    search = sites.search
    has_derivatives = block.seen.modes > len(sites.work.steps)
    if not forget_if_far(i, point, sites) and has_derivatives:
        return _refine(i, scoring, block, sites)
    offset_search.interpolate(search.offsets[i], sites.scores[i], point, search.geometry)
    search.uncertainties[i].fill(POINT_VARIANCE / 3)
    return FAR


@fused_step
def forget_if_far(i: int, point: int, sites: Sites) -> bool:
    """If the UE has left for this point, its site's mean belongs to another signature. Returns whether it has."""
    search = sites.search
    far = not offset_search.is_near(search.offsets[i], search.geometry.points[point], search.weights[i])
    if far and sites.counts[i]:
        sites.means[i].fill(0)
    return far


@fused_step
def _refine(i: int, scoring: Scoring, block: Block, sites: Sites) -> int:
    """Take a Gauss-Newton step from the present offset, unless the site's derivative modes cover it as they are."""
    search, work = sites.search, sites.work
    axes, limits = len(work.steps), search.geometry.limits
    offsets, uncertainties = search.offsets[i], search.uncertainties[i]
    look(sites.modes[i, : 1 + axes], 1 + axes, block.seen, block.form, block.likelihood, work.sight)
    v = set_cavity(0, 1 + axes, scoring.shared, block.seen, work)
    _wiener(work.channel[:1], work.rows.matched[:1], v, scoring)
    offset_search.newton_step(work.steps, uncertainties, work.channel[0], work.rows.precisions, work.rows.matched)
    moved = STAYED
    for axis in range(axes):
        taken = min(max(offsets[axis] + work.steps[axis], limits[axis, 0]), limits[axis, 1]) - offsets[axis]
        if taken**2 > _STEP_ERROR * search.weights[i, 1 + axis]:
            moved = max(moved, FAR if taken**2 > uncertainties[axis] else _NEAR)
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
