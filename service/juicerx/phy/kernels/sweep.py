"""Exact Gaussian inference over a few UEs, by the sweep operator (Goodnight 1979).

Write each UE's channel as its strong modes times unit Gaussians z, so that y = H z + w with unit noise. The table is
the lower triangle of the conjugate of

    [ I + H^H H   H^H y ]
    [ y^H H       y^H y ]

and UE k owns rows `edges[k]:edges[k + 1]`. Sweeping a UE's rows conditions on its being active. The last row then
holds the joint MMSE estimate of the swept z, and their diagonal blocks hold minus the posterior covariances. Every
UE's likelihood ratio, given the others, can be read from its own block. The matrix Phi (x) I is never formed.
"""

import numpy as np

from juicerx.phy.kernels.jit import kernel, short_kernel, step
from juicerx.phy.kernels.linalg import ADD, CONJUGATE, LOWER, SET, SUBTRACT, matmul, vecmat, whiten
from juicerx.phy.kernels.records import MODES_PER_LOGARITHM, System
from juicerx.phy.kernels.simd import LANES, multiply, subtract_products

_LEAST_PIVOT = 1e-14  # rounding can leave one at zero or below
# Neighbouring UEs are swept together, which passes over a large table less often. A wide panel has its own cost.
_PANELS = 10
_WIDEST_PANEL = 32


@short_kernel
def build(system: System) -> np.ndarray:
    """The table with nobody swept. Its size is rounded up to whole vectors."""
    y, pilots = system.y, system.pilots
    count, dimensions = len(pilots), y.shape[1]
    size = (system.edges[-1] + LANES) // LANES * LANES
    matched = np.empty((count, dimensions), y.dtype)
    matmul(matched, pilots, y, CONJUGATE)
    overlaps = np.empty((count, count), y.dtype)
    matmul(overlaps, pilots, np.conj(pilots.T).copy(), LOWER)
    modes = np.zeros((dimensions, size), y.dtype)
    _scale_modes(modes, system, np.sqrt(system.variances).astype(y.real.dtype))
    table = np.zeros((size, size), y.dtype)
    _fill(table, modes, matched, overlaps, system.edges, np.empty(size, y.dtype))
    return table


@step
def _scale_modes(modes: np.ndarray, system: System, deviations: np.ndarray) -> None:
    """Set a column of `modes` to the conjugate of each strong eigenvector, times its standard deviation."""
    for k in range(len(system.slots)):
        start = system.edges[k]
        basis = system.bases[system.slots[k]]
        for n in range(system.edges[k + 1] - start):
            deviation = deviations[k, n]
            for m in range(len(modes)):
                modes[m, start + n] = complex(deviation * basis[n, m].real, -deviation * basis[n, m].imag)


@step
def _fill(
    table: np.ndarray, modes: np.ndarray, matched: np.ndarray, overlaps: np.ndarray, edges: np.ndarray, line: np.ndarray
) -> None:
    """An entry of H^H H is the inner product of two modes, times that of their UEs' pilots."""
    last = edges[-1]
    matmul(table, modes.T, modes, CONJUGATE | LOWER)
    for k in range(len(matched)):
        start, stop = edges[k], edges[k + 1]
        vecmat(table[last : last + 1, start:stop], matched[k : k + 1], modes[:, start:stop], SET)
        for j in range(k + 1):
            for column in range(edges[j], edges[j + 1]):
                line[column] = overlaps[k, j]
        for row in range(start, stop):
            multiply(table[row][: row + 1], line)
            table[row, row] += 1


