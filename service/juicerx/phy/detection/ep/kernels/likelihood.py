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


class Likelihood(NamedTuple):
    factors: np.ndarray  # (room, L), B as rows
    residual: np.ndarray  # (L, D), E
    whitened: np.ndarray  # (widest, D), E whitened
    solved: np.ndarray  # (L, D), C^-1 E, after `solve_residual`
    whitener: np.ndarray  # (L, L), for row vectors. In the Woodbury form, its corner has the S x S inverse instead.
    adjoint: np.ndarray  # (L, L). In the Woodbury form, its first columns are the factors conjugated.
    scratch: np.ndarray  # (the larger of L and D, widest or D)


class Form(NamedTuple):
    """How C has been factorised."""

    noise: float
    thin: bool  # in the Woodbury form
    count: int  # of factors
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
        np.empty((length, length), y.dtype),
        np.empty((length, length), y.dtype),
        np.empty((length + 2, max(width, dimensions)), y.dtype),
    )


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
        matmul(found.whitener, factors.T, factors, CONJUGATE | LOWER)
        for n in range(length):
            found.whitener[n, n] += noise
        whiten(found.whitener, found.adjoint, length)
        matmul(found.whitened[:length], found.adjoint, residual, CONJUGATE)
        return Form(noise, False, count, length)

    for n in range(length):
        for j in range(count):
            found.adjoint[n, j] = factors[j, n].conjugate()
    gram, root = found.scratch[:count, :count], found.scratch[count : 2 * count, :count]
    matmul(gram, factors, found.adjoint[:, :count], LOWER)
    for j in range(count):
        gram[j, j] += noise
    whiten(gram, root, count)
    inverse = found.whitener[:count, :count]
    matmul(inverse, gram, root, SET)

    along, z = found.scratch[:count, :dimensions], found.whitened[length : length + count]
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
        stripe = (length + 31) // 32 * 8  # the whitener is triangular, so stripes skip its zeros
        for start in range(0, length, stripe):
            stop = min(start + stripe, length)
            matmul(out[:count, start:stop], rows[:, :stop], found.whitener[:stop, start:stop], SET)
        return
    along, z = out[:count, : form.count], out[:count, length : form.width]
    matmul(along, rows, found.adjoint[:, : form.count], SET)
    matmul(z, along, found.whitener[: form.count, : form.count], SET)
    matmul(out[:count, :length], z, found.factors[: form.count], SET)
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
        trace = (length - form.count) / form.noise
        for j in range(form.count):
            trace += found.whitener[j, j].real
        return trace
    matmul(found.solved, found.whitener, found.whitened[:length], CONJUGATE)
    trace = 0.0
    for n in range(length):
        trace += energy(found.whitener[n])
    return trace


@step
def with_interferers(most: int, form: Form, found: Likelihood) -> Form:
    """Give C a factor for each singular value of the whitened residual that noise cannot reach."""
    length, dimensions = found.residual.shape
    whitened = found.whitened[: form.width]
    left, right = found.scratch[:1, : form.width], found.scratch[1:2, :dimensions]
    count = form.count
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
    return factorise(count, form.noise, found) if count > form.count else form


@step
def multiplications(form: Form, looks: float, found: Likelihood) -> float:
    """Roughly, to factorise C, and to whiten so many signatures and match them to the residual."""
    length, dimensions = found.residual.shape
    size = form.count if form.thin else length
    per_look = length * (2 * size if form.thin else size / 2) + (length + dimensions) * dimensions
    return size**3 + form.count * length * (size / 2 + dimensions) + looks * per_look
