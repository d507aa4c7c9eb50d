"""Pilots as they arrive at some offset, which is `Geometry.modes` compiled; and a block matched to all of them."""

import math
from typing import NamedTuple

import numpy as np

from juicerx.phy.kernels.jit import fused_step, inline, kernel, short_kernel, step
from juicerx.phy.kernels.linalg import SET, matmul, power
from juicerx.phy.kernels.records import LEAKING_MODES, KernelGeometry
from juicerx.phy.kernels.simd import combine, multiply

_LATE_MODE = 2  # the second axis's derivative
_LEAK_REACH = 128  # subcarriers. Half a percent of the leak goes further.
_ROWS_AT_ONCE = 32  # of a product with the ramps: enough to use them several times while they are in the cache


@fused_step
def on_grid(
    out: np.ndarray, spectrum: np.ndarray, points: np.ndarray, geometry: KernelGeometry, scratch: np.ndarray
) -> None:
    """One row of `out` for each of these points of the grid. `scratch` has at least as many."""
    transforms = len(geometry.transform) > 0
    late_points = len(geometry.late_ramps)
    early = scratch if transforms else out
    for row, point in enumerate(points):
        combine(early[row], 1.0, spectrum, 0.0, spectrum)
        multiply(early[row], geometry.early_ramps[point // late_points])
    if transforms:
        matmul(out, scratch[: len(out)], geometry.transform, SET)
    for row in range(len(out) if late_points > 1 else 0):
        multiply(out[row], geometry.late_ramps[points[row] % late_points])


@step
def at_offset(
    out: np.ndarray, spectrum: np.ndarray, offset: np.ndarray, geometry: KernelGeometry, scratch: np.ndarray
) -> None:
    """The first row modes, as many as `out` has rows. `scratch` has at least as many."""
    count, length = out.shape
    transforms = len(geometry.transform) > 0
    early_axes = 1 if transforms else len(offset)
    has_late = early_axes < len(offset)
    early = scratch if transforms else out
    for n in range(len(spectrum)):
        phase = 0.0
        for axis in range(early_axes):
            phase += offset[axis] * geometry.coordinates[axis, n]
        early[0, n] = spectrum[n] * complex(math.cos(phase), math.sin(phase))
    for q in range(1, count):
        combine(early[q], 1.0, early[0], 0.0, early[0])
        if not (has_late and q == _LATE_MODE):
            multiply(early[q], geometry.basis[q])
    if transforms:
        matmul(out, scratch[:count], geometry.transform, SET)
    if has_late:
        for n in range(length):
            phase = offset[1] * geometry.coordinates[1, n]
            scratch[0, n] = complex(math.cos(phase), math.sin(phase))
        for q in range(count):
            multiply(out[q], scratch[0])
        if count > _LATE_MODE:
            multiply(out[_LATE_MODE], geometry.basis[_LATE_MODE])
    first_leak = 1 + len(offset)
    for q in range(min(LEAKING_MODES, count - first_leak) if geometry.symbol_rows else 0):
        for start in range(0, length, geometry.symbol_rows):
            stop = start + geometry.symbol_rows
            _add_leak(out[first_leak + q][start:stop], out[q][start:stop])


@step
def _add_leak(out: np.ndarray, symbol: np.ndarray) -> None:
    """What a phase that rises evenly over the symbol, by one radian rms, moves between its subcarriers."""
    for distance in range(1, min(len(symbol), _LEAK_REACH)):
        share = math.sqrt(3) / (math.pi * distance)
        combine(out[distance:], 1.0, out[distance:], share, symbol[:-distance])
        combine(out[:-distance], 1.0, out[:-distance], -share, symbol[distance:])


@short_kernel
def modes_of(spectra: np.ndarray, offsets: np.ndarray, rows: np.ndarray, geometry: KernelGeometry) -> np.ndarray:
    """(K Q, L): all row modes of each of these UEs in turn."""
    count = len(geometry.basis)
    modes = np.empty((len(rows) * count, geometry.rows), spectra.dtype)
    scratch = np.empty(geometry.basis.shape, spectra.dtype)
    for k, row in enumerate(rows):
        at_offset(modes[k * count : (k + 1) * count], spectra[row], offsets[row], geometry, scratch)
    return modes


class Matcher(NamedTuple):
    """The inner products of some vectors with every point of a pilot's grid, whose signatures are never made.

    The late ramps and the transform are undone on the vectors, once for all UEs. What is left of a UE's grid is one
    product with the early ramps, after the rows that share a frequency have been added up.
    """

    vectors: np.ndarray  # (2, late points x vectors, L), conjugated; the second is scratch
    binned: np.ndarray  # (UEs at once x late points x vectors, bins)
    products: np.ndarray  # (the same, early points), conjugated


@inline
def new_matcher(vectors: int, geometry: KernelGeometry) -> Matcher:
    late_points, length = geometry.late_ramps.shape
    bins, early_points = geometry.binned_ramps.shape
    per_ue = late_points * vectors
    rows = max(_ROWS_AT_ONCE // per_ue, 1) * per_ue
    dtype = geometry.basis.dtype
    return Matcher(
        np.empty((2, per_ue, length), dtype), np.empty((rows, bins), dtype), np.empty((rows, early_points), dtype)
    )


@step
def aim(columns: np.ndarray, geometry: KernelGeometry, matcher: Matcher) -> int:
    """Take the vectors, (L, count). Returns how many UEs `match` can take at once."""
    length, count = columns.shape
    transforms = len(geometry.transform) > 0
    ramped = matcher.vectors[1 if transforms else 0]
    ramped.fill(0)
    for row in range(len(ramped)):
        for n in range(length):
            ramped[row, n] = columns[n, row % count].conjugate()
        multiply(ramped[row], geometry.late_ramps[row // count])
    if transforms:
        matmul(matcher.vectors[0], ramped, geometry.transform, SET)
    return len(matcher.products) // len(ramped)


@step
def match(spectra: np.ndarray, ues: np.ndarray, geometry: KernelGeometry, matcher: Matcher) -> None:
    """Set the products for these rows of `spectra`. Follows `aim`."""
    vectors, product = matcher.vectors[0], matcher.vectors[1, 0]
    rows = len(ues) * len(vectors)
    for row in range(rows):
        combine(product, 1.0, vectors[row % len(vectors)], 0.0, vectors[row % len(vectors)])
        multiply(product, spectra[ues[row // len(vectors)]])
        binned = matcher.binned[row]
        binned.fill(0)
        for run in geometry.runs:
            target = binned[run[1] : run[1] + run[2]]
            combine(target, 1.0, target, 1.0, product[run[0] :])
    matmul(matcher.products[:rows], matcher.binned[:rows], geometry.binned_ramps, SET)


@kernel
def best_matches(spectra: np.ndarray, columns: np.ndarray, geometry: KernelGeometry) -> tuple[np.ndarray, np.ndarray]:
    """(N, count) each: the largest squared product of each column with a point of each UE's grid, and that point."""
    count, late_points = columns.shape[1], len(geometry.late_ramps)
    matcher = new_matcher(count, geometry)
    at_once = aim(columns, geometry, matcher)
    largest = np.zeros((len(spectra), count))
    points = np.zeros((len(spectra), count), np.int64)
    ues = np.arange(len(spectra))
    for first in range(0, len(spectra), at_once):
        chosen = ues[first : first + at_once]
        match(spectra, chosen, geometry, matcher)
        for row in range(len(chosen) * late_points * count):
            i, k = chosen[row // (late_points * count)], row % count
            for early, product in enumerate(matcher.products[row]):
                if power(product) > largest[i, k]:
                    largest[i, k] = power(product)
                    points[i, k] = early * late_points + row // count % late_points
    return largest, points
