"""Transmitters that are not registered. Each adds a rank-one term to the noise's covariance along the pilot axis."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import betaincinv

from juicerx.phy.kernels.jit import short_kernel
from juicerx.phy.kernels.linalg import CONJUGATE, matmul, strongest_mode
from juicerx.phy.kernels.simd import energy
from juicerx.phy.mmse import Posterior
from juicerx.phy.problem import Problem


def looks_like_noise(posterior: Posterior) -> bool:
    """Whether the residual has the assumed power, no strong direction, and no echo of a detected UE's channel.

    An echo is what a false alarm leaves: it takes only the part of a stranger that lies along its own pilot.
    """
    (length, antennas), samples = posterior.residual.shape, posterior.noise_samples
    if (
        abs(math.log(posterior.noise_ratio + 1e-9)) * math.sqrt(samples) > 4
        or (posterior.misfit - 1) * math.sqrt(length * antennas) > 4
    ):
        return False
    peak, echo = _structure(posterior.residual, posterior.channels)
    spare = samples / antennas
    return peak < _noise_edge(length, antennas) and echo < spare + 4 * math.sqrt(spare) + 2


def are_copies(channels: np.ndarray) -> bool:
    """Whether several channels are nearly one vector, as those of false alarms that share out a stranger are."""
    products = np.abs(channels @ channels.conj().T).astype(float)
    norms = np.sqrt(products.diagonal()) + 1e-30
    return bool(np.sum((products / np.outer(norms, norms)) ** 8, axis=1).max() > 1.8)


@short_kernel
def _structure(residual: np.ndarray, channels: np.ndarray) -> tuple[float, float]:
    length, antennas = residual.shape
    echoes, echo = np.empty((len(channels), length), residual.dtype), 0.0
    matmul(echoes, channels, residual.T.copy(), CONJUGATE)
    for k in range(len(channels)):
        echo = max(echo, energy(echoes[k]) / (energy(channels[k]) + 1e-30))
    return strongest_mode(
        residual, np.empty((1, length), residual.dtype), np.empty((1, antennas), residual.dtype), 4
    ), echo


def _noise_edge(length: int, antennas: int) -> float:
    """Above the largest squared singular value of unit noise: the Marchenko-Pastur edge and its Tracy-Widom tail."""
    edge = (math.sqrt(length) + math.sqrt(antennas)) ** 2
    return edge * (1 + 1.5 / (length * antennas) ** (1 / 3))


def without_strangers(problem: Problem, rows: np.ndarray) -> tuple[Problem, float]:
    """The problem whitened against interference, and what that interference costs in log-probability.

    `rows` is a first guess at the active UEs. Whatever strong directions are left when their pilots are projected
    out belong to strangers. The part of a stranger that hides along those pilots is told from the UEs' own channels
    by their covariances.
    """
    y, (length, antennas) = problem.y.astype(complex) / math.sqrt(problem.noise), problem.y.shape
    for first in True, False, False, False:
        if len(rows) > length - 3:
            return problem, 0.0
        duals = np.linalg.pinv(problem.pilots[rows].T.astype(complex), 1e-3)
        outside, spare = np.eye(length) - problem.pilots[rows].T @ duals, length - len(rows)
        left, values, right = np.linalg.svd(outside @ y, full_matrices=False)
        count = min(max(int(np.sum(values**2 > _noise_edge(spare, antennas))), int(first)), spare - 2, antennas // 2)
        despread, boosts, signatures = duals @ y, np.sum(np.abs(duals) ** 2, axis=1), right[:count]
        # A UE with nothing but the strangers' signatures is a false alarm. A stranger on a UE's pilot is that UE.
        own = np.sum(np.abs(despread - despread @ signatures.conj().T @ signatures) ** 2, axis=1)
        kept = rows[own > (antennas + 4 * math.sqrt(antennas)) * boosts]
        revised = np.union1d(kept, _registered(problem.pilots @ outside.T, left[:, :count], spare))
        if np.array_equal(revised, rows) and not first:
            break
        used, rows = rows, revised
    else:
        rows = used
    if not count:
        return problem, 0.0

    model, spread = problem.model, values[:count] ** 2 / spare  # each stranger's power in one pilot dimension
    bases = model.bases[model.slots[rows]].conj().transpose(0, 2, 1)
    precision = 1 / (problem.variances(rows) + boosts[:, None])
    modes, seen = signatures @ bases, despread[:, None] @ bases
    normal = (modes.conj() * precision[:, None]) @ modes.transpose(0, 2, 1) + np.eye(count) / (
        boosts[:, None, None] * spread
    )
    hidden = np.linalg.solve(normal, (modes.conj() * precision[:, None]) @ seen.transpose(0, 2, 1))[..., 0]
    vectors, values, _ = np.linalg.svd(
        outside @ y @ signatures.conj().T + problem.pilots[rows].T @ hidden, full_matrices=False
    )

    levels = np.maximum(values**2 / antennas, 1)
    whitener = (np.eye(length) - (vectors * (1 - levels**-0.5)) @ vectors.conj().T).astype(problem.y.dtype)
    # Each term's log-determinant, and the price of its direction: free outside the UEs' pilots, half so within.
    cost = antennas * np.log(levels) + (length + spare - 2) / 2 * np.log1p(antennas * levels / length) + 3
    return replace(problem, y=whitener @ problem.y, pilots=problem.pilots @ whitener.T, interferers=count), float(
        cost.sum()
    )


def _registered(pilots: np.ndarray, directions: np.ndarray, spare: int) -> np.ndarray:
    """The rows of `pilots` that lie closer to the span of `directions` than chance would bring any of them."""
    if not (count := directions.shape[1]) or not len(pilots):
        return np.zeros(0, np.int64)
    energies = np.sum(np.abs(pilots) ** 2, axis=1)
    shares = np.sum(np.abs(pilots.conj() @ directions) ** 2, axis=1) / np.maximum(energies, 0.02)
    best = np.argsort(-shares)[:count]
    return best[shares[best] > min(betaincinv(count, spare - count, 1 - 0.01 / len(pilots)), 0.99)]