@kernel
def flip(table: np.ndarray, edges: np.ndarray, swept: np.ndarray, ues: np.ndarray) -> float:
    """Sweep each of `ues` in or out, and note that in `swept`. Returns the change in log det of y's covariance."""
    logdet = 0.0
    most = max(_largest_rank(edges), min(len(table) // _PANELS, _WIDEST_PANEL))
    squares = np.empty((2, most, most), table.dtype)
    panels = np.empty((2, most, len(table)), table.dtype)
    start = -1
    for n, k in enumerate(ues):
        start = edges[k] if start < 0 else start
        next_joins = (
            n + 1 < len(ues) and ues[n + 1] == k + 1 and swept[k + 1] == swept[k] and edges[k + 2] - start <= most
        )
        if not next_joins:
            logdet += _sweep(table, start, edges[k + 1], -1 if swept[k] else 1, squares, panels)
            start = -1
        swept[k] = not swept[k]
    return logdet


@step
def _largest_rank(edges: np.ndarray) -> int:
    rank = 1
    for k in range(len(edges) - 1):
        rank = max(rank, edges[k + 1] - edges[k])
    return rank


@step
def _whiten_block(table: np.ndarray, start: int, stop: int, sign: int, squares: np.ndarray) -> float:
    for i in range(stop - start):
        for j in range(i + 1):
            squares[0, i, j] = table[start + i, start + j] if sign > 0 else -table[start + i, start + j]
    return whiten(squares[0], squares[1], stop - start)


@step
def _sweep(table: np.ndarray, start: int, stop: int, sign: int, squares: np.ndarray, panels: np.ndarray) -> float:
    rank = stop - start
    size = len(table)
    logdet = _whiten_block(table, start, stop, sign, squares)
    panel, whitened = panels[0][:rank], panels[1][:rank]
    for i in range(rank):  # the UE's rows in full, with -sign I for its own block
        row, source = panel[i], table[start + i]
        for j in range(start):
            row[j] = source[j]
        for j in range(start, stop):
            row[j] = -sign if j == start + i else 0
    for j in range(stop, size):
        source = table[j][start:stop]
        for i in range(rank):
            panel[i, j] = source[i].conjugate()
    matmul(whitened, squares[1][:rank, :rank], panel, SET)
    matmul(table, whitened.T, whitened, CONJUGATE | LOWER | (SUBTRACT if sign > 0 else ADD))
    matmul(panel, squares[0][:rank, :rank], whitened, SET)
    for i in range(rank):
        row, target = panel[i], table[start + i]
        for j in range(stop):
            target[j] = row[j]
    for j in range(stop, size):
        target = table[j][start:stop]
        for i in range(rank):
            target[i] = panel[i, j].conjugate()
    return logdet


@short_kernel
def log_ratios(table: np.ndarray, edges: np.ndarray, swept: np.ndarray) -> np.ndarray:
    """For each UE, log p(y | it is active) - log p(y | it is silent), with the others as `swept` has them."""
    rank = _largest_rank(edges)
    ratios = np.zeros(len(swept))
    blocks = np.empty((rank + 1, rank + 1, LANES), table.dtype)
    scales = np.empty((2, LANES), table.dtype)
    for first in range(0, len(swept), LANES):
        _factor_blocks(table, edges[first:], swept[first : first + LANES], blocks, scales, ratios[first:])
    return ratios


@step
def _factor_blocks(
    table: np.ndarray, edges: np.ndarray, swept: np.ndarray, blocks: np.ndarray, scales: np.ndarray, ratios: np.ndarray
) -> None:
    """Cholesky on each UE's own block, bordered by its part of the last row, whose last pivot is the quadratic form.

    A block is too small to fill a vector, so the UEs lie side by side along the last axis, padded with the identity.
    """
    rank = _largest_rank(edges[: len(swept) + 1])
    for k in range(LANES):
        used = k < len(swept)
        start = edges[k] if used else 0
        own = edges[k + 1] - start if used else 0  # how many modes it has
        sign = -1 if used and swept[k] else 1
        for i in range(rank):
            row = table[start + min(i, own)][start:]
            for j in range(i + 1):
                blocks[i, j, k] = (row[j] if sign > 0 else -row[j]) if i < own else i == j
            blocks[rank, i, k] = table[edges[-1], start + i] if i < own else 0
        blocks[rank, rank, k] = 0
        scales[0, k] = 1 + 1j
    for j in range(rank + 1):
        subtract_products(blocks[j], blocks[j], j, scales[0])
        for k in range(LANES):
            scale = np.float32(1) / np.sqrt(max(blocks[j, j, k].real, np.float32(_LEAST_PIVOT)))
            scales[1, k] = complex(scale, scale)
        for i in range(j + 1, rank + 1):
            subtract_products(blocks[i], blocks[j], j, scales[1])
    for k in range(len(swept)):
        product = 1.0
        for j in range(rank):
            product *= max(blocks[j, j, k].real, _LEAST_PIVOT)
            if (j + 1) % MODES_PER_LOGARITHM == 0 or j == rank - 1:
                ratios[k] += np.log(product)
                product = 1.0
        ratios[k] = (ratios[k] if swept[k] else -ratios[k]) - blocks[rank, rank, k].real
