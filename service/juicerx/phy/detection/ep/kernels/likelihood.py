"""The likelihood's half of expectation propagation: the block's covariance and residual under all the sites.

Each site adds a few *factors* b to the covariance of a column of Y, and its mean to the block's:

    C = noise I + B B^H,        E = Y - Phi m.

A vector is *whitened* so that the plain inner product of two is s^H C^-1 t. That is done in the smaller dimension.
Many factors get the inverse Cholesky factor of C. With S few ones, the Woodbury identity needs no L x L matrix:

    z = (noise I + B^H B)^-1 B^H s,        s -> [(s - B z) / sqrt(noise), z], of length L + S.
"""

import math
from typing import NamedTuple

import numpy as np

from juicerx.phy.kernels.jit import inline, step
from juicerx.phy.kernels.linalg import CONJUGATE, LOWER, SET, SUBTRACT, matmul, project, strongest_mode, whiten
from juicerx.phy.kernels.simd import combine, energy

_SPARE_ROWS = 32  # beyond twice the factors, from which the Woodbury form is the quicker one
_EDGE_MARGIN = 1.3  # over the largest eigenvalue that noise reaches, before a direction counts as an interferer
_POWER_STEPS = 20

# The rooms. The first has the whitener for row vectors, or in the Woodbury form the S x S inverse.
_WHITENER, _ADJOINT, _SCRATCH = range(3)


class Likelihood(NamedTuple):
    factors: np.ndarray  # (room, L), B as rows
    residual: np.ndarray  # (L, D), E
    whitened: np.ndarray  # (widest, D), E whitened
    solved: np.ndarray  # (L, D), C^-1 E, after `solve_residual`
    room: np.ndarray  # (3, L (L + D)), for the matrices of either form. See `_matrix`.


class Form(NamedTuple):
    """How C has been factorised."""

    noise: float
    thin: bool  # in the Woodbury form
    factors: int
    width: int  # of a whitened vector


@step
def widest(length: int) -> int:
    """Of a whitened vector."""
    return length + max(length - _SPARE_ROWS, 0) // 2


@inline
def new_likelihood(y: np.ndarray, room: int) -> Likelihood:
    """For up to `room` factors. What a block does not touch of these arrays costs it nothing."""
    length, dimensions = y.shape
    width = widest(length)
    return Likelihood(
        np.empty((room, length), y.dtype),
        np.empty((length, dimensions), y.dtype),
        np.empty((width, dimensions), y.dtype),
        np.empty((length, dimensions), y.dtype),
        np.empty((3, length * (length + dimensions)), y.dtype),
    )


@inline
def _matrix(which: int, rows: int, columns: int, found: Likelihood) -> np.ndarray:
    """At the start of its room, so that a small matrix touches few pages of memory."""
    return found.room[which][: rows * columns].reshape(rows, columns)


