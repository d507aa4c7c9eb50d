"""On long pilots, a matched filter over every UE's grid chooses the few UEs and points that get an exact look.

Signatures are then nearly orthogonal, so s^H C^-1 s is close to tr(C^-1) / L for all of them, and only s^H C^-1 E is
left to compute. `signatures.Matcher` does that at the cost of one product per UE with the delay's ramps.
"""

from typing import NamedTuple

import numpy as np

from juicerx.phy.detection.ep.kernels.offset_search import NEGLIGIBLE, Scoring, least_energy, score
from juicerx.phy.kernels.jit import fused_step, inline, step
from juicerx.phy.kernels.linalg import power
from juicerx.phy.kernels.records import KernelGeometry
from juicerx.phy.kernels.signatures import Matcher, new_matcher


class Screen(NamedTuple):
    matcher: Matcher
    ues: np.ndarray  # (N,), those that are being screened
    log_odds: np.ndarray  # (N,), of each of those, roughly
    energies: np.ndarray  # (late points, early points), of one UE
    matched: np.ndarray  # (1, D), at one point


@inline
def new_screen(ues: int, y: np.ndarray, geometry: KernelGeometry) -> Screen:
    return Screen(
        new_matcher(y.shape[1], geometry),
        np.empty(ues, np.int64),
        np.empty(ues),
        np.empty((len(geometry.late_ramps), len(geometry.early_ramps))),
        np.empty((1, y.shape[1]), y.dtype),
    )


@fused_step
def score_grid(scores: np.ndarray, place: int, variance: float, scoring: Scoring, screen: Screen) -> tuple[int, float]:
    """For the UE at this place among those last matched. Points that have no chance get minus infinity.

    Returns the best point, and the summed likelihood of all points over that one's.
    """
    late_points, early_points = screen.energies.shape
    dimensions = screen.matched.shape[1]
    products = screen.matcher.products[place * late_points * dimensions :]
    screen.energies.fill(0)
    for row in range(late_points * dimensions):
        energies, source = screen.energies[row // dimensions], products[row]
        for early in range(early_points):
            energies[early] += power(source[early])
    strongest = 0.0
    for value in screen.energies.flat:
        strongest = max(strongest, value)

    least = min(least_energy(variance, scoring), strongest)
    scores.fill(-np.inf)
    best = 0
    for late in range(late_points):
        for early in range(early_points):
            if screen.energies[late, early] >= least:
                for m in range(dimensions):
                    screen.matched[0, m] = products[late * dimensions + m, early].conjugate()
                point = early * late_points + late
                scores[point] = score(screen.matched, variance, scoring)
                best = point if scores[point] > scores[best] else best
    total = 0.0
    for value in scores:
        total += np.exp(value - scores[best]) if value > scores[best] - NEGLIGIBLE else 0.0
    return best, max(total, 1.0)


@step
def bar_for(most: int, least: float, log_odds: np.ndarray) -> float:
    """The log-odds that at most so many UEs exceed, and that are `least` or more."""
    bar = np.inf
    for _ in range(most + 1):
        highest = least
        for value in log_odds:
            highest = value if highest < value < bar else highest
        bar = highest
    return bar
