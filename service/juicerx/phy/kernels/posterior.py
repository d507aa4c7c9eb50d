"""From a block and some of the cell's UEs to their joint posterior, in as few calls from Python as can be."""

import math

import numpy as np

from juicerx.phy.kernels import sweep
from juicerx.phy.kernels.jit import inline, kernel, short_kernel
from juicerx.phy.kernels.linalg import CONJUGATE, SET, SUBTRACT, matmul, power, project, vecmat
from juicerx.phy.kernels.simd import combine, energy
from juicerx.phy.kernels.sweep import System

# For the whole cell: y, pilots, variances, floors, bases, slots, the unit of power, and the noise variance.
Block = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, float, float]
# Channels, their error variances, the residual, its energy, the estimate's whitened energy, and its freedom.
Fit = tuple[np.ndarray, np.ndarray, np.ndarray, float, float, float]


@kernel
def solve(
    block: Block, rows: np.ndarray, active: np.ndarray, weak: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Fit, float]:
    """The table over `rows`, its edges and what is swept; then the `active` rows, their fit and log-determinant."""
    system = system_of(block, rows, weak)
    table, edges, swept = sweep.build(system), system[-1], np.zeros(len(rows), np.bool_)
    chosen, members, count = np.empty(len(rows), np.int64), np.empty(len(rows), np.int64), 0
    for k, row in enumerate(rows):
        chosen[count], members[count], count = k, row, count + active[k]
    logdet, spread = sweep.flip(table, edges, swept, chosen[:count]), np.empty(edges[-1])
    for n in range(edges[-1]):
        spread[n] = -table[n, n].real
    return table, edges, swept, members[:count], finish(system, chosen[:count], table[edges[-1]], spread), logdet


@short_kernel
def system_of(block: Block, rows: np.ndarray, weak: float) -> System:
    y, all_pilots, all_variances, floors, bases, all_slots, unit, noise = block
    scaled, pilots, slots = np.empty_like(y), np.empty((len(rows), len(y)), y.dtype), np.empty(len(rows), np.int64)
    for n in range(len(y)):
        combine(scaled[n], 1 / math.sqrt(noise), y[n], 0.0, y[n])
    for k, row in enumerate(rows):
        combine(pilots[k], 1.0, all_pilots[row], 0.0, all_pilots[row])
        slots[k] = all_slots[row]
    variances = prior_variances(all_variances, floors, rows, unit, noise)
    return scaled, pilots, variances, bases, slots, _edges(variances, weak)


@short_kernel
def prior_variances(
    variances: np.ndarray, floors: np.ndarray, rows: np.ndarray, unit: float, noise: float
) -> np.ndarray:
    found = np.empty((len(rows), variances.shape[1]))
    for k, row in enumerate(rows):
        for n in range(variances.shape[1]):
            found[k, n] = (variances[row, n] / unit * (0.5 if floors[row] > 0 else 1.0) + floors[row]) / noise
    return found


@inline
def _edges(variances: np.ndarray, weak: float) -> np.ndarray:
    """A mode well below both the noise and its UE's strongest mode is weak, and is fitted to what the rest leave."""
    edges = np.zeros(len(variances) + 1, np.int64)
    for k in range(len(variances)):
        edges[k + 1], level = edges[k], weak * min(max(0.004 * variances[k, 0], 0.1), 0.3)
        for variance in variances[k]:
            edges[k + 1] += variance > level
    return edges


@short_kernel
def finish(system: System, chosen: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> Fit:
    """From the strong modes' whitened posterior means and variances to the posterior of the `chosen` UEs."""
    y, pilots, variances, bases, slots, edges = system
    count, antennas = len(chosen), y.shape[1]
    weights, channels = np.zeros((count, antennas), y.dtype), np.empty((count, antennas), y.dtype)
    matched, used = np.empty((1, antennas), y.dtype), np.empty((count, len(y)), y.dtype)
    error, surprise, freedom = np.zeros(count), 0.0, 0.0
    for row, k in enumerate(chosen):
        combine(used[row], 1.0, pilots[k], 0.0, pilots[k])
        for n in range(edges[k + 1] - edges[k]):
            z, left = mean[edges[k] + n], min(max(spread[edges[k] + n], 0.0), 1.0)
            weights[row, n] = math.sqrt(variances[k, n]) * z
            error[row] += variances[k, n] * left / antennas
            surprise += power(z)
            freedom += 1 - left
        vecmat(channels[row : row + 1], weights[row : row + 1], bases[slots[k]], SET)
    residual = y.copy()
    matmul(residual, used.T, channels, SUBTRACT)

    matmul(channels, used, residual, CONJUGATE)
    for row, k in enumerate(chosen):
        project(matched, channels[row : row + 1], bases[slots[k]])
        for n in range(edges[k + 1] - edges[k], antennas):
            share = variances[k, n] / (1 + variances[k, n] * energy(used[row]))
            weights[row, n] = share * matched[0, n]
            error[row] += share / antennas
            surprise, freedom = surprise + share * power(matched[0, n]), freedom + share
        vecmat(channels[row : row + 1], weights[row : row + 1], bases[slots[k]], SET)
    residual = y.copy()
    matmul(residual, used.T, channels, SUBTRACT)
    return channels, error, residual, energy(residual.reshape(y.size)), surprise, freedom
