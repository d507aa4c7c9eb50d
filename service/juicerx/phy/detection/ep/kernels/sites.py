"""The prior's half of expectation propagation: from one UE's cavity r = x + CN(0, v I) to its next site.

A UE is silent, or follows its covariance R, or follows the widened R / 2 + loading I, whose diagonal loading is fitted
to the block. The last covers a UE that moved or grew louder. It is all that there is for a UE whose gain is unknown,
whose loading then has the shape of the cell's mean covariance. Each case is diagonal in the UE's eigenbasis.
"""

import math
from typing import NamedTuple

import numpy as np

from juicerx.phy.kernels.jit import fused_step, step
from juicerx.phy.kernels.linalg import ADD, power, project, vecmat
from juicerx.phy.kernels.records import MODES_PER_LOGARITHM
from juicerx.phy.kernels.simd import combine, energy

SILENT = -12.0  # log-odds below which a UE leaves the working set
_NEGLIGIBLE_MEAN = -6.0  # log-odds below which the posterior mean is not worth its matrix product
_WEAK_MODE = 0.1  # of the cavity's variance. Weaker modes count as empty, which saves projecting on them.
_QUIET = 3.0  # standard deviations of a cavity's energy, within which noise alone explains it
LEAST_LOADING = 0.25  # of the UE's gain, so that the widened covariance is never narrower than R in all
_FAINTEST = 4.5  # standard deviations of the noise's mean power: the least loading, so that noise alone fits none
WIDEST_SITE = 2.0  # times the UE's own power. A wider site only destabilises the others.
_LOADING_STEPS = 2  # of Fisher scoring, which is enough from a start at the cavity's mean power


class UePrior(NamedTuple):
    variances: np.ndarray  # (D,), falling eigenvalues of R, which `CellPrior.scale` brings to the block's units
    basis: np.ndarray  # (D, D), its eigenvectors as rows
    shared: bool  # the basis is the identity, and the loading has the cell's spectrum
    gain: float  # the mean variance, in the block's units; 0 if unknown
    stated: float  # what each case adds to an average UE's log-odds. See `Prior`.
    widened: float


class CellPrior(NamedTuple):
    log_odds: float  # of an average UE being active
    scale: float
    spectrum: np.ndarray  # (D,), with a mean of one
    noise: float


class Scratch(NamedTuple):
    modes: np.ndarray  # (1, D), the cavity in the eigenbasis
    powers: np.ndarray  # (D,), of those
    stated: np.ndarray  # (D,), Wiener weights under R
    widened: np.ndarray  # (D,), and under the widened covariance


class Update(NamedTuple):
    log_odds: float
    loading: float  # 0 if R is the more probable case
    variance: float  # of the new site


class Seen(NamedTuple):
    """Of one cavity."""

    rank: int
    whole: float  # its energy
    v: float
    logdet: float  # see `stated_logdet`


class Weighed(NamedTuple):
    """What one cavity says of the two cases."""

    stated: float  # its log-likelihood ratio against silence
    widened: float
    rank: int  # how many modes have a weight of their own
    outside: float  # the cavity's energy in the others
    level: float  # and their Wiener weight in the widened case


class Verdict(NamedTuple):
    log_odds: float
    stated: float  # the probability of each case
    widened: float
    loading: float  # as fitted
    is_widened: bool  # that is the more probable case


@fused_step
def refit(cavity: np.ndarray, v: float, ue: UePrior, cell: CellPrior, scratch: Scratch) -> Update:
    """Apply the true prior to the `cavity`, a (1, D) row, and replace it by the new site's mean."""
    rank = rank_of(ue, cell, v)
    whole = energy(cavity[0])
    logdet = stated_logdet(ue, cell, rank, v)
    quiet = is_quiet(whole, v, ue)
    at_most = cell.log_odds + ue.stated + whole / v - logdet  # if R explained all of the cavity
    if quiet and at_most < SILENT:
        return Update(at_most, 0.0, 0.0)

    project_cavity(cavity, rank, ue, scratch)
    loading = 0.0 if quiet else fitted_loading(scratch.powers[:rank], whole, v, ue, cell)
    weighed = weigh(Seen(rank, whole, v, logdet), loading, ue, cell, scratch)
    verdict = judge(weighed.stated, weighed.widened, loading, ue, cell)
    if verdict.log_odds < SILENT - 1:
        return Update(verdict.log_odds, 0.0, 0.0)
    variance = new_site(cavity, v, weighed, verdict, ue, scratch)
    return Update(verdict.log_odds, loading if verdict.is_widened else 0.0, variance)


