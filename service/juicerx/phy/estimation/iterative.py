"""The joint MMSE estimate for systems too large to factor."""

import math

import numpy as np

from juicerx.phy.kernels.jit import kernel, step
from juicerx.phy.kernels.linalg import CONJUGATE, SET, matmul, power, project, vecmat
from juicerx.phy.kernels.records import System

# The estimate's own error is about one per mode, in units of the noise. This share of that, or of a faint estimate's
# energy, is not worth removing.
_TOLERANCE = 1e-5
_MOST_STEPS = 500
_MEAN_FIELD_TOLERANCE = 3e-3  # relative
_MEAN_FIELD_STEPS = 50


@kernel
def conjugate_gradients(system: System) -> np.ndarray:
    """Solve (I + H^H H) z = H^H y. Scaling by the diagonal makes the pace independent of the UEs' gains."""
    y, pilots, variances, edges = system.y, system.pilots, system.variances, system.edges
    count, size = len(pilots), edges[-1]
    overlaps = np.empty((count, count), y.dtype)
    matmul(overlaps, pilots, pilots.T.copy(), CONJUGATE)
    channels = np.empty(variances.shape, y.dtype)
    despread = np.empty_like(channels)
    modes = np.zeros_like(channels)
    matmul(despread, pilots, y, CONJUGATE)
    _to_modes(modes, despread, system)

    # The unknowns are the strong modes, end to end. `places` says where each lies in `flat_modes`.
    flat_modes = modes.reshape(modes.size)
    places = np.empty(size, np.int64)
    deviations = np.empty(size)
    diagonal = np.empty(size)
    z = np.zeros(size, y.dtype)
    residual = np.zeros(size, np.complex128)
    direction = np.zeros(size, np.complex128)
    image = np.zeros(size, np.complex128)
    norm = 0.0
    for k in range(count):
        for n in range(edges[k + 1] - edges[k]):
            at = edges[k] + n
            places[at] = k * modes.shape[1] + n
            deviations[at] = math.sqrt(variances[k, n])
            diagonal[at] = 1 + variances[k, n] * overlaps[k, k].real
            residual[at] = deviations[at] * modes[k, n]
            direction[at] = residual[at] / diagonal[at]
            norm += power(residual[at]) / diagonal[at]

    enough = _TOLERANCE * min(size, norm)
    for _ in range(_MOST_STEPS):
        if norm <= enough:
            break
        for at in range(size):
            flat_modes[places[at]] = deviations[at] * direction[at]
        _to_channels(channels, modes, system)
        matmul(despread, overlaps, channels, SET)
        _to_modes(modes, despread, system)
        curvature = 0.0
        for at in range(size):
            image[at] = direction[at] + deviations[at] * flat_modes[places[at]]
            curvature += (direction[at].conjugate() * image[at]).real
        stride = norm / curvature
        last_norm = norm
        norm = 0.0
        for at in range(size):
            z[at] += stride * direction[at]
            residual[at] -= stride * image[at]
            norm += power(residual[at]) / diagonal[at]
        for at in range(size):
            direction[at] = residual[at] * (1 / diagonal[at]) + norm / last_norm * direction[at]
    return z


@step
def _to_channels(out: np.ndarray, modes: np.ndarray, system: System) -> None:
    for k, slot in enumerate(system.slots):
        rank = system.edges[k + 1] - system.edges[k]
        vecmat(out[k : k + 1], modes[k : k + 1, :rank], system.bases[slot][:rank], SET)


@step
def _to_modes(out: np.ndarray, channels: np.ndarray, system: System) -> None:
    for k, slot in enumerate(system.slots):
        rank = system.edges[k + 1] - system.edges[k]
        project(out[k : k + 1, :rank], channels[k : k + 1], system.bases[slot])


def mean_field_spread(system: System, to_beams: np.ndarray) -> np.ndarray:
    """Approximate posterior variances of the normalised strong modes, for systems too large to invert.

    Each mode sees the noise plus the other UEs' remaining errors, weighted by how far their pilots and their DFT
    beams overlap with its own. This is exact for orthogonal pilots, and for random ones as the cell grows.
    """
    ranks = np.diff(system.edges)
    rank = ranks.max()
    strong = np.arange(rank) < ranks[:, None]
    prior = (system.variances[:, :rank] * strong).astype(np.float32)
    beams = np.abs(system.bases[system.slots, :rank] @ to_beams) ** 2
    overlaps = (np.abs(system.pilots @ system.pilots.conj().T) ** 2).astype(np.float32)
    own = np.maximum(np.sqrt(overlaps.diagonal())[:, None], 1e-9)
    np.fill_diagonal(overlaps, 0)
    noise = np.ones_like(prior) / own
    for _ in range(_MEAN_FIELD_STEPS):
        errors = (prior * noise / (prior + noise))[:, None] @ beams
        last_noise = noise
        noise = 1 / own + (beams @ (overlaps @ errors[:, 0])[:, :, None])[..., 0] / own**2
        if np.abs(noise / last_noise - 1).max() < _MEAN_FIELD_TOLERANCE:
            break
    return np.asarray((noise / (prior + noise))[strong], float)
