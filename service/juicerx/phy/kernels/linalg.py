"""Small dense complex linear algebra, in place, for complex64 and complex128 alike."""

import math
from typing import Any

import numpy as np
from numba import types

from juicerx.phy.kernels.jit import intrinsic, step
from juicerx.phy.kernels.simd import WIDTH, combine, energy, four_inner_products, tile

# Flags of `matmul`.
SET = 0
ADD = 1  # to `out`
SUBTRACT = 2  # from it
CONJUGATE = 4  # `a`
LOWER = 8  # only the lower triangle of `out` matters

# Register tiles, named for their columns and rows.
_double_4 = tile(4, WIDTH, 2)
_wide_4 = tile(4, WIDTH)
_narrow_4 = tile(4, 4)
_single_4 = tile(4, 1)
_twelve_1 = tile(1, 4, 3)
_eight_1 = tile(1, 4, 2)
_four_1 = tile(1, 4)
_single_1 = tile(1, 1)
_PANEL = 16  # rows and columns that `whiten_by_panels` takes at a time
_DEPTH = 128  # of the inner dimension at a time, so that a strip of both operands stays in cache


def _matmul(out: np.ndarray, left: np.ndarray, right: np.ndarray, flags: int) -> None:
    alpha = -1.0 if flags & SUBTRACT else 1.0
    sign = -1.0 if flags & CONJUGATE else 1.0
    rows, columns = out.shape
    for start in range(0, max(left.shape[1], 1), _DEPTH):
        a, b = left[:, start : start + _DEPTH], right[start : start + _DEPTH]
        add = start > 0 or flags & (ADD | SUBTRACT) != 0
        for i in range(0, rows - 3, 4):
            needed = min(columns, i + 4) if flags & LOWER else columns
            j = 0
            while WIDTH == 8 and j + 2 * WIDTH <= columns and j + WIDTH < needed:  # only AVX-512 has the registers
                _double_4(out, a, b, i, j, alpha, sign, add)
                j += 2 * WIDTH
            while j + WIDTH <= columns and j + 4 < needed:
                _wide_4(out, a, b, i, j, alpha, sign, add)
                j += WIDTH
            while j + 4 <= columns and j < needed:
                _narrow_4(out, a, b, i, j, alpha, sign, add)
                j += 4
            while j < needed:
                _single_4(out, a, b, i, j, alpha, sign, add)
                j += 1
        for i in range(rows - rows % 4, rows):
            vecmat(out[i : i + 1], a[i : i + 1], b, flags | ADD if add else flags)


@step
def vecmat(out: np.ndarray, a: np.ndarray, b: np.ndarray, flags: int) -> None:
    """`matmul` for an `out` and `a` of one row, at less cost per call."""
    alpha = -1.0 if flags & SUBTRACT else 1.0
    sign = -1.0 if flags & CONJUGATE else 1.0
    add = flags & (ADD | SUBTRACT) != 0
    columns = out.shape[1]
    j = 0
    while j + 12 <= columns:
        _twelve_1(out, a, b, 0, j, alpha, sign, add)
        j += 12
    if j + 8 <= columns:
        _eight_1(out, a, b, 0, j, alpha, sign, add)
        j += 8
    elif j + 4 <= columns:
        _four_1(out, a, b, 0, j, alpha, sign, add)
        j += 4
    while j < columns:
        _single_1(out, a, b, 0, j, alpha, sign, add)
        j += 1


_compiled_matmul: Any = step(_matmul)


def _typed_matmul(_: Any, out: Any, a: Any, b: Any, flags: Any) -> Any:
    """`out = a @ b`, changed by `flags`. Rows of `out` and `b` are contiguous; `a` may be a transposed view.

    Typed here so that all array layouts share one compiled body per precision.
    """
    signature = types.void(*(types.Array(x.dtype, 2, "A") for x in (out, a, b)), types.intp)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        _compiled_matmul.compile(signature.args)
        compiled = _compiled_matmul.overloads[signature.args]
        context.add_linking_libs([compiled.library])
        context.call_internal(builder, compiled.fndesc, compiled.signature, arguments)

    return signature, generate


matmul = intrinsic(_typed_matmul, _matmul)


