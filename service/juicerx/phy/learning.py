"""Learn covariances from ordinary traffic: what a block shows of each UE, and what a window's end makes of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from juicerx.phy import moments
from juicerx.phy.covariance import contradictions, estimate
from juicerx.phy.detectors.detection import Detection
from juicerx.phy.kernels.jit import short_kernel
from juicerx.phy.kernels.linalg import CONJUGATE, SET, SUBTRACT, matmul, whiten
from juicerx.phy.kernels.simd import combine, energy
from juicerx.phy.model import Ue
from juicerx.phy.moments import COUNT
from juicerx.phy.threads import parts

_SURE = 0.9  # confidence from which a UE's snapshot is kept
_FEWEST = 3  # snapshots before anything is concluded; fewer wait for later windows
_MEMORY = 400  # snapshots that a UE's history counts for at most, so that slow drift is followed
_CONTRADICTED, _MOVED = 5.0, 12.0  # standard deviations
_GROWTH = 1 / 3  # a learned covariance is refitted once this share of its history is new


class Observation(NamedTuple):
    """Snapshots of effective channels, a row each. They depend on no covariance, so a wrong one cannot persist."""

    ues: np.ndarray  # (K,) ids
    snapshots: np.ndarray  # (K, antennas)
    noise: np.ndarray  # (K,), variance in each snapshot
    weights: np.ndarray  # (K,)


@dataclass(frozen=True)
class Memories:
    """What is kept of UEs between windows, a row each, in units of h. Its size is fixed; its contents change."""

    unused: np.ndarray  # snapshots in the history that the covariance does not reflect yet
    history: np.ndarray  # moments of all that agreed with the covariance, or led to it
    recent: np.ndarray  # moments not yet judged

    @classmethod
    def empty(cls, count: int, antennas: int) -> "Memories":
        return cls(np.zeros(count), moments.zeros(count, antennas), moments.zeros(count, antennas))

    def history_of(self, row: int, ue: Ue) -> np.ndarray:
        """A covariance that came with a sample count stands for that many snapshots."""
        if self.history[row, COUNT] or ue.covariance is None or not ue.samples:
            return self.history[row]
        return moments.averaged(ue.covariance[None], ue.samples)[0]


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


def remember(memories: Memories, ues: Sequence[Ue], seen: Observation) -> None:
    """Add the snapshots to the recent ones. Here `seen.ues` are rows of `memories`, and negative ones are dropped."""
    arrays = (np.require(array, requirements=["C", "W", "A"]) for array in seen)
    moments.accumulate(memories.recent, np.array([ue.power for ue in ues]), *arrays)


def conclude(memories: Memories, ues: Sequence[Ue]) -> dict[int, Ue]:
    """At a window's end: move what is recent into the history. Returns, by row, the UEs that get a new covariance."""
    ripe, learned = np.flatnonzero(memories.recent[:, COUNT] >= _FEWEST), {}
    for part in parts(len(ripe), memories.recent.shape[1]):
        due = _judge(memories, ripe[part], [ues[row] for row in ripe[part]])
        for row, covariance in zip(due.tolist(), estimate(memories.history[due]), strict=True):
            count = round(memories.history[row, COUNT])
            learned[row] = replace(ues[row], covariance=covariance, source="learned", samples=count)
    return learned


def _judge(memories: Memories, rows: np.ndarray, ues: Sequence[Ue]) -> np.ndarray:
    """Update these rows, and return those whose covariance should be estimated again.

    A given covariance stays until the traffic contradicts it. One that was estimated improves as snapshots come.
    """
    recent, history = memories.recent[rows], np.array(list(map(memories.history_of, rows, ues)))
    known = np.array([ue.covariance is not None for ue in ues])
    given = np.array([ue.source == "given" for ue in ues])
    covariances, lately = (
        np.array([ue.covariance for ue in ues if ue.covariance is not None]),
        np.full(len(ues), np.inf),
    )
    if known.any():
        lately[known] = contradictions(covariances, recent[known])

    fresh = recent[:, COUNT]
    kept = np.select([lately > _MOVED, lately > _CONTRADICTED], [0, fresh], np.maximum(fresh, _MEMORY))
    history = history * np.minimum(kept / np.maximum(history[:, COUNT], 1), 1)[:, None] + recent
    unused = memories.unused[rows] + fresh
    due = unused >= _GROWTH * history[:, COUNT]
    if given.any():
        due[given] = contradictions(covariances[given[known]], history[given]) > _CONTRADICTED
    due |= lately > _CONTRADICTED
    memories.unused[rows], memories.history[rows], memories.recent[rows] = np.where(due, 0, unused), history, 0
    return rows[due]
