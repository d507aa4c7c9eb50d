"""Linear algebra on matrices of a few rows, in complex128 and in place."""

import math

import numpy as np

from juicerx.phy.kernels.jit import step
from juicerx.phy.kernels.linalg import power

_SWEEPS = 6  # of Jacobi's method, which converges quadratically
_LEAST_PIVOT = 1e-6  # of its diagonal entry: less is rounding, if the factor is in single precision
_DIAGONAL = 1e-12  # squared size of an entry, relative to its two diagonal ones, below which it is not rotated away


@step
def solve_in_place(matrix: np.ndarray, sides: np.ndarray, size: int) -> None:
    """Replace the first `size` rows and columns of `sides` by matrix^-1 times them. Destroys `matrix`."""
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            if power(matrix[i, k]) > power(matrix[pivot, k]):
                pivot = i
        for j in range(size):
            matrix[k, j], matrix[pivot, j] = matrix[pivot, j], matrix[k, j]
            sides[k, j], sides[pivot, j] = sides[pivot, j], sides[k, j]
        inverse = matrix[k, k].conjugate() * (1 / max(power(matrix[k, k]), 1e-60))
        for j in range(size):
            matrix[k, j] *= inverse
            sides[k, j] *= inverse
        for i in range(size):
            factor = matrix[i, k] if i != k else 0j
            for j in range(size):
                matrix[i, j] -= factor * matrix[k, j]
                sides[i, j] -= factor * sides[k, j]


@step
def cholesky(out: np.ndarray, matrix: np.ndarray, size: int) -> None:
    """The lower-triangular factor of a positive semi-definite `matrix`. A direction without power gets no column."""
    for j in range(size):
        pivot = matrix[j, j].real
        for n in range(j):
            pivot -= power(out[j, n])
            out[n, j] = 0
        scale = 1 / math.sqrt(pivot) if pivot > _LEAST_PIVOT * abs(matrix[j, j].real) else 0.0
        for i in range(j, size):
            entry = matrix[i, j]
            for n in range(j):
                entry -= out[i, n] * out[j, n].conjugate()
            out[i, j] = entry * scale


@step
def diagonalise(matrix: np.ndarray, vectors: np.ndarray, size: int) -> None:
    """Leave the eigenvalues of a Hermitian `matrix` on its diagonal, and its eigenvectors as columns of `vectors`.

    Each rotation is the smaller of the two, so a dominant diagonal entry stays in its place.
    """
    for i in range(size):
        for j in range(size):
            vectors[i, j] = i == j
    for _ in range(_SWEEPS):
        rotated = False
        for p in range(size):
            for q in range(p + 1, size):
                if power(matrix[p, q]) > _DIAGONAL * abs(matrix[p, p].real * matrix[q, q].real) + 1e-200:
                    _rotate(matrix, vectors, size, p, q)
                    rotated = True
        if not rotated:
            return


@step
def _rotate(matrix: np.ndarray, vectors: np.ndarray, size: int, p: int, q: int) -> None:
    length = math.sqrt(power(matrix[p, q]))
    ratio = (matrix[q, q].real - matrix[p, p].real) / (2 * length)
    tangent = math.copysign(1.0, ratio) / (abs(ratio) + math.sqrt(1 + ratio * ratio))
    cosine = 1 / math.sqrt(1 + tangent * tangent)
    sine = matrix[p, q] * (tangent * cosine / length)
    for k in range(size):
        one, other = matrix[k, p], matrix[k, q]
        matrix[k, p] = cosine * one - sine.conjugate() * other
        matrix[k, q] = sine * one + cosine * other
        one, other = vectors[k, p], vectors[k, q]
        vectors[k, p] = cosine * one - sine.conjugate() * other
        vectors[k, q] = sine * one + cosine * other
    for k in range(size):
        one, other = matrix[p, k], matrix[q, k]
        matrix[p, k] = cosine * one - sine * other
        matrix[q, k] = sine.conjugate() * one + cosine * other