@step
def project(out: np.ndarray, x: np.ndarray, vectors: np.ndarray) -> None:
    """The one row `out = x @ vectors^H`, over as many of the rows of `vectors` as `out` has room for."""
    count, size = out.shape[1], x.shape[1]
    for first in range(0, count - 3, 4):
        four_inner_products(out, x, vectors, first, size - size % 4)
    for k in range(count - count % 4, count):
        out[0, k] = 0
    for k in range(0 if size % 4 else count - count % 4, count):
        for m in range(size - size % 4 if k < count - count % 4 else 0, size):
            out[0, k] += vectors[k, m].conjugate() * x[0, m]


@step
def power(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@step
def whiten(matrix: np.ndarray, inverse: np.ndarray, size: int) -> float:
    """Invert the Cholesky factor of a Hermitian matrix, and return the matrix's log-determinant.

    Reads the lower triangle of `matrix[:size, :size]`, and destroys it. Afterwards `inverse[:size, :size]` is the
    lower-triangular W with `W matrix W^H = I`. Row i of the factor and of its inverse follow from the rows of the
    inverse above, so all the work is in vector-matrix products; `matrix` keeps W^H for them.
    """
    logdet = 0.0
    for i in range(size):
        diagonal = matrix[i, i].real
        for j in range(i + 1):
            inverse[i, j] = 0
        vecmat(inverse[i : i + 1, :i], matrix[i : i + 1, :i], matrix[:i, :i], SET)  # row i of the factor
        # Rounding can leave a singular matrix's pivot at zero or below.
        pivot = max(diagonal - energy(inverse[i][:i]), 1e-14 * abs(diagonal), 1e-30)
        vecmat(matrix[i : i + 1, :i], inverse[i : i + 1, :i], inverse[:i, :i], SET)
        scale = 1 / math.sqrt(pivot)
        for j in range(i):
            entry = matrix[i, j] * -scale
            inverse[i, j] = entry
            matrix[j, i] = entry.conjugate()
            inverse[j, i] = matrix[i, j] = 0
        inverse[i, i] = matrix[i, i] = scale
        logdet += math.log(pivot)
    return logdet


@step
def whiten_by_panels(matrix: np.ndarray, inverse: np.ndarray, size: int) -> float:
    """`whiten`, for a matrix large enough to gain from matrix products. `inverse` must be zero going in."""
    logdet = 0.0
    for start in range(0, size, _PANEL):
        stop = min(start + _PANEL, size)
        given, found = matrix[start:stop], inverse[start:stop]
        for j in range(0, start, _PANEL):  # these rows of the factor
            end = j + _PANEL
            matmul(found[:, j:end], given[:, :end], matrix[:end, j:end], SET)
        _adjoint(matrix[:start, start:stop], found)
        matmul(given[:, start:stop], found[:, :start], matrix[:start, start:stop], SUBTRACT | LOWER)
        logdet += whiten(given[:, start:], found[:, start:], stop - start)

        for j in range(0, start, _PANEL):  # and of its inverse
            matmul(given[:, j : j + _PANEL], found[:, j:start], inverse[j:start, j : j + _PANEL], SET)
        for row in range(stop - start):
            combine(found[row][:start], 0.0, given[row][:start], 0.0, given[row][:start])
        matmul(found[:, :start], found[:, start:stop], given, SUBTRACT)
        _adjoint(matrix[:start, start:stop], found)
        for row in range(stop - start):
            combine(given[row][:start], 0.0, found[row][:start], 0.0, found[row][:start])
    return logdet


@step
def _adjoint(out: np.ndarray, matrix: np.ndarray) -> None:
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] = matrix[j, i].conjugate()


@step
def strongest_mode(matrix: np.ndarray, left: np.ndarray, right: np.ndarray, steps: int) -> float:
    """The largest squared singular value, by power iteration. Sets the rows `left` = u and `right` = u^H matrix."""
    start = 0
    for row in range(len(matrix)):
        start = row if energy(matrix[row]) > energy(matrix[start]) else start
    combine(right[0], 1.0, matrix[start], 0.0, matrix[start])
    for _ in range(steps):
        combine(right[0], 1 / math.sqrt(energy(right[0]) + 1e-30), right[0], 0.0, right[0])
        for row in range(len(matrix)):
            total = matrix.dtype.type(0)
            for column in range(matrix.shape[1]):
                total += matrix[row, column] * right[0, column].conjugate()
            left[0, row] = total
        combine(left[0], 1 / math.sqrt(energy(left[0]) + 1e-30), left[0], 0.0, left[0])
        vecmat(right, left, matrix, CONJUGATE)
    return energy(right[0])
