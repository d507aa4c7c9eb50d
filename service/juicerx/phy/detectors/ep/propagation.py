"""Expectation propagation on the prior x_i ~ (1 - eps) delta + eps CN(0, R_i).

Each UE keeps a Gaussian site CN(m_i, gamma_i I). An iteration solves the linear model under all the sites, takes
each UE's own site out again to leave a cavity observation r_i = x_i + CN(0, v_i I), applies the true prior to that
in the eigenbasis of R_i, and refits the site to the result. UEs that are clearly silent drop out as it goes.
"""

import math

import numpy as np

from juicerx.phy.kernels.jit import kernel, step
from juicerx.phy.kernels.linalg import CONJUGATE, LOWER, SET, SUBTRACT, matmul, strongest_mode, whiten
from juicerx.phy.kernels.simd import combine, energy
from juicerx.phy.kernels.sites import MOST_ACTIVE, SILENT, refit
from juicerx.phy.kernels.team import ALONE, Team, add_up, in_halves
from juicerx.phy.problem import Problem
from juicerx.phy.threads import worth_two_threads

_DECISIVE = 7.0  # log-odds beyond which nothing is gained by going on
# What a pass adds up: UEs active on average; kept; undecided; that moved at all, or far; cavity and site variances.
_ACTIVE, _KEPT, _UNDECIDED, _MOVED, _JUMPED, _SPREAD, _SHIFT = range(_TOTALS := 7)

Result = tuple[np.ndarray, np.ndarray, float, int, bool]


def propagate(problem: Problem, least_noise: float, damping: float, max_iterations: int, most_strangers: int) -> Result:
    """Each UE's probability and floor (0 if it follows R_i), then the noise variance, iterations, and convergence.

    The noise variance is estimated when `least_noise` is below it. The activity rate always is. Up to `most_strangers`
    unregistered transmitters are nulled along the way.
    """
    model, (count, length) = problem.model, problem.pilots.shape
    arguments = (
        problem.y, problem.pilots, model.variances, problem.unit, model.bases, model.slots, problem.doubt,
        problem.noise, least_noise, *problem.seen_counts(), damping, max_iterations, most_strangers,
    )  # fmt: skip
    if not worth_two_threads(count * (entries := length**2 + problem.y.size)):
        return _propagate(ALONE, 0, count, *arguments)
    one, other = in_halves(
        lambda team, first, last: _propagate(team, first, last, *arguments), count, 2 * entries + _TOTALS
    )
    return one[0] + other[0], one[1] + other[1], *one[2:]


