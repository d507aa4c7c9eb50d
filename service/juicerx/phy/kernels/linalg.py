"""Small dense complex linear algebra, in place, for complex64 and complex128 alike."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from juicerx.phy.kernels.jit import step
from juicerx.phy.kernels.simd import WIDTH, tile

# Flags of `matmul`: add to `out`; subtract from it; conjugate `a`; only the lower triangle of `out` matters.
SET, ADD, SUBTRACT, CONJUGATE, LOWER = 0, 1, 2, 4, 8

_wide_4, _narrow_4, _single_4 = tile(4, WIDTH), tile(4, 4), tile(4, 1)
_wide_1, _narrow_1, _single_1 = tile(1, WIDTH), tile(1, 4), tile(1, 1)
_DEPTH = 128  # of the inner dimension at a time, so that a strip of both operands stays in cache


def _matmul(out: np.ndarray, left: np.ndarray, right: np.ndarray, flags: int) -> None:
    alpha, sign = -1.0 if flags & SUBTRACT else 1.0, -1.0 if flags & CONJUGATE else 1.0
    rows, columns = out.shape
    start = 0
    while start == 0 or start < left.shape[1]:
        a, b = left[:, start : start + _DEPTH], right[start : start + _DEPTH]
        add = start > 0 or flags & (ADD | SUBTRACT) != 0
        i = 0
        while i < rows:
            four = i + 4 <= rows
            j, needed = 0, min(columns, i + 4) if flags & LOWER else columns
            while j < needed:
                if j + WIDTH <= columns and needed - j > 4:
                    (_wide_4(out, a, b, i, j, alpha, sign, add) if four else _wide_1(out, a, b, i, j, alpha, sign, add))
                    j += WIDTH
                elif j + 4 <= columns:
                    (
                        _narrow_4(out, a, b, i, j, alpha, sign, add)
                        if four
                        else _narrow_1(out, a, b, i, j, alpha, sign, add)
                    )
                    j += 4
                else:
                    (
                        _single_4(out, a, b, i, j, alpha, sign, add)
                        if four
                        else _single_1(out, a, b, i, j, alpha, sign, add)
                    )
                    j += 1
            i += 4 if four else 1
        start += _DEPTH


_compiled_matmul: Any = step(_matmul)


def _typed_matmul(_: Any, out: Any, a: Any, b: Any, flags: Any) -> Any:
    """`out = a @ b`, changed by `flags`. Rows of `out` and `b` are contiguous; `a` may be a transposed view.

    Typed here so that all array layouts share one compiled body a precision.
    """
    signature = types.void(*(types.Array(x.dtype, 2, "A") for x in (out, a, b)), types.intp)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        _compiled_matmul.compile(signature.args)
        compiled = _compiled_matmul.overloads[signature.args]
        context.add_linking_libs([compiled.library])
        context.call_internal(builder, compiled.fndesc, compiled.signature, arguments)

    return signature, generate


matmul: Any = intrinsic(_typed_matmul)


@step
def power(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@step
def energy(row: np.ndarray) -> float:
    """The squared norm of a contiguous vector."""
    parts = row.view(row.real.dtype)
    total = parts.dtype.type(0)
    for n in range(len(parts)):
        total += parts[n] * parts[n]
    return float(total)


@step
def combine(out: np.ndarray, a: float, x: np.ndarray, b: float, y: np.ndarray) -> None:
    """`out = a x + b y` for contiguous vectors and real factors. `out` may be `x` or `y`."""
    real = out.real.dtype
    result, first, second = out.view(real), x.view(real), y.view(real)
    a, b = real.type(a), real.type(b)
    for n in range(len(result)):
        result[n] = a * first[n] + b * second[n]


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
        matmul(inverse[i : i + 1, :i], matrix[i : i + 1, :i], matrix[:i, :i], SET)  # row i of the factor
        # Rounding can leave a singular matrix's pivot at zero or below.
        pivot = max(diagonal - energy(inverse[i][:i]), 1e-14 * abs(diagonal), 1e-30)
        matmul(matrix[i : i + 1, :i], inverse[i : i + 1, :i], inverse[:i, :i], SET)
        scale = 1 / math.sqrt(pivot)
        for j in range(i):
            entry = matrix[i, j] * -scale
            inverse[i, j], matrix[j, i] = entry, entry.conjugate()
            inverse[j, i] = matrix[i, j] = 0
        inverse[i, i] = matrix[i, i] = scale
        logdet += math.log(pivot)
    return logdet
