"""Algorithm 1 of Djelouat, Leinonen and Juntti, and the two-block ADMM of their section 3.1.

Arrays hold a row a UE, so they are the transposes of the paper's X, Z, V and Lambda. The duals are kept divided by
rho. The N x N inverse of the Z-update becomes pilot_length x pilot_length by the Woodbury identity.
"""

import math

import numpy as np

from juicerx.phy.kernels.jit import kernel, step
from juicerx.phy.kernels.linalg import ADD, CONJUGATE, LOWER, SET, SUBTRACT, matmul, vecmat, whiten
from juicerx.phy.kernels.simd import combine, energy


@kernel
def solve(
    y: np.ndarray,
    pilots: np.ndarray,
    variances: np.ndarray,
    bases: np.ndarray,
    slots: np.ndarray,
    beta1: float,
    beta2: float,
    rho: float,
    eps0: float,
    kappa: float,
    tolerance: float,
    inner_iterations: int,
    max_iterations: int,
    reweight: bool,
    three_blocks: bool,
) -> tuple[np.ndarray, int, bool]:
    """X^T, the number of inner iterations in all, and whether reweighting reached a fixed point."""
    count, (length, antennas) = len(pilots), y.shape
    state = np.zeros((5, count, antennas), y.dtype)
    x, z, v, dual_z, dual_v = state[0], state[1], state[2], state[3], state[4]
    squares, blocks = np.empty((2, length, length), y.dtype), np.empty((2, length, antennas), y.dtype)
    scaled, scratch = np.empty_like(pilots), np.empty((3, antennas), y.dtype)
    norms, g, q, pull, d = np.zeros(count), np.ones(count), np.ones(count), np.zeros(count), np.full(count, rho)
    ranks, sizes = np.zeros(count, np.int64), np.zeros(count)
    for i in range(count if three_blocks else 0):
        for n in range(antennas):
            sizes[i] += variances[i, n] ** 2  # ||R_i||_F^2
            ranks[i] += variances[i, n] > 1e-5 * variances[i, 0]
        ranks[i] = min((ranks[i] + 3) // 4 * 4, antennas)

    iteration, inner = 0, 0
    while iteration < max_iterations:
        if inner == 0 and reweight:
            for i in range(count):
                g[i], q[i] = 1 / (eps0 + norms[i]), kappa / math.log1p(kappa) / (1 + kappa * norms[i])
        for i in range(count):  # z_i = b_i / d_i, for now
            pull[i] = 2 * beta2 * q[i] * norms[i] if ranks[i] else 0.0
            d[i] = rho + pull[i] * energy(v[i]) if pull[i] > 0 else rho
            combine(z[i], rho / d[i], x[i], rho / d[i], dual_z[i])
            if pull[i] > 0:
                _add_product(
                    z[i : i + 1], pull[i] / d[i], bases[slots[i]], variances[i, : ranks[i]], v[i : i + 1], scratch
                )
        if three_blocks or iteration == 0:
            _factor(pilots, d, scaled, squares)
        _z_update(y, pilots, scaled, squares, blocks, z)

        change = gap = 0.0
        for i in range(count):
            s, basis, spectrum, penalty = scratch[2], bases[slots[i]], variances[i, : ranks[i]], beta1 * g[i] / rho
            combine(s, 1.0, z[i], -1.0, dual_z[i])
            if three_blocks:
                denominator = rho + pull[i] * energy(z[i]) if pull[i] > 0 else rho
                combine(v[i], rho / denominator, x[i], rho / denominator, dual_v[i])
                if pull[i] > 0:
                    _add_product(v[i : i + 1], pull[i] / denominator, basis, spectrum, z[i : i + 1], scratch)
                combine(s, 0.5, s, 0.5, v[i])
                combine(s, 1.0, s, -0.5, dual_v[i])
                penalty /= 2
            size = math.sqrt(energy(s))
            if size > penalty and ranks[i]:  # otherwise x_i is zero whatever the covariance term adds
                penalty += (
                    beta2
                    * q[i]
                    * _deviation(z[i : i + 1], v[i : i + 1], basis, spectrum, sizes[i], scratch)
                    / (2 * rho)
                )
            before, norms[i] = norms[i], max(size - penalty, 0.0)
            if before > 0 or norms[i] > 0:
                shrink = norms[i] / size if norms[i] > 0 else 0.0
                change += combine(x[i], shrink, s, -1.0, x[i])
                combine(x[i], shrink, s, 0.0, s)
            gap += combine(s, 1.0, x[i], -1.0, z[i])
            combine(dual_z[i], 1.0, dual_z[i], 1.0, s)
            if three_blocks:
                combine(s, 1.0, x[i], -1.0, v[i])
                combine(dual_v[i], 1.0, dual_v[i], 1.0, s)

        iteration, inner = iteration + 1, inner + 1
        # The paper tests the change in X alone, which is also zero while X waits at zero for the duals to grow.
        settled = max(change, gap) < tolerance**2
        if settled and (inner == 1 or not reweight):
            return x.copy(), iteration, True
        if settled or inner == inner_iterations:
            inner = 0
    return x.copy(), iteration, False


@step
def _factor(pilots: np.ndarray, d: np.ndarray, scaled: np.ndarray, squares: np.ndarray) -> None:
    """Set `scaled` to (Phi D^-1)^T, and whiten the conjugate of I + Phi D^-1 Phi^H."""
    for i in range(len(pilots)):
        combine(scaled[i], 1 / d[i], pilots[i], 0.0, pilots[i])
    matmul(squares[0], pilots.T, scaled, CONJUGATE | LOWER)
    for n in range(pilots.shape[1]):
        squares[0, n, n] += 1
    whiten(squares[0], squares[1], pilots.shape[1])


@step
def _z_update(
    y: np.ndarray, pilots: np.ndarray, scaled: np.ndarray, squares: np.ndarray, blocks: np.ndarray, z: np.ndarray
) -> None:
    """From Z^T = D^-1 B^T to Z^T + D^-1 Phi^H (I + Phi D^-1 Phi^H)^-1 (Y - Phi Z^T)."""
    for n in range(len(y)):
        combine(blocks[0, n], 1.0, y[n], 0.0, y[n])
    matmul(blocks[0], pilots.T, z, SUBTRACT)
    matmul(blocks[1], squares[1], blocks[0], CONJUGATE)
    matmul(blocks[0], squares[1].T, blocks[1], SET)
    matmul(z, scaled, blocks[0], CONJUGATE | ADD)


@step
def _add_product(
    out: np.ndarray, factor: float, basis: np.ndarray, spectrum: np.ndarray, vector: np.ndarray, scratch: np.ndarray
) -> None:
    """out += factor R vector, for row vectors."""
    modes = scratch[:1, : len(spectrum)]
    vecmat(modes, vector, basis[0][:, : len(spectrum)], SET)
    for n in range(len(spectrum)):
        modes[0, n] *= factor * spectrum[n]
    vecmat(out, modes, basis[1][: len(spectrum)], ADD)


@step
def _deviation(
    z: np.ndarray, v: np.ndarray, basis: np.ndarray, spectrum: np.ndarray, size: float, scratch: np.ndarray
) -> float:
    """||z v^H - R||_F^2 = ||z||^2 ||v||^2 - 2 Re(z^H R v) + ||R||_F^2."""
    vecmat(scratch[:1, : len(spectrum)], z, basis[0][:, : len(spectrum)], SET)
    vecmat(scratch[1:2, : len(spectrum)], v, basis[0][:, : len(spectrum)], SET)
    cross = 0.0
    for n in range(len(spectrum)):
        cross += spectrum[n] * (scratch[0, n].conjugate() * scratch[1, n]).real
    return energy(z[0]) * energy(v[0]) - 2 * cross + size
