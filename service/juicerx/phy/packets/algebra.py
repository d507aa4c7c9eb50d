"""The loop's small matrix products, compiled, since NumPy would spend longer on its calls than on them.

Each docstring is the whole computation. G is the number of gains, and n the bins that share each one.
"""

import math

import numpy as np

from juicerx.phy.kernels.jit import kernel, step
from juicerx.phy.kernels.linalg import ADD, CONJUGATE, SET, SUBTRACT, matmul, whiten
from juicerx.phy.kernels.records import SHARED

_RIDGE = 1e-9  # of a Gram matrix's diagonal, so that it can be factored with more UEs than rows


@kernel
def summed_covariance(bases: np.ndarray, slots: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """sum_k U_k diag(variances[k]) U_k^H, (M, M)."""
    size = variances.shape[1]
    found = np.zeros((size, size), np.complex128)
    scaled = np.empty((size, size), np.complex128)
    for k, slot in enumerate(slots):
        for n in range(size):
            if slot == SHARED:
                found[n, n] += variances[k, n]
            else:
                for m in range(size):
                    scaled[n, m] = variances[k, n] * bases[slot, n, m]
        if slot != SHARED:
            matmul(found, scaled.T, bases[slot], ADD | CONJUGATE)
    return np.conj(found)


@kernel
def matched_filters(gains: np.ndarray, noise: np.ndarray, bins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """H^H C^-1 H, (G, K, K), and H^H C^-1 y, (G, K, n); from `gains` H^T, (G, K, M), and `bins` y, (G, M, n)."""
    groups, count, size = gains.shape
    adjoint, whitener = noise.copy(), np.empty_like(noise)
    whiten(adjoint, whitener, size)
    overlaps = np.empty((groups, count, count), np.complex128)
    matched = np.empty((groups, count, bins.shape[2]), np.complex128)
    whitened, filters = np.empty((count, size), np.complex128), np.empty((count, size), np.complex128)
    for g in range(groups):
        matmul(whitened, gains[g], adjoint, CONJUGATE)
        matmul(filters, whitened, whitener, SET)
        matmul(overlaps[g], filters, gains[g].T.copy(), SET)
        matmul(matched[g], filters, bins[g], SET)
    return overlaps, matched


@kernel
def under_sites(
    overlaps: np.ndarray, matched: np.ndarray, means: np.ndarray, gammas: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each of the `overlaps` A and `matched` z, with the sites' `means` m, (G, K, n):

    the diagonal of W = (I + A Gamma)^-1 A, (K, G);  e = (I + A Gamma)^-1 (z - A m);  and (A + Gamma^-1)^-1.
    """
    groups, count, _ = overlaps.shape
    precisions, e, covariances = np.empty((count, groups)), matched.copy(), np.empty_like(overlaps)
    deviations = np.sqrt(gammas)
    adjoint, whitener = np.empty_like(overlaps[0]), np.empty_like(overlaps[0])
    steps = np.empty_like(matched[0])
    for g in range(groups):
        a, covariance = overlaps[g], covariances[g]
        _scale(adjoint, a, deviations)
        for k in range(count):
            adjoint[k, k] += 1
        whiten(adjoint, whitener, count)
        matmul(covariance, adjoint, whitener, SET)
        _scale(covariance, covariance, deviations)
        matmul(e[g], a, means[g], SUBTRACT)
        matmul(steps, covariance, e[g], SET)
        matmul(e[g], a, steps, SUBTRACT)
        matmul(adjoint, a, covariance, SET)
        for k in range(count):
            precisions[k, g] = a[k, k].real
            for j in range(count):
                precisions[k, g] -= (adjoint[k, j] * a[j, k]).real
    return precisions, e, covariances


@kernel
def of_row_modes(covariances: np.ndarray, owners: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The mean over g of conj(factors[g, s] covariances[g, owners[s], owners[t]]) factors[g, t], (S, S)."""
    found = np.zeros((len(owners), len(owners)), np.complex128)
    for g in range(len(factors)):
        for s, k in enumerate(owners):
            for t, j in enumerate(owners):
                found[s, t] += (factors[g, s] * covariances[g, k, j]).conjugate() * factors[g, t] * (1 / len(factors))
    return found


@kernel
def fewest_rows(
    signatures: np.ndarray, unknown: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """S unit-norm pilots of length S, a block of S rows, and the pilots' norms, which give the same estimate as `y`.

    That is so if their Gram matrix is conj(`signatures`) `signatures`^T + `unknown`, and their matched filters
    conj(`signatures`) y.
    """
    count = len(signatures)
    gram = unknown.copy()
    matmul(gram, signatures, signatures.T.copy(), ADD | CONJUGATE)
    matched = np.empty((count, y.shape[1]), np.complex128)
    matmul(matched, signatures, y, CONJUGATE)
    norms = np.empty(count)
    for k in range(count):
        norms[k] = math.sqrt(gram[k, k].real) + 1e-30
        gram[k, k] += _RIDGE * norms[k] ** 2
    adjoint, whitener = gram.copy(), np.empty_like(gram)
    whiten(adjoint, whitener, count)
    pilots, rows = np.empty_like(gram), np.empty_like(matched)
    matmul(pilots, gram, adjoint, SET)  # the Cholesky factor
    matmul(rows, whitener, matched, SET)
    for k in range(count):
        for j in range(count):
            pilots[k, j] = pilots[k, j].conjugate() * (1 / norms[k])
    return pilots, rows, norms


@kernel
def left_by(
    signatures: np.ndarray, unknown: np.ndarray, channels: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The residual R = y - `signatures`^T X, and its expected scatter R^T conj(R) + X^T conj(`unknown` X)."""
    residual = y.copy()
    matmul(residual, signatures.T, channels, SUBTRACT)
    scatter, spread = np.empty((y.shape[1], y.shape[1]), np.complex128), np.empty_like(channels)
    matmul(scatter, residual.T, residual, CONJUGATE)
    matmul(spread, unknown, channels, SET)
    matmul(scatter, channels.T, spread, ADD | CONJUGATE)
    return residual, np.conj(scatter)


@step
def _scale(out: np.ndarray, matrix: np.ndarray, factors: np.ndarray) -> None:
    for k in range(len(factors)):
        for j in range(len(factors)):
            out[k, j] = matrix[k, j] * (factors[k] * factors[j])
