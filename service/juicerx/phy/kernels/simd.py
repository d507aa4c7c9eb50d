"""The one piece written as LLVM IR: a register tile of a complex matrix product.

At 20 x 20 x 200 a BLAS spends half its time packing operands, and compilers do not vectorise complex loops
this short. LLVM lowers these vectors to whatever the processor has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

# Complex numbers in a tile's row, chosen so that the accumulators of four rows fit the vector registers.
WIDTH = 8 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 4
_FUSED = ("contract",)


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes))


def _broadcast(builder: Any, scalar: Any, lanes: int) -> Any:
    single = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, 1), None), scalar, ir.IntType(32)(0))
    return _shuffle(builder, single, [0] * lanes)


def tile(rows: int, width: int) -> Any:
    """An intrinsic for `out[i:i+rows, j:j+width] (+)= alpha * a[i:i+rows] @ b[:, j:j+width]`.

    Rows of `out` and `b` are contiguous; `a` has any strides. `b` may be complex64 under a complex128 `out`.
    `sign` is -1 to conjugate `a`.
    """
    lanes = 2 * width

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        out, a, b = (context.make_array(signature.args[n])(context, builder, arguments[n]) for n in range(3))
        i, j, alpha, sign, add = arguments[3:]
        real, stored = (context.get_value_type(signature.args[n].dtype.underlying_float) for n in (0, 2))
        vector = ir.VectorType(real, lanes)

        def address(array: Any, row: Any, column: Any, kind: Any) -> Any:
            down, across = cgutils.unpack_tuple(builder, array.strides)
            offset = builder.add(builder.mul(row, down), builder.mul(column, across))
            return builder.bitcast(
                builder.gep(builder.bitcast(array.data, cgutils.voidptr_t), [offset]), kind.as_pointer()
            )

        def multiply_add(x: Any, y: Any, z: Any) -> Any:
            return builder.fadd(builder.fmul(x, y, flags=_FUSED), z, flags=_FUSED)

        # For each row, the sums of Re(a) b and of Im(a) b. They meet once, after the loop.
        sums = [[cgutils.alloca_once_value(builder, vector(None)) for _ in range(2)] for _ in range(rows)]
        with cgutils.for_range(builder, builder.extract_value(a.shape, 1)) as loop:
            right = builder.load(address(b, loop.index, j, ir.VectorType(stored, lanes)), align=4)
            right = right if stored == real else builder.fpext(right, vector)
            for row, pair in enumerate(sums):
                left = address(a, builder.add(i, i.type(row)), loop.index, real)
                for part, total in enumerate(pair):
                    factor = _broadcast(builder, builder.load(builder.gep(left, [i.type(part)])), lanes)
                    builder.store(multiply_add(factor, right, builder.load(total)), total)

        times_j = builder.fmul(vector([-1.0, 1.0] * width), _broadcast(builder, sign, lanes))
        for row, (by_real, by_imaginary) in enumerate(sums):
            swapped = _shuffle(builder, builder.load(by_imaginary), [lane ^ 1 for lane in range(lanes)])
            product = multiply_add(swapped, times_j, builder.load(by_real))
            target = address(out, builder.add(i, i.type(row)), j, vector)
            before = builder.select(add, builder.load(target, align=4), vector(None))
            builder.store(multiply_add(product, _broadcast(builder, alpha, lanes), before), target, align=4)

    def typed(_: Any, out: Any, a: Any, b: Any, i: Any, j: Any, alpha: Any, sign: Any, add: Any) -> Any:
        if a.dtype != out.dtype or b.dtype.bitwidth > out.dtype.bitwidth:
            return None
        real = out.dtype.underlying_float
        return types.void(out, a, b, types.intp, types.intp, real, real, types.boolean), generate

    return intrinsic(typed)
