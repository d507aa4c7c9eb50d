"""The pieces written as LLVM IR: a register tile of a complex matrix product, inner products, and sums of vectors.

At 20 x 20 x 200 a BLAS spends half its time packing operands, and compilers do not vectorise complex loops
this short. LLVM lowers these vectors to whatever the processor has.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from juicerx.phy.kernels.jit import intrinsic
from juicerx.phy.kernels.processor import processor

# Complex numbers in a tile's row, chosen so that the accumulators of four rows fit the vector registers.
WIDTH = 8 if "+avx512f" in processor()[2] else 4
LANES = 8  # separate problems that `subtract_products` serves at once
_FUSED = ("contract", "nsz")


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes))


def _broadcast(builder: Any, scalar: Any, lanes: int) -> Any:
    single = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, 1), None), scalar, ir.IntType(32)(0))
    return _shuffle(builder, single, [0] * lanes)


def _multiply_add(builder: Any, x: Any, y: Any, z: Any) -> Any:
    return builder.fadd(builder.fmul(x, y, flags=_FUSED), z, flags=_FUSED)


def _address(builder: Any, array: Any, row: Any, column: Any, kind: Any) -> Any:
    down, across = cgutils.unpack_tuple(builder, array.strides)
    offset = builder.add(builder.mul(row, down), builder.mul(column, across))
    return builder.bitcast(builder.gep(builder.bitcast(array.data, cgutils.voidptr_t), [offset]), kind.as_pointer())


def tile(rows: int, width: int, vectors: int = 1) -> Any:
    """An intrinsic for `out[i:i+rows, j:j+n] (+)= alpha * a[i:i+rows] @ b[:, j:j+n]`, with n = width * vectors.

    Rows of `out` and `b` are contiguous; `a` has any strides. `b` may be complex64 under a complex128 `out`.
    `sign` is -1 to conjugate `a`.
    """
    lanes = 2 * width

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        out, a, b = (context.make_array(signature.args[n])(context, builder, arguments[n]) for n in range(3))
        i, j, alpha, sign, add = arguments[3:]
        real, stored = (context.get_value_type(signature.args[n].dtype.underlying_float) for n in (0, 2))
        vector = ir.VectorType(real, lanes)
        spots = [
            (builder.add(i, i.type(row)), builder.add(j, j.type(n * width)))
            for row in range(rows)
            for n in range(vectors)
        ]

        # For each vector of the tile, the sums of Re(a) b and of Im(a) b. They meet once, after the loop.
        sums = [[cgutils.alloca_once_value(builder, vector(None)) for _ in range(2)] for _ in spots]
        with cgutils.for_range(builder, builder.extract_value(a.shape, 1)) as loop:
            for (row, column), pair in zip(spots, sums, strict=True):  # LLVM merges the repeated loads
                right = builder.load(_address(builder, b, loop.index, column, ir.VectorType(stored, lanes)), align=4)
                right = right if stored == real else builder.fpext(right, vector)
                left = _address(builder, a, row, loop.index, real)
                for part, total in enumerate(pair):
                    factor = _broadcast(builder, builder.load(builder.gep(left, [i.type(part)])), lanes)
                    builder.store(_multiply_add(builder, factor, right, builder.load(total)), total)

        times_j = builder.fmul(vector([-1.0, 1.0] * width), _broadcast(builder, sign, lanes))
        for (row, column), (by_real, by_imaginary) in zip(spots, sums, strict=True):
            swapped = _shuffle(builder, builder.load(by_imaginary), [lane ^ 1 for lane in range(lanes)])
            product = _multiply_add(builder, swapped, times_j, builder.load(by_real))
            target = _address(builder, out, row, column, vector)
            before = builder.select(add, builder.load(target, align=4), vector(None))
            builder.store(_multiply_add(builder, product, _broadcast(builder, alpha, lanes), before), target, align=4)

    def typed(_: Any, out: Any, a: Any, b: Any, i: Any, j: Any, alpha: Any, sign: Any, add: Any) -> Any:
        if a.dtype != out.dtype or b.dtype.bitwidth > out.dtype.bitwidth:
            return None
        real = out.dtype.underlying_float
        return types.void(out, a, b, types.intp, types.intp, real, real, types.boolean), generate

    def plain(out: Any, a: Any, b: Any, i: int, j: int, alpha: float, sign: float, add: bool) -> None:
        down, across = slice(i, i + rows), slice(j, j + width * vectors)
        product = (a[down].conj() if sign < 0 else a[down]) @ b[: a.shape[1], across]
        out[down, across] = alpha * product + (out[down, across] if add else 0)

    return intrinsic(typed, plain)


def _generate_inner(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    out, x, vectors = (context.make_array(signature.args[n])(context, builder, arguments[n]) for n in range(3))
    first, columns = arguments[3:]
    real, stored = (context.get_value_type(signature.args[n].dtype.underlying_float) for n in (0, 2))
    vector, zero = ir.VectorType(real, 8), first.type(0)
    sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(8)]  # of each product's two parts
    with cgutils.for_range_slice(builder, zero, columns, first.type(4)) as (column, _):
        plain = builder.load(_address(builder, x, zero, column, vector), align=4)
        turned = builder.fmul(_shuffle(builder, plain, [lane ^ 1 for lane in range(8)]), vector([1.0, -1.0] * 4))
        for n, total in enumerate(sums):
            row = builder.add(first, first.type(n // 2))
            u = builder.load(_address(builder, vectors, row, column, ir.VectorType(stored, 8)), align=4)
            u = u if stored == real else builder.fpext(u, vector)
            builder.store(_multiply_add(builder, u, turned if n % 2 else plain, builder.load(total)), total)
    # Adding neighbouring lanes of neighbouring sums, three times over, leaves sum n in lane n.
    parts, halves = (
        [builder.load(total) for total in sums],
        [ir.VectorType(ir.IntType(32), 8)(list(range(n, 16, 2))) for n in (0, 1)],
    )
    while len(parts) > 1:
        parts = [
            builder.fadd(*(builder.shuffle_vector(a, b, half) for half in halves))
            for a, b in zip(parts[::2], parts[1::2], strict=True)
        ]
    builder.store(parts[0], _address(builder, out, zero, first, vector), align=4)


def _typed_inner(_: Any, out: Any, x: Any, vectors: Any, first: Any, columns: Any) -> Any:
    """`out[0, first:first+4] = conj(vectors[first:first+4, :columns]) @ x[0, :columns]`; columns is a multiple of 4."""
    if x.dtype != out.dtype or vectors.dtype.bitwidth > out.dtype.bitwidth:
        return None
    return types.void(out, x, vectors, types.intp, types.intp), _generate_inner


def _generate_subtract(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    x, y, scale = (context.make_array(signature.args[n])(context, builder, arguments[n]) for n in (0, 1, 3))
    vector = ir.VectorType(context.get_value_type(signature.args[0].dtype.underlying_float), 2 * LANES)
    count, lanes = arguments[2], range(2 * LANES)
    sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(2)]  # of Re(y) x and of Im(y) x
    with cgutils.for_range(builder, count) as loop:
        left, right = (builder.load(_address(builder, a, loop.index, count.type(0), vector), align=4) for a in (x, y))
        for part, total in enumerate(sums):
            factor = _shuffle(builder, right, [lane & ~1 | part for lane in lanes])
            builder.store(_multiply_add(builder, factor, left, builder.load(total)), total)
    swapped = _shuffle(builder, builder.load(sums[1]), [lane ^ 1 for lane in lanes])
    products = _multiply_add(builder, swapped, vector([1.0, -1.0] * LANES), builder.load(sums[0]))
    target, factors = (
        _address(builder, x, count, count.type(0), vector),
        builder.bitcast(scale.data, vector.as_pointer()),
    )
    rest = builder.fsub(builder.load(target, align=4), products)
    builder.store(builder.fmul(rest, builder.load(factors, align=4)), target, align=4)


def _typed_subtract(_: Any, x: Any, y: Any, count: Any, scale: Any) -> Any:
    """`x[count] -= (x[:count] * conj(y[:count])).sum(axis=0)`, for contiguous rows of `LANES` numbers.

    Then its real parts are multiplied by those of `scale`, and its imaginary parts likewise.
    """
    return (types.void(x, y, types.intp, scale), _generate_subtract) if x.dtype == y.dtype == scale.dtype else None


def _generate_pass(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """One pass over a vector, four numbers at a time and then singly. With operands, it is overwritten first."""
    arrays = [
        context.make_array(kind)(context, builder, value)
        for kind, value in zip(signature.args[::2], arguments[::2], strict=True)
    ]
    size, real = builder.extract_value(arrays[0].shape, 0), context.get_value_type(signature.return_type)
    bulk, total = builder.and_(size, size.type(-4)), real(0)
    for start, stop, width in (size.type(0), bulk, 4), (bulk, size, 1):
        vector = ir.VectorType(real, 2 * width)
        factors = [_broadcast(builder, factor, 2 * width) for factor in arguments[1::2]]
        squares = cgutils.alloca_once_value(builder, vector(None))
        with cgutils.for_range_slice(builder, start, stop, size.type(width)) as (index, _):
            at = [builder.bitcast(builder.gep(array.data, [index]), vector.as_pointer()) for array in arrays]
            if factors:
                second = builder.fmul(factors[1], builder.load(at[2], align=4), flags=_FUSED)
                builder.store(_multiply_add(builder, factors[0], builder.load(at[1], align=4), second), at[0], align=4)
            result = builder.load(at[0], align=4)
            builder.store(_multiply_add(builder, result, result, builder.load(squares)), squares)
        sums, lanes = builder.load(squares), 2 * width
        while lanes > 1:
            lanes //= 2
            halves = (_shuffle(builder, sums, list(range(first, first + lanes))) for first in (0, lanes))
            sums = builder.fadd(*halves)
        total = builder.fadd(total, builder.extract_element(sums, ir.IntType(32)(0)))
    return total


def _typed_combine(_: Any, out: Any, a: Any, x: Any, b: Any, y: Any) -> Any:
    """`out = a x + b y` for complex vectors and real factors; returns the squared norm of `out`.

    The vectors are contiguous, and `out` may be `x` or `y`.
    """
    if not out.dtype == x.dtype == y.dtype:
        return None
    real = out.dtype.underlying_float
    return real(out, real, x, real, y), _generate_pass


def _typed_energy(_: Any, x: Any) -> Any:
    """The squared norm of a contiguous complex vector."""
    return x.dtype.underlying_float(x), _generate_pass


def _generate_multiply(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    x, y = (context.make_array(signature.args[n])(context, builder, arguments[n]) for n in range(2))
    size = builder.extract_value(x.shape, 0)
    real = context.get_value_type(signature.args[0].dtype.underlying_float)
    bulk = builder.and_(size, size.type(-WIDTH))
    for start, stop, width in (size.type(0), bulk, WIDTH), (bulk, size, 1):
        vector, lanes = ir.VectorType(real, 2 * width), range(2 * width)
        with cgutils.for_range_slice(builder, start, stop, size.type(width)) as (index, _):
            target, source = (builder.bitcast(builder.gep(a.data, [index]), vector.as_pointer()) for a in (x, y))
            left, right = builder.load(target, align=4), builder.load(source, align=4)
            by_real = builder.fmul(left, _shuffle(builder, right, [lane & ~1 for lane in lanes]))
            turned = builder.fmul(_shuffle(builder, left, [lane ^ 1 for lane in lanes]), vector([-1.0, 1.0] * width))
            imaginary = _shuffle(builder, right, [lane | 1 for lane in lanes])
            builder.store(_multiply_add(builder, turned, imaginary, by_real), target, align=4)


def _typed_multiply(_: Any, x: Any, y: Any) -> Any:
    """`x *= y[:len(x)]` for contiguous complex vectors."""
    return (types.void(x, y), _generate_multiply) if x.dtype == y.dtype else None


def _plain_inner(out: np.ndarray, x: np.ndarray, vectors: np.ndarray, first: int, columns: int) -> None:
    out[0, first : first + 4] = vectors[first : first + 4, :columns].conj() @ x[0, :columns]


def _plain_subtract(x: np.ndarray, y: np.ndarray, count: int, scale: np.ndarray) -> None:
    rest = x[count] - np.sum(x[:count] * y[:count].conj(), axis=0)
    x[count] = rest.real * scale.real + 1j * rest.imag * scale.imag


def _plain_combine(out: np.ndarray, a: float, x: np.ndarray, b: float, y: np.ndarray) -> float:
    out[:] = a * x[: len(out)] + b * y[: len(out)]
    return _plain_energy(out)


def _plain_energy(x: np.ndarray) -> float:
    return np.vdot(x, x).real


def _plain_multiply(x: np.ndarray, y: np.ndarray) -> None:
    x *= y[: len(x)]


multiply = intrinsic(_typed_multiply, _plain_multiply)
four_inner_products = intrinsic(_typed_inner, _plain_inner)
subtract_products = intrinsic(_typed_subtract, _plain_subtract)
combine = intrinsic(_typed_combine, _plain_combine)
energy = intrinsic(_typed_energy, _plain_energy)
