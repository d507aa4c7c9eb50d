"""The one despreader: least squares on some signatures, which depends on no covariance.

With the signatures as the columns of A, and a diagonal `ridge` that is the noise variance over each one's prior power,

    estimates = (A^H A + ridge)^-1 A^H Y.

A ridge of zero leaves a signature free. One above zero counts it as interference, as a UE's weak row modes are.
"""

from typing import NamedTuple

import numpy as np

from juicerx.phy.kernels.jit import short_kernel
from juicerx.phy.kernels.linalg import CONJUGATE, LOWER, SET, SUBTRACT, matmul, whiten
from juicerx.phy.kernels.simd import energy

_LEAST_RIDGE = 1e-8  # so that dependent pilots can be despread too: they get a huge variance


class Despread(NamedTuple):
    estimates: np.ndarray  # (S, D)
    covariance: np.ndarray  # (S, S), of their errors under unit noise
    span: np.ndarray  # (S, L), rows that span the signatures; orthonormal as far as those are free and independent
    residual: np.ndarray  # (L, D)
    spare: float  # how many rows of noise the residual holds


@short_kernel
def despread(y: np.ndarray, signatures: np.ndarray, ridges: np.ndarray) -> Despread:
    """`signatures` are rows, (S, L). It works in double precision, whatever it is given."""
    count, length = signatures.shape
    rows = np.empty((count, length), np.complex128)
    adjoint = np.empty((length, count), np.complex128)
    for k in range(count):
        for n in range(length):
            rows[k, n] = signatures[k, n]
            adjoint[n, k] = signatures[k, n].conjugate()
    gram = np.empty((count, count), np.complex128)
    matmul(gram, rows, adjoint, LOWER)
    for k in range(count):
        gram[k, k] += max(ridges[k], _LEAST_RIDGE)
    whitener = np.empty_like(gram)
    whiten(gram, whitener, count)  # which leaves the whitener's adjoint in `gram`

    span = np.empty_like(rows)
    matmul(span, whitener, rows, SET)
    residual = y.astype(np.complex128)
    along = np.empty((count, y.shape[1]), np.complex128)
    matmul(along, span, residual, CONJUGATE)
    matmul(residual, span.T, along, SUBTRACT)
    estimates = np.empty_like(along)
    matmul(estimates, gram, along, CONJUGATE)
    covariance = np.empty_like(gram)
    matmul(covariance, gram, np.conj(whitener), CONJUGATE)
    return Despread(estimates, covariance, span, residual, length - energy(span.reshape(span.size)))