@kernel
def _propagate(
    team: Team,
    first: int,
    last: int,
    y: np.ndarray,
    all_pilots: np.ndarray,
    variances: np.ndarray,
    unit: float,
    bases: np.ndarray,
    slots: np.ndarray,
    doubt: np.ndarray,
    noise: float,
    least_noise: float,
    seen_active: float,
    seen_silent: float,
    damping: float,
    max_iterations: int,
    most_strangers: int,
) -> Result:
    """This thread's UEs are `first:last`; the results for the others are zero."""
    total, count, (length, antennas) = len(all_pilots), last - first, y.shape
    pilots, scaled = all_pilots[first:last].copy(), np.empty((count, length), y.dtype)
    means, cavities = np.zeros((count, antennas), y.dtype), np.empty((count, antennas), y.dtype)
    squares, blocks = np.zeros((2, length, length), y.dtype), np.empty((2, length, antennas), y.dtype)
    scratch, weights, totals = np.empty((2, antennas), y.dtype), np.empty((2, antennas)), np.zeros(_TOTALS)
    rows, gamma, cavity_variance = np.arange(first, last), np.empty(total), np.empty(count)
    log_odds, floors, chance, gains = np.zeros(total), np.zeros(total), np.zeros(total), np.zeros(total)

    active, gamma = _start(y, variances, unit, noise, gains, gamma), gamma[first:last]
    _sum_sites(pilots, means[:0], gamma, scaled, squares[0], blocks[0])
    add_up(team, squares[0], blocks[0], totals)

    loudest = 4 * energy(y.reshape(y.size)) / antennas  # bounds the floors, or UEs on one pilot would outbid each other
    iteration, everyone, recalled, learn_noise = 0, True, False, least_noise < noise
    while iteration < max_iterations:
        ratio = _cavities(
            most_strangers, y, pilots[:count], means, gamma, noise, learn_noise,
            scaled[:count], squares, blocks, cavities[:count], cavity_variance,
        )  # fmt: skip
        # Interference from undecided UEs is not white: it crowds the directions where UEs are. Taking it at more
        # than its mean power at first, and whenever the residual says so, avoids early and overconfident errors.
        caution, excess = 1 + 0.6 ** (iteration + 1), max(energy(blocks[1].reshape(y.size)) / (1.25 * y.size), 1.0)
        before, iteration, kept = noise, iteration + 1, 0
        if learn_noise:
            noise = max(noise * min(ratio, 2.0), least_noise)
        active = min(active, MOST_ACTIVE * total)
        prior = math.log((active + seen_active) / (total - active + seen_silent))
        totals.fill(0)
        for j in range(count):
            i, v = rows[j], noise + max(cavity_variance[j] * excess - noise, 0.0) * caution
            log_odds[i], floors[i], site = refit(
                cavities[j : j + 1], v, variances[i], 1 / unit, gains[i], bases[slots[i]], doubt[i],
                noise, loudest, prior, scratch, weights,
            )  # fmt: skip
            now = 1 / (1 + math.exp(-log_odds[i]))
            change, chance[i] = abs(now - chance[i]), now
            totals[_ACTIVE] += now
            totals[_UNDECIDED] += abs(log_odds[i]) <= _DECISIVE
            totals[_MOVED] += change >= 0.02
            totals[_JUMPED] += change > 0.5
            if log_odds[i] > SILENT:
                totals[_SPREAD] += v
                totals[_SHIFT] += abs(site - gamma[j])
                combine(means[kept], damping, cavities[j], 1 - damping, means[j])
                gamma[kept] = damping * site + (1 - damping) * gamma[j]
                if kept < j:
                    combine(pilots[kept], 1.0, pilots[j], 0.0, pilots[j])
                rows[kept], kept = i, kept + 1
        totals[_KEPT] = count = kept
        _sum_sites(pilots[:count], means[:count], gamma, scaled, squares[0], blocks[0])
        add_up(team, squares[0], blocks[0], totals)

        steady = not totals[_MOVED] and abs(noise / before - 1) < 0.02 and totals[_SHIFT] < 0.05 * totals[_SPREAD]
        decided = not (totals[_UNDECIDED] or learn_noise or (recalled and totals[_JUMPED]))
        if steady or decided or not totals[_KEPT]:
            if recalled or everyone:
                return chance, floors, noise, iteration, True
            recalled = True  # the dropped UEs get one more look, now that the interference is gone
            for i in range(first, last):
                if not log_odds[i] > SILENT:
                    combine(pilots[count], 1.0, all_pilots[i], 0.0, all_pilots[i])
                    combine(means[count], 0.0, y[0], 0.0, y[0])
                    rows[count], gamma[count], count = i, 0.0, count + 1
        active, everyone = totals[_ACTIVE], totals[_KEPT] == total
    return chance, floors, noise, iteration, False


@step
def _start(
    y: np.ndarray, variances: np.ndarray, unit: float, noise: float, gains: np.ndarray, gamma: np.ndarray
) -> float:
    """Set the gains and the first sites, for as many active UEs as the block's energy suggests. Returns that number."""
    (length, antennas), total = y.shape, len(gains)
    received, known, summed = -length * noise, 0, 0.0
    for row in range(length):
        received += energy(y[row]) / antennas
    for i in range(total):
        gain = 0.0
        for n in range(antennas):
            gain += variances[i, n]
        gains[i] = gain / (unit * antennas)
        known, summed = known + (gain > 0), summed + gains[i]
    typical = max(summed / known, noise) if known else max(received / (0.5 * length), noise)
    active = min(max(received / typical, 0.5), MOST_ACTIVE * total, 2.0 * length)
    for i in range(total):
        gamma[i] = active / total * (gains[i] if gains[i] > 0 else typical)
    return active


