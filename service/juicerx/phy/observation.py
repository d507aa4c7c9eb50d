"""What one block shows of each active UE's channel, for learning from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from juicerx.phy.detectors.detection import Detection
from juicerx.phy.kernels.jit import short_kernel
from juicerx.phy.kernels.linalg import CONJUGATE, SET, SUBTRACT, matmul, whiten
from juicerx.phy.kernels.simd import combine, energy

_SURE = 0.9  # confidence from which a UE's snapshot is kept


class Observation(NamedTuple):
    """Snapshots of effective channels, a row each. They depend on no covariance, so a wrong one cannot persist."""

    ues: np.ndarray  # (K,) ids
    snapshots: np.ndarray  # (K, antennas)
    noise: np.ndarray  # (K,), variance in each snapshot
    weights: np.ndarray  # (K,)


def observe(detection: Detection) -> Observation | None:
    """Despread the detected UEs by least squares. A block teaches only if that leaves nothing but noise."""
    problem, model = detection.problem, detection.problem.model
    found = _despread(
        problem.y, problem.pilots, detection.confidence, problem.interferers, problem.noise, problem.unit, model.norms
    )
    return Observation(model.ids[found[0]], *found[1:]) if len(found[0]) else None


@short_kernel
def _despread(
    y: np.ndarray,
    all_pilots: np.ndarray,
    confidence: np.ndarray,
    interferers: int,
    noise: float,
    unit: float,
    norms: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The model's rows that are kept, and the rest of an `Observation`."""
    rows, count, (length, antennas) = np.empty(len(confidence), np.int64), 0, y.shape
    for row, chance in enumerate(confidence):
        rows[count], count = row, count + (chance > 0.5)
    count = count if count < length - interferers else 0
    pilots, spare = np.empty((count, length), y.dtype), length - interferers - count
    for k in range(count):
        combine(pilots[k], 1.0, all_pilots[rows[k]], 0.0, all_pilots[rows[k]])
    squares, duals = np.empty((2, count, count), y.dtype), np.empty((2, count, length), y.dtype)
    snapshots, residual, echoes = np.empty((count, antennas), y.dtype), y.copy(), np.empty((count, length), y.dtype)
    for k in range(count):
        for j in range(k + 1):
            overlap = 1e-5 + 0j if j == k else 0j
            for n in range(length):
                overlap += pilots[k, n] * pilots[j, n].conjugate()
            squares[0, k, j] = overlap
    whiten(squares[0], squares[1], count)
    matmul(duals[0], squares[1], pilots, SET)
    matmul(duals[1], squares[0], duals[0], SET)  # the conjugate of the pilots' pseudo-inverse
    matmul(snapshots, duals[1], y, CONJUGATE)
    matmul(residual, pilots.T, snapshots, SUBTRACT)
    matmul(echoes, snapshots, residual.T.copy(), CONJUGATE)
    measured = energy(residual.reshape(residual.size)) / (spare * antennas)

    kept, weights, found = np.empty(count, np.int64), np.empty(count), 0
    for k in range(count if measured < noise * (1 + 4 / (spare * antennas) ** 0.5) else 0):
        boost, strength = energy(duals[1, k]), energy(snapshots[k])
        separable = boost < 30 and 1e-5 * energy(squares[0, k]) < 1e-3  # from the other pilots
        audible = strength > (antennas + 2 * antennas**0.5) * boost * measured
        # If the residual holds more of the same spatial signature, the sender's pilot is not this UE's.
        own = energy(echoes[k]) <= (spare + 3.5 * spare**0.5) * noise * strength
        if confidence[rows[k]] > _SURE and separable and audible and own:
            kept[found], weights[found], found = k, 1 / boost, found + 1
    out, variances = np.empty((found, antennas), np.complex128), np.empty(found)
    for n, k in enumerate(kept[:found]):
        scale = unit**0.5 / norms[rows[k]]
        kept[n], variances[n] = rows[k], measured / weights[n] * scale**2
        for m in range(antennas):
            out[n, m] = snapshots[k, m] * scale
    return kept[:found], out, variances, weights[:found]


def joined(observations: Sequence[Observation]) -> Observation:
    return Observation(*map(np.concatenate, zip(*observations, strict=True)))
