"""On long pilots, a matched filter over every UE's grid chooses the few UEs and points that get an exact look.

Signatures are then nearly orthogonal, so s^H C^-1 s is close to tr(C^-1) / L for all of them, and only s^H C^-1 E is
left to compute. `signatures.Matcher` does that at the cost of one product per UE with the delay's ramps.
"""

from typing import NamedTuple

import numpy as np

from juicerx.phy.detection.ep.kernels.offset_search import NEGLIGIBLE, Scoring, least_energy, score
from juicerx.phy.kernels.jit import fused_step, inline, step
from juicerx.phy.kernels.linalg import power, project
from juicerx.phy.kernels.records import KernelGeometry
from juicerx.phy.kernels.signatures import Matcher, new_matcher

_MOST_NEWCOMERS = 12  # that one screening admits. A block of garbage would otherwise give every UE a site at once.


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
def admit(least: float, count: int, pilots: np.ndarray, kept: np.ndarray, screen: Screen) -> None:
    """Mark as `kept` the likeliest of the screened UEs whose log-odds are above `least`, and unmark the others.

    Of two whose signatures are much alike, each would take the other's signal, so the second has to wait.
    """
    ues, log_odds = screen.ues[:count], screen.log_odds[:count]
    for i in ues:
        kept[i] = False
    for _ in range(_MOST_NEWCOMERS):
        best = -1
        for k, i in enumerate(ues):
            if log_odds[k] > (least if best < 0 else log_odds[best]) and not kept[i]:
                best = k
        if best < 0:
            return
        kept[ues[best]] = True
        for k, i in enumerate(ues):
            if log_odds[k] > least and not kept[i]:
                project(screen.matched[:, :1], pilots[i : i + 1], pilots[ues[best] : ues[best] + 1])
                log_odds[k] = least if power(screen.matched[0, 0]) > 0.5 else log_odds[k]