@step
def _sum_sites(
    pilots: np.ndarray, means: np.ndarray, gamma: np.ndarray, scaled: np.ndarray, square: np.ndarray, block: np.ndarray
) -> None:
    """`square` = conj(Phi diag(gamma) Phi^H) and `block` = Phi m. UEs beyond `means` have a mean of zero."""
    for j in range(len(pilots)):
        combine(scaled[j], gamma[j], pilots[j], 0.0, pilots[j])
    matmul(square, pilots.T, scaled, CONJUGATE | LOWER)
    matmul(block, pilots[: len(means)].T, means, SET)


@step
def _cavities(
    most_strangers: int,
    y: np.ndarray,
    pilots: np.ndarray,
    means: np.ndarray,
    gamma: np.ndarray,
    noise: float,
    learn_noise: bool,
    scaled: np.ndarray,
    squares: np.ndarray,
    blocks: np.ndarray,
    cavities: np.ndarray,
    cavity_variance: np.ndarray,
) -> float:
    """With C = Phi diag(gamma) Phi^H + noise I and a_i = phi_i^H C^-1 phi_i, set

        v_i = 1 / a_i - gamma_i,    r_i = m_i + phi_i^H C^-1 (y - Phi m) / a_i,

    and return the factor by which the likelihood's fixed-point rule would change the noise variance.
    `squares[0]` and `blocks[0]` come from `_sum_sites`.
    """
    length, antennas = y.shape
    for n in range(length):
        squares[0, n, n] += noise
        combine(blocks[0, n], 1.0, y[n], -1.0, blocks[0, n])
    whiten(squares[0], squares[1], length)
    matmul(blocks[1], squares[1], blocks[0], CONJUGATE)  # the whitened residual
    _deflate(most_strangers, blocks[1], squares[0], squares[1], blocks[0][:1])
    stripe = (length + 31) // 32 * 8
    for start in range(0, length, stripe):  # the whitened pilots. Until it is deflated, the whitener is triangular
        depth = length if most_strangers else start + stripe
        matmul(scaled[:, start : start + stripe], pilots[:, :depth], squares[0][:depth, start : start + stripe], SET)
    matmul(cavities, scaled, blocks[1], CONJUGATE)
    for j in range(len(pilots)):
        inverse = 1 / max(energy(scaled[j]), 1e-20)
        cavity_variance[j] = max(inverse - gamma[j], noise)
        combine(cavities[j], inverse, cavities[j], 1.0, means[j])
    if not learn_noise:
        return 1.0
    matmul(blocks[0], squares[0], blocks[1], CONJUGATE)
    found = expected = 0.0
    for n in range(length):
        found, expected = found + energy(blocks[0, n]), expected + antennas * energy(squares[0, n])
    return found / expected


@step
def _deflate(most: int, whitened: np.ndarray, whitener: np.ndarray, scratch: np.ndarray, right: np.ndarray) -> None:
    """Give C a rank-one term for each singular value of the whitened residual that noise cannot reach."""
    (length, antennas), left, image = whitened.shape, scratch[:1], scratch[-1:]
    for _ in range(most):
        level = strongest_mode(whitened, left, right, 20) / antennas
        if level < 1.3 * (1 + math.sqrt(length / antennas)) ** 2:
            return
        share = 1 - 1 / math.sqrt(level)
        combine(right[0], share, right[0], 0.0, right[0])
        matmul(whitened, left.T, right, SUBTRACT)
        for n in range(length):
            image[0, n] = 0
            for m in range(length):
                image[0, n] += share * whitener[n, m] * left[0, m].conjugate()
        matmul(whitener, image.T, left, SUBTRACT)
