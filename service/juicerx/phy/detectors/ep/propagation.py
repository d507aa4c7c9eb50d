"""Expectation propagation on the prior x_i ~ (1 - eps) delta + eps CN(0, R_i).

Each UE keeps a Gaussian site CN(m_i, gamma_i I). An iteration solves the linear model under all the sites, takes
each UE's own site out again to leave a cavity observation r_i = x_i + CN(0, v_i I), applies the true prior to that
in the eigenbasis of R_i, and refits the site to the result. UEs that are clearly silent drop out as it goes.

An active UE follows R_i with probability 1 - doubt_i. Otherwise it follows R_i / 2 + floor I, with the floor fitted
to the block, which covers a UE that moved, grew louder, or has no covariance yet.
"""

import math

import numpy as np

from juicerx.phy.kernels.jit import kernel, step
from juicerx.phy.kernels.linalg import (
    ADD,
    CONJUGATE,
    LOWER,
    SET,
    SUBTRACT,
    matmul,
    power,
    project,
    strongest_mode,
    vecmat,
    whiten,
)
from juicerx.phy.kernels.simd import combine, energy

_SILENT = -12.0  # log-odds below which a UE leaves the working set
_DECISIVE = 7.0  # log-odds beyond which nothing is gained by going on
FLOOR_COST = 3.0  # nats charged for fitting a floor to the block
MOST_ACTIVE = 0.4  # share of UEs that the prior may count as active, so that no evidence never means "active"