@inline
def _adjoint_factors(count: int, found: Likelihood) -> np.ndarray:
    """With zero columns up to a whole number of vectors."""
    return _matrix(_ADJOINT, len(found.residual), (count + 3) // 4 * 4, found)


@step
def set_residual(y: np.ndarray, signatures: np.ndarray, means: np.ndarray, found: Likelihood) -> None:
    matmul(found.residual, signatures.T, means, SET)
    for n in range(len(y)):
        combine(found.residual[n], 1.0, y[n], -1.0, found.residual[n])


@step
def factorise(count: int, noise: float, found: Likelihood) -> Form:
    """For the first `count` factors, and whiten the residual."""
    factors, residual = found.factors[:count], found.residual
    length, dimensions = residual.shape
    if length + count >= widest(length):
        whitener, adjoint = _matrix(_WHITENER, length, length, found), _matrix(_ADJOINT, length, length, found)
        matmul(whitener, factors.T, factors, CONJUGATE | LOWER)
        for n in range(length):
            whitener[n, n] += noise
        whiten(whitener, adjoint, length)
        matmul(found.whitened[:length], adjoint, residual, CONJUGATE)
        return Form(noise, False, count, length)

    adjoint = _adjoint_factors(count, found)
    for n in range(length):
        for j in range(adjoint.shape[1]):
            adjoint[n, j] = factors[j, n].conjugate() if j < count else 0
    squares = _matrix(_SCRATCH, 2 * count, adjoint.shape[1], found)
    gram, root = squares[:count], squares[count:]
    matmul(gram, factors, adjoint, LOWER)
    for j in range(count):
        gram[j, j] += noise
    whiten(gram, root, count)
    inverse = _matrix(_WHITENER, count, count, found)
    matmul(inverse, gram[:, :count], root, SET)

    along, z = _matrix(_SCRATCH, count, dimensions, found), found.whitened[length : length + count]
    matmul(along, factors, residual, CONJUGATE)
    matmul(z, inverse, along, CONJUGATE)
    matmul(found.whitened[:length], factors.T, z, SET)
    scale = 1 / math.sqrt(noise)
    for n in range(length):
        combine(found.whitened[n], scale, residual[n], -scale, found.whitened[n])
    return Form(noise, True, count, length + count)


@step
def whiten_rows(out: np.ndarray, rows: np.ndarray, form: Form, found: Likelihood) -> None:
    """Set the first `form.width` columns of as many rows of `out`."""
    count, length = rows.shape
    if not form.thin:
        whitener = _matrix(_WHITENER, length, length, found)
        stripe = (length + 31) // 32 * 8  # the whitener is triangular, so stripes skip its zeros
        for start in range(0, length, stripe):
            stop = min(start + stripe, length)
            matmul(out[:count, start:stop], rows[:, :stop], whitener[:stop, start:stop], SET)
        return
    adjoint, z = _adjoint_factors(form.factors, found), out[:count, length : form.width]
    matmul(out[:count, : adjoint.shape[1]], rows, adjoint, SET)
    matmul(z, out[:count, : form.factors], _matrix(_WHITENER, form.factors, form.factors, found), SET)
    matmul(out[:count, :length], z, found.factors[: form.factors], SET)
    scale = 1 / math.sqrt(form.noise)
    for j in range(count):
        combine(out[j][:length], scale, rows[j], -scale, out[j][:length])


@step
def solve_residual(form: Form, found: Likelihood) -> float:
    """Set `solved`, and return the trace of C^-1."""
    length = len(found.residual)
    if form.thin:
        for n in range(length):
            combine(found.solved[n], 1 / math.sqrt(form.noise), found.whitened[n], 0.0, found.whitened[n])
        trace = (length - form.factors) / form.noise
        for j, row in enumerate(_matrix(_WHITENER, form.factors, form.factors, found)):
            trace += row[j].real
        return trace
    matmul(found.solved, _matrix(_WHITENER, length, length, found), found.whitened[:length], CONJUGATE)
    return energy(found.room[_WHITENER][: length * length])


@step
def with_interferers(most: int, form: Form, found: Likelihood) -> Form:
    """Give C a factor for each singular value of the whitened residual that noise cannot reach."""
    length, dimensions = found.residual.shape
    whitened = found.whitened[: form.width]
    scratch = _matrix(_SCRATCH, 1, form.width + dimensions, found)
    left, right = scratch[:, : form.width], scratch[:, form.width :]
    count = form.factors
    for _ in range(most):
        level = strongest_mode(whitened, left, right, _POWER_STEPS) / dimensions
        if level < _EDGE_MARGIN * (1 + math.sqrt(length / dimensions)) ** 2:
            break
        matmul(whitened, left.T, right, SUBTRACT)
        factor = found.factors[count]
        project(found.factors[count : count + 1], right, found.residual)
        scale = math.sqrt(level - 1) / (level * dimensions)
        for n in range(length):
            factor[n] = scale * factor[n].conjugate()
        count += 1
    return factorise(count, form.noise, found) if count > form.factors else form


@step
def multiplications(form: Form, looks: float, found: Likelihood) -> float:
    """Roughly, to factorise C, and to whiten so many signatures and match them to the residual."""
    length, dimensions = found.residual.shape
    size = form.factors if form.thin else length
    per_look = length * (2 * size if form.thin else size / 2) + (length + dimensions) * dimensions
    return size**3 + form.factors * length * (size / 2 + dimensions) + looks * per_look
