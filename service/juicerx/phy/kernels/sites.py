"""The prior's part of expectation propagation: from one UE's cavity r = x + CN(0, v I) to its next site.

An active UE follows R with probability 1 - doubt. Otherwise it follows R / 2 + floor I, with the floor fitted to the
block, which covers a UE that moved, grew louder, or has no covariance yet.
"""

import math

import numpy as np

from juicerx.phy.kernels.jit import step
from juicerx.phy.kernels.linalg import ADD, power, project, vecmat
from juicerx.phy.kernels.simd import combine, energy

SILENT = -12.0  # log-odds below which a UE leaves the working set
FLOOR_COST = 3.0  # nats charged for fitting a floor to the block
MOST_ACTIVE = 0.4  # share of UEs that the prior may count as active, so that no evidence never means "active"


@step
def refit(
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
    if quiet and prior + whole / v - logdet < SILENT:  # even if R explained all of the cavity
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
    if best < SILENT - 1:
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