@fused_step
def is_quiet(whole: float, v: float, ue: UePrior) -> bool:
    """Whether a UE of known gain has a cavity that noise alone explains, so that it needs no loading."""
    dimensions = len(ue.variances)
    return ue.gain > 0 and whole < (dimensions + _QUIET * math.sqrt(dimensions)) * v


@fused_step
def project_cavity(cavity: np.ndarray, rank: int, ue: UePrior, scratch: Scratch) -> None:
    """Set the strong modes of `scratch`, and their powers."""
    modes = scratch.modes[:, :rank]
    if ue.shared:
        combine(modes[0], 1.0, cavity[0][:rank], 0.0, cavity[0][:rank])
    else:
        project(modes, cavity, ue.basis)
    for n in range(rank):
        scratch.powers[n] = power(modes[0, n])


@fused_step
def weigh(seen: Seen, loading: float, ue: UePrior, cell: CellPrior, scratch: Scratch) -> Weighed:
    """Follows `project_cavity`, and sets the Wiener weights. A loading of zero rules the widened case out."""
    rank, v = seen.rank, seen.v
    outside = seen.whole
    explained = 0.0
    for n in range(rank):
        scratch.stated[n] = 1 - v / (v + cell.scale * ue.variances[n])
        outside -= scratch.powers[n]
        explained += scratch.powers[n] * scratch.stated[n]
    outside = max(outside, 0.0)
    stated = explained / v - seen.logdet
    if not loading:
        return Weighed(stated, -np.inf, rank, outside, 0.0)
    level = loading / (loading + v)
    widened = outside * level / v + (len(ue.variances) - rank) * np.log1p(-level)
    widened += _widened_log_ratio(rank, loading, v, ue, cell, scratch)
    return Weighed(stated, widened, rank, outside, level)


@fused_step
def judge(stated: float, widened: float, loading: float, ue: UePrior, cell: CellPrior) -> Verdict:
    """From the two cases' log-likelihood ratios."""
    stated += cell.log_odds + ue.stated
    widened += cell.log_odds + ue.widened
    best = max(stated, widened)
    if best < SILENT - 1:
        return Verdict(best, 0.0, 0.0, loading, False)
    mixed = widened > -np.inf
    log_odds = best + np.log1p(np.exp(min(stated, widened) - best)) if mixed else best
    active = 1 / (1 + np.exp(-log_odds))
    share = np.exp(widened - log_odds) if mixed else 0.0
    return Verdict(log_odds, active * (1 - share), active * share, loading, widened > stated)


@fused_step
def new_site(cavity: np.ndarray, v: float, weighed: Weighed, verdict: Verdict, ue: UePrior, scratch: Scratch) -> float:
    """Divide the posterior by the cavity. The site's mean replaces the `cavity`, and its variance is returned."""
    dimensions, rank = len(ue.variances), weighed.rank
    modes = scratch.modes[:, :rank]
    # The posterior mean is `slope` times the cavity, plus `scratch.stated` times each strong mode.
    slope = verdict.widened * weighed.level
    variance = _mix(rank, verdict, slope, v, scratch)
    variance += (dimensions - rank) * slope * v + weighed.outside * slope * (weighed.level - slope)

    widest = WIDEST_SITE * (ue.gain + (verdict.loading if verdict.is_widened else 0.0))
    ratio = min(max(variance / (dimensions * v), 0.0), widest / (widest + v))
    boost = 1 / (1 - ratio)
    combine(cavity[0], (slope - ratio) * boost, cavity[0], 0.0, cavity[0])
    if verdict.log_odds > _NEGLIGIBLE_MEAN:
        for n in range(rank):
            modes[0, n] *= scratch.stated[n] * boost
        if ue.shared:
            combine(cavity[0][:rank], 1.0, cavity[0][:rank], 1.0, modes[0])
        else:
            vecmat(cavity, modes, ue.basis[:rank], ADD)
    return v * ratio * boost


