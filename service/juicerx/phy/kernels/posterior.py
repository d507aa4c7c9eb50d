"""From a block and some of the cell's UEs to their joint posterior, in as few calls from Python as can be."""

import math
from typing import NamedTuple

import numpy as np

from juicerx.phy.kernels import sweep
from juicerx.phy.kernels.jit import kernel, short_kernel
from juicerx.phy.kernels.linalg import CONJUGATE, SET, SUBTRACT, matmul, power, project, vecmat, whiten_by_panels
from juicerx.phy.kernels.records import SHARED, Arrays, Fit, System
from juicerx.phy.kernels.simd import combine, energy

# A mode is weak below this share of its UE's strongest one, kept within these multiples of the noise. Leaving weak
# modes out of the table halves it, and moves the estimate by less than 1%.
_WEAK_SHARE = 0.004
_ALWAYS_WEAK = 0.1
_NEVER_WEAK = 0.3
_WEAK_ENERGY = 0.003  # the most of an estimate's energy that may lie in weak modes, since each is fitted as if alone


class Solution(NamedTuple):
    table: np.ndarray  # see `sweep`
    edges: np.ndarray
    swept: np.ndarray  # for each UE in the table
    members: np.ndarray  # the model's rows that are swept
    fit: Fit  # of the members
    logdet: float  # of the covariance of y, given the members


@kernel
def solve(problem: Arrays, rows: np.ndarray, active: np.ndarray, weak: float) -> Solution:
    """Build the table over `rows`, and sweep those that are `active`."""
    system = system_of(problem, rows, weak)
    table = sweep.build(system)
    size = system.edges[-1]

    chosen = np.empty(len(rows), np.int64)
    members = np.empty(len(rows), np.int64)
    count = 0
    for k, row in enumerate(rows):
        chosen[count] = k
        members[count] = row
        count += active[k]
    swept = np.zeros(len(rows), np.bool_)
    logdet = sweep.flip(table, system.edges, swept, chosen[:count])

    spread = np.empty(size)
    for n in range(size):
        spread[n] = -table[n, n].real
    fit = finish(system, chosen[:count], table[size], spread)
    return Solution(table, system.edges, swept, members[:count], fit, logdet)


@kernel
def solve_directly(system: System) -> tuple[Fit, float]:
    """With all its UEs active, and the log-determinant. It takes half the time of a sweep, and leaves no table."""
    table = sweep.build(system)
    size = system.edges[-1]
    whitener = np.zeros_like(table)
    logdet = whiten_by_panels(table, whitener, size)  # which leaves the whitener's adjoint in `table`
    matched, whitened = table[size : size + 1, :size], whitener[size : size + 1, :size]
    vecmat(whitened, matched, table[:size], SET)
    vecmat(matched, whitened, whitener[:size], SET)
    spread = np.empty(size)
    for n in range(size):
        spread[n] = energy(table[n][n:size])
    return finish(system, np.arange(len(system.slots)), table[size], spread), logdet


@short_kernel
def system_of(problem: Arrays, rows: np.ndarray, weak: float) -> System:
    """`weak` scales the level below which a mode is weak; 0 makes them all strong."""
    y = np.empty_like(problem.y)
    for n in range(len(y)):
        combine(y[n], 1 / math.sqrt(problem.noise), problem.y[n], 0.0, problem.y[n])
    pilots = np.empty((len(rows), len(y)), y.dtype)
    slots = np.empty(len(rows), np.int64)
    for k, row in enumerate(rows):
        combine(pilots[k], 1.0, problem.pilots[row], 0.0, problem.pilots[row])
        slots[k] = problem.slots[row]
    variances = prior_variances(problem, rows)
    return System(y, pilots, variances, problem.bases, slots, edges_of(variances, weak))


@short_kernel
def prior_variances(problem: Arrays, rows: np.ndarray) -> np.ndarray:
    """Of each mode of these rows, over the noise variance."""
    found = np.empty((len(rows), len(problem.spectrum)))
    for k, row in enumerate(rows):
        loading = problem.loadings[row]
        scale = (0.5 if loading > 0 else 1.0) / problem.unit
        for n in range(found.shape[1]):
            shape = problem.spectrum[n] if problem.slots[row] == SHARED else 1.0
            found[k, n] = (scale * problem.variances[row, n] + loading * shape) / problem.noise
    return found


@short_kernel
def edges_of(variances: np.ndarray, weak: float) -> np.ndarray:
    """See `System`."""
    edges = np.zeros(len(variances) + 1, np.int64)
    for k in range(len(variances)):
        level = weak * min(max(_WEAK_SHARE * variances[k, 0], _ALWAYS_WEAK), _NEVER_WEAK)
        spare = 0.0
        for variance in variances[k]:
            spare += weak * _WEAK_ENERGY * variance**2 / (1 + variance)
        strong = variances.shape[1]
        while strong:
            variance = variances[k, strong - 1]
            spare -= variance**2 / (1 + variance)
            if variance > level or spare < 0:
                break
            strong -= 1
        edges[k + 1] = edges[k] + strong
    return edges


@short_kernel
def finish(system: System, chosen: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> Fit:
    """The fit of the `chosen` UEs, from the posterior `mean` and variance `spread` of their normalised strong modes.

    Each weak mode is then fitted alone to what the strong ones leave.
    """
    y, variances, edges = system.y, system.variances, system.edges
    count, dimensions = len(chosen), y.shape[1]
    pilots = np.empty((count, len(y)), y.dtype)
    modes = np.zeros((count, dimensions), y.dtype)
    channels = np.empty((count, dimensions), y.dtype)
    errors = np.empty((count, dimensions))
    prior_energy = 0.0
    freedom = 0.0

    for row, k in enumerate(chosen):
        combine(pilots[row], 1.0, system.pilots[k], 0.0, system.pilots[k])
        for n in range(edges[k + 1] - edges[k]):
            z = mean[edges[k] + n]
            left = min(max(spread[edges[k] + n], 0.0), 1.0)
            modes[row, n] = math.sqrt(variances[k, n]) * z
            errors[row, n] = variances[k, n] * left
            prior_energy += power(z)
            freedom += 1 - left
        vecmat(channels[row : row + 1], modes[row : row + 1], system.bases[system.slots[k]], SET)
    residual = y.copy()
    matmul(residual, pilots.T, channels, SUBTRACT)

    matmul(channels, pilots, residual, CONJUGATE)
    matched = np.empty((1, dimensions), y.dtype)
    for row, k in enumerate(chosen):
        basis = system.bases[system.slots[k]]
        project(matched, channels[row : row + 1], basis)
        for n in range(edges[k + 1] - edges[k], dimensions):
            share = variances[k, n] / (1 + variances[k, n] * energy(pilots[row]))
            modes[row, n] = share * matched[0, n]
            errors[row, n] = share
            prior_energy += share * power(matched[0, n])
            freedom += share
        vecmat(channels[row : row + 1], modes[row : row + 1], basis, SET)
    residual = y.copy()
    matmul(residual, pilots.T, channels, SUBTRACT)
    means = np.zeros(count)
    for row in range(count):
        for error in errors[row]:
            means[row] += error / dimensions
    return Fit(channels, errors, means, residual, np.float64(energy(residual.reshape(y.size))), prior_energy, freedom)
