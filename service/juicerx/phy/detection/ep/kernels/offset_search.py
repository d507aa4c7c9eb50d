"""Find one UE's offset in a block from which its site has been left out: on a grid, and then off it."""

from typing import NamedTuple

import numpy as np

from juicerx.phy.detection.ep.kernels.beliefs import Pass, cautious
from juicerx.phy.detection.ep.kernels.leave_out import Seen, View, precision
from juicerx.phy.detection.ep.kernels.sites import UePrior, is_quiet, rank_of, stated_logdet
from juicerx.phy.kernels.jit import fused_step, step
from juicerx.phy.kernels.linalg import power, project
from juicerx.phy.kernels.records import GRID_STEP, KernelGeometry
from juicerx.phy.kernels.simd import energy

NEGLIGIBLE = 15.0  # nats behind a UE's best point
POINT_VARIANCE = GRID_STEP**2 / 12  # of an offset that is only known to be nearest to some point

_RIDGE = 1e-3  # of the other axis's precision, in case the two cannot be told apart


class Peak(NamedTuple):
    row: int  # of the view
    score: float  # there
    total: float  # the summed likelihood of all rows, over that one's


class Scoring(NamedTuple):
    ue: UePrior
    shared: Pass
    least: float  # a score below this may be just a bound
    modes: np.ndarray  # (1, D), scratch


@fused_step
def score_points(scores: np.ndarray, points: np.ndarray, scoring: Scoring, seen: Seen, view: View) -> Peak:
    """Set the `scores` of the `points` whose signatures are in the view."""
    best = 0
    for row, point in enumerate(points):
        variance = 1 / max(precision(row, row, seen, view).real, 1e-20)
        scores[point] = score(view.matched[row : row + 1], variance, scoring)
        best = row if scores[point] > scores[points[best]] else best
    highest = scores[points[best]]
    total = 0.0
    for point in points:
        total += np.exp(scores[point] - highest) if scores[point] > highest - NEGLIGIBLE else 0.0
    return Peak(best, highest, total)


@fused_step
def score(matched: np.ndarray, variance: float, scoring: Scoring) -> float:
    """A flat channel's log-odds at one offset, less an average UE's prior: under R, or under white at a fitted gain."""
    ue, cell = scoring.ue, scoring.shared.cell
    dimensions = len(ue.variances)
    v = cautious(variance, scoring.shared)
    scale = variance**2 / v  # brings the powers of `matched` to those of the cavity, over its variance
    whole = energy(matched[0]) * scale
    white = -np.inf
    if not is_quiet(whole, 1.0, ue):
        fitted = max(whole / dimensions, 1.0)
        white = ue.widened + whole - whole / fitted - dimensions * np.log(fitted)
    if not ue.gain:
        return white

    rank = rank_of(ue, cell, v)
    stated = ue.stated - stated_logdet(ue, cell, rank, v)
    if stated + whole < scoring.least:  # even if R explained all of the cavity
        return max(white, stated + whole)
    if not ue.shared:
        project(scoring.modes[:, :rank], matched, ue.basis)
    seen = matched[0] if ue.shared else scoring.modes[0]
    for n in range(rank):
        strength = cell.scale * ue.variances[n]
        stated += scale * power(seen[n]) * strength / (v + strength)
    return max(white, stated)


@fused_step
def least_energy(variance: float, scoring: Scoring) -> float:
    """Of `matched`, for its `score` to have a chance of reaching `scoring.least`."""
    ue, cell = scoring.ue, scoring.shared.cell
    v = cautious(variance, scoring.shared)
    stated = ue.stated - stated_logdet(ue, cell, rank_of(ue, cell, v), v)
    return (scoring.least - max(stated, ue.widened - len(ue.variances))) * v / variance**2


@step
def is_near(offset: np.ndarray, point: np.ndarray, weights: np.ndarray) -> bool:
    """Whether row modes of these weights still reach from the offset to the point."""
    for axis in range(len(offset)):
        if abs(offset[axis] - point[axis]) > GRID_STEP + np.sqrt(weights[1 + axis] / weights[0]):
            return False
    return True


@fused_step
def interpolate(offset: np.ndarray, scores: np.ndarray, best: int, geometry: KernelGeometry) -> None:
    """Set `offset` to the top of a parabola through the best point and its neighbours, along each axis."""
    stride = len(scores)
    for axis in range(len(offset)):
        count = geometry.counts[axis]
        stride //= count
        offset[axis] = geometry.points[best, axis]
        if count < 3:
            continue
        position = best // stride % count
        middle = best + (min(max(position, 1), count - 2) - position) * stride
        before, after = scores[middle - stride], scores[middle + stride]
        curvature = before - 2 * scores[middle] + after
        if -np.inf < curvature < 0:
            spacing = geometry.points[middle + stride, axis] - geometry.points[middle, axis]
            top = geometry.points[middle, axis] + spacing * (before - after) / (2 * curvature)
            offset[axis] = min(max(top, geometry.limits[axis, 0]), geometry.limits[axis, 1])


@step
def newton_step(
    steps: np.ndarray, variances: np.ndarray, channel: np.ndarray, precisions: np.ndarray, matched: np.ndarray
) -> None:
    """Set the Gauss-Newton step along each axis, and the offset's variance after it.

    `precisions` and `matched` are J and z of the first row modes, and `channel` is an estimate of x_0. A step d makes
    the derivative mode's channel j d x_0, so the step is the least-squares fit of that to what x_0 leaves of z.
    """
    count = len(steps)
    strength = 0.0
    for m in range(len(channel)):
        strength += (channel[m].conjugate() * matched[0, m]).real
    own = max(precisions[0, 0].real, 1e-30)
    strength = max(strength / own, 0.0)
    for axis in range(count):
        through = precisions[1 + axis, 0] * (1 / own)
        gradient = 0.0
        for m in range(len(channel)):
            gradient += (channel[m].conjugate() * (matched[1 + axis, m] - through * matched[0, m])).imag
        steps[axis] = 2 * gradient
        remaining = precisions[1 + axis, 1 + axis].real - power(through) * own
        variances[axis] = 2 * strength * max(remaining, 0.0) + 1 / POINT_VARIANCE  # a precision, for now
    if count == 2:
        cross = 2 * strength * (precisions[1, 2] - precisions[1, 0] * precisions[0, 2] * (1 / own)).real
        first, second = variances[0] * (1 + _RIDGE), variances[1] * (1 + _RIDGE)
        determinant = max(first * second - cross * cross, _RIDGE * first * second)
        steps[0], steps[1] = second * steps[0] - cross * steps[1], first * steps[1] - cross * steps[0]
        variances[0], variances[1] = second / determinant, first / determinant
        steps[0] /= determinant
        steps[1] /= determinant
    else:
        variances[0] = 1 / variances[0]
        steps[0] *= variances[0]
    for axis in range(count):
        steps[axis] = min(max(steps[axis], -GRID_STEP / 2), GRID_STEP / 2)  # the derivative holds no further