@step
def _is_coloured(ue: UePrior, cell: CellPrior) -> bool:
    return ue.shared and cell.spectrum[0] > cell.spectrum[-1]


@fused_step
def rank_of(ue: UePrior, cell: CellPrior, v: float) -> int:
    """How many modes get their own weight, in whole vectors of four. The others share one."""
    dimensions = len(ue.variances)
    if _is_coloured(ue, cell):
        return dimensions
    rank = 0
    while rank < dimensions and ue.variances[rank] * cell.scale > _WEAK_MODE * v:
        rank += 4
    return min(rank, dimensions)


@step
def fitted_loading(powers: np.ndarray, whole: float, v: float, ue: UePrior, cell: CellPrior) -> float:
    """The loading that makes the cavity most likely. When it is white, that matches the cavity's mean power."""
    deviation = 1 / math.sqrt(len(ue.variances))  # of a cavity's mean power
    audible = _QUIET * deviation * (v - cell.noise)  # above the other UEs' interference
    faintest = min(_FAINTEST * deviation, 1.0) * cell.noise
    least = max(LEAST_LOADING * ue.gain, faintest, 0.0 if ue.gain else audible)
    loading = max(whole / len(ue.variances) - v - ue.gain / 2, least)
    for _ in range(_LOADING_STEPS if _is_coloured(ue, cell) else 0):
        total = loading + ue.gain / 2
        score = 0.0
        information = 0.0
        for n in range(len(powers)):
            weight = cell.spectrum[n] / (total * cell.spectrum[n] + v) ** 2
            score += weight * (powers[n] - v)
            information += weight * cell.spectrum[n]
        loading = max(score / information - ue.gain / 2, least)
    return loading


@step
def _widened_log_ratio(rank: int, loading: float, v: float, ue: UePrior, cell: CellPrior, scratch: Scratch) -> float:
    """The strong modes' part of the widened case's log-likelihood ratio. Sets its Wiener weights."""
    log_ratio = 0.0
    for start in range(0, rank, MODES_PER_LOGARITHM):
        product = 1.0
        for n in range(start, min(start + MODES_PER_LOGARITHM, rank)):
            variance = cell.scale * ue.variances[n] / 2 + loading * (cell.spectrum[n] if ue.shared else 1.0)
            unexplained = v / (v + variance)
            scratch.widened[n] = 1 - unexplained
            log_ratio += scratch.powers[n] * (1 - unexplained) / v
            product *= unexplained
        log_ratio += np.log(product)
    return log_ratio


@fused_step
def _mix(rank: int, chances: Verdict, slope: float, v: float, scratch: Scratch) -> float:
    """The strong modes' summed posterior variance. Their mean weight, less `slope`, replaces `scratch.stated`."""
    variance = 0.0
    for n in range(rank):
        stated = scratch.stated[n]
        widened = scratch.widened[n] if chances.widened > 0 else 0.0
        mean = chances.stated * stated + chances.widened * widened
        square = chances.stated * stated * stated + chances.widened * widened * widened
        variance += mean * v + scratch.powers[n] * (square - mean * mean)
        scratch.stated[n] = mean - slope
    return variance


@fused_step
def stated_logdet(ue: UePrior, cell: CellPrior, rank: int, v: float) -> float:
    """log det(I + R / v), over the strong modes."""
    logdet = 0.0
    for start in range(0, rank, MODES_PER_LOGARITHM):
        product = 1.0
        for variance in ue.variances[start : min(start + MODES_PER_LOGARITHM, rank)]:
            product *= 1 + cell.scale / v * variance
        logdet += np.log(product)
    return logdet