@kernel
def propagate(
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
) -> tuple[np.ndarray, np.ndarray, float, int, bool]:
    """Each UE's probability and floor (0 if it follows R_i), then the noise variance, iterations, and convergence.

    The noise variance is estimated when `least_noise` is below it. The activity rate always is, from a beta prior
    with the two `seen` counts. Up to `most_strangers` unregistered transmitters are nulled along the way.
    """
    total, (length, antennas) = len(all_pilots), y.shape
    pilots, scaled = all_pilots.copy(), np.empty_like(all_pilots)
    means, cavities = np.zeros((total, antennas), y.dtype), np.empty((total, antennas), y.dtype)
    squares, blocks = np.empty((2, length, length), y.dtype), np.empty((2, length, antennas), y.dtype)
    scratch, weights = np.empty((2, antennas), y.dtype), np.empty((2, antennas))
    rows, gamma, cavity_variance = np.arange(total), np.empty(total), np.empty(total)
    log_odds, floors, chance, gains = np.zeros(total), np.zeros(total), np.zeros(total), np.zeros(total)

    active = _start(y, variances, unit, noise, gains, gamma)

    loudest = 4 * energy(y.reshape(y.size)) / antennas  # bounds the floors, or UEs on one pilot would outbid each other
    count, iteration, recalled, learn_noise = total, 0, False, least_noise < noise
    while iteration < max_iterations:
        ratio = _cavities(
            most_strangers,
            y,
            pilots[:count],
            means[:count],
            gamma,
            noise,
            learn_noise,
            scaled[:count],
            squares,
            blocks,
            cavities[:count],
            cavity_variance,
        )
        # Interference from undecided UEs is not white: it crowds the directions where UEs are. Taking it at more
        # than its mean power at first, and whenever the residual says so, avoids early and overconfident errors.
        caution, excess = 1 + 0.6 ** (iteration + 1), max(energy(blocks[1].reshape(y.size)) / (1.25 * y.size), 1.0)
        change, iteration = 0.0, iteration + 1
        if learn_noise:
            before, noise = noise, max(noise * min(ratio, 2.0), least_noise)
            change = abs(noise / before - 1)
        active = min(active, MOST_ACTIVE * total)
        prior = math.log((active + seen_active) / (total - active + seen_silent))
        kept, active, closest, spread, shift = 0, 0.0, np.inf, 1e-30, 0.0
        for j in range(count):
            i, v = rows[j], noise + max(cavity_variance[j] * excess - noise, 0.0) * caution
            log_odds[i], floors[i], site = _refit(
                cavities[j : j + 1],
                v,
                variances[i],
                1 / unit,
                gains[i],
                bases[slots[i]],
                doubt[i],
                noise,
                loudest,
                prior,
                scratch,
                weights,
            )
            now = 1 / (1 + math.exp(-log_odds[i]))
            change, chance[i] = max(change, abs(now - chance[i])), now
            active, closest = active + now, min(closest, abs(log_odds[i]))
            if log_odds[i] > _SILENT:
                spread, shift = spread + v, shift + abs(site - gamma[j])
                combine(means[kept], damping, cavities[j], 1 - damping, means[j])
                gamma[kept] = damping * site + (1 - damping) * gamma[j]
                if kept < j:
                    combine(pilots[kept], 1.0, pilots[j], 0.0, pilots[j])
                rows[kept], kept = i, kept + 1

        steady = change < 0.02 and shift < 0.05 * spread
        decided = closest > _DECISIVE and not learn_noise and not (recalled and change > 0.5)
        everyone, count = count == total, kept
        if (steady or decided or count == 0) and (recalled or everyone):
            return chance, floors, noise, iteration, True
        if steady or decided or count == 0:  # the dropped UEs get one more look, now that the interference is gone
            recalled = True
            for i in range(total):
                if not log_odds[i] > _SILENT:
                    combine(pilots[count], 1.0, all_pilots[i], 0.0, all_pilots[i])
                    combine(means[count], 0.0, y[0], 0.0, y[0])
                    rows[count], gamma[count], count = i, 0.0, count + 1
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
    """
    length, antennas = y.shape
    for j in range(len(pilots)):
        combine(scaled[j], gamma[j], pilots[j], 0.0, pilots[j])
    matmul(squares[0], pilots.T, scaled, CONJUGATE | LOWER)  # conj(C)
    for n in range(length):
        squares[0, n, n] += noise
        combine(blocks[0, n], 1.0, y[n], 0.0, y[n])
    whiten(squares[0], squares[1], length)
    matmul(blocks[0], pilots.T, means, SUBTRACT)
    matmul(blocks[1], squares[1], blocks[0], CONJUGATE)  # the whitened residual
    _deflate(most_strangers, blocks[1], squares[0], squares[1], blocks[0][:1])
    matmul(scaled, pilots, squares[0], SET)  # the whitened pilots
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


@step
def _refit(
    cavity: np.ndarray,
    v: float,
    variances: np.ndarray,
    scale: float,
    gain: float,
    basis: np.ndarray,
    doubt: float,
    noise: float,
    loudest: float,
    prior: float,
    scratch: np.ndarray,
    weights: np.ndarray,
) -> tuple[float, float, float]:
    """One UE's log-odds, floor and new site variance. The new site mean replaces the cavity."""
    antennas = len(variances)
    rank = 0
    while rank < antennas and variances[rank] * scale > 0.1 * v:
        rank += 4
    rank = min(rank, antennas)
    modes, whole, logdet = scratch[:1, :rank], energy(cavity[0]), _logdet(variances[:rank], scale / v)
    quiet = gain > 0 and whole < (antennas + 3 * math.sqrt(antennas)) * v
    if quiet and prior + whole / v - logdet < _SILENT:  # even if R explained all of the cavity
        return prior + whole / v - logdet, 0.0, 0.0
    project(modes, cavity, basis)

    fitting = (
        prior
        + _explained(modes[0], variances, scale, v, weights[0])
        - logdet
        + (-doubt if doubt < 0.01 else math.log1p(-doubt))
    )
    floor, straying, level = max(min(whole / antennas - v - gain / 2, loudest), gain / 4, noise), -np.inf, 0.0
    if not quiet:
        level = floor / (floor + v)
        straying = prior + math.log(doubt) - FLOOR_COST + whole * level / v + antennas * math.log1p(-level)
        straying += _explained(modes[0], variances, scale / 2, floor + v, weights[1])
        straying -= _logdet(variances[:rank], scale / (2 * (floor + v)))
    best = max(fitting, straying)
    if best < _SILENT - 1:
        return best, 0.0, 0.0
    log_odds = best + math.log1p(math.exp(min(fitting, straying) - best)) if straying > best - 20 else best
    p_fit = 1 / (1 + math.exp(-log_odds))
    p_stray = p_fit * math.exp(straying - log_odds) if straying > best - 20 else 0.0
    p_fit -= p_stray

    # The posterior mean is `shrink` times each strong mode, and `p_stray * level` times everything else.
    outside, variance, slope = whole, 0.0, p_stray * level
    for n in range(rank):
        one, other = weights[0, n], level + (1 - level) * weights[1, n] if p_stray > 0 else 0.0
        shrink, seen = p_fit * one + p_stray * other, power(modes[0, n])
        variance += shrink * v + seen * (p_fit * one * one + p_stray * other * other - shrink * shrink)
        outside, weights[0, n] = outside - seen, shrink - slope
    variance += (antennas - rank) * slope * v + max(outside, 0.0) * (p_stray * level * level - slope * slope)

    # Divide the cavity out. A site wider than twice the UE's own power only destabilises the others.
    widest = 2 * (gain + (floor if p_stray > 0.1 * p_fit else 0.0))
    ratio = min(max(variance / (antennas * v), 0.0), widest / (widest + v))
    boost = 1 / (1 - ratio)
    combine(cavity[0], (slope - ratio) * boost, cavity[0], 0.0, cavity[0])
    if log_odds > -6:
        for n in range(rank):
            modes[0, n] *= weights[0, n] * boost
        vecmat(cavity, modes, basis[:rank], ADD)
    return log_odds, floor if straying > fitting else 0.0, v * ratio * boost


@step
def _explained(modes: np.ndarray, variances: np.ndarray, scale: float, white: float, weights: np.ndarray) -> float:
    """What adding `scale * variances` to a `white` covariance takes off r^H Cov^-1 r. Sets the Wiener weights."""
    explained = 0.0
    for n in range(len(modes)):
        weights[n] = 1 - white / (white + scale * variances[n])
        explained += power(modes[n]) * weights[n]
    return explained / white


@step
def _logdet(variances: np.ndarray, scale: float) -> float:
    """log det(I + scale * diag(variances)), with one logarithm for every sixteen modes."""
    logdet = 0.0
    for start in range(0, len(variances), 16):
        product = 1.0
        for variance in variances[start : start + 16]:
            product *= 1 + scale * variance
        logdet += math.log(product)
    return logdet
