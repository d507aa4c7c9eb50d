"""On long pilots, a matched filter over every UE's grid chooses the few UEs and points that get an exact look.

Signatures are then nearly orthogonal, so s^H C^-1 s is close to tr(C^-1) / L for all of them, and only s^H C^-1 E is
left to compute. `signatures.Matcher` does that at the cost of one product per UE with the delay's ramps.
"""

import numpy as np

from juicerx.phy.detection.ep.kernels.beliefs import (
    OTHER_WORK,
    Beliefs,
    Pass,
)
from juicerx.phy.detection.ep.kernels.likelihood import Form, Likelihood, solve_residual
from juicerx.phy.detection.ep.kernels.offset_search import NEGLIGIBLE, Scoring, least_energy, score
from juicerx.phy.detection.ep.kernels.offset_state import WITH_A_SITE, Screen, Sites, drop, place_on, scoring_of
from juicerx.phy.kernels import signatures
from juicerx.phy.kernels.jit import fused_step, step
from juicerx.phy.kernels.linalg import CONJUGATE, power, project, vecmat
from juicerx.phy.kernels.records import Arrays

_MOST_NEWCOMERS = 12  # that one screening admits. A block of garbage would otherwise give every UE a site at once.


@step
def screen_all(problem: Arrays, shared: Pass, form: Form, found: Likelihood, sites: Sites, beliefs: Beliefs) -> None:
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
        scoring, scores, pilot = scoring_of(i, problem, wary, sites, beliefs), sites.scores[i], search.pilots[i : i + 1]
        if search.settled[i]:
            vecmat(screen.matched, pilot, found.solved, CONJUGATE)
            screen.log_odds[k] = shared.cell.log_odds + score(screen.matched, variance, scoring)
            continue
        best, total = _score_grid(scores, k % at_once, variance, scoring, screen)
        search.penalties[i] = np.log(len(scores) / total)
        screen.log_odds[k] = shared.cell.log_odds + scores[best] - search.penalties[i]
        sites.work.points[0] = best
        signatures.on_grid(pilot, search.spectra[i], sites.work.points[:1], search.geometry, sites.work.spectra)
        place_on(i, best, search)
    beliefs.totals[OTHER_WORK] += count * screen.matcher.vectors.shape[1] * (search.geometry.binned_ramps.size + length)

    _admit(WITH_A_SITE, count, search.pilots, sites.kept, screen)
    for k in range(count):
        if not sites.kept[screen.ues[k]]:
            drop(screen.ues[k], min(screen.log_odds[k], WITH_A_SITE), sites, beliefs)


@fused_step
def _score_grid(scores: np.ndarray, place: int, variance: float, scoring: Scoring, screen: Screen) -> tuple[int, float]:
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
def _admit(least: float, count: int, pilots: np.ndarray, kept: np.ndarray, screen: Screen) -> None:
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
