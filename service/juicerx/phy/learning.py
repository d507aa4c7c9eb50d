"""Learn covariances from ordinary traffic: what a block shows of each UE, and what a window's end makes of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from juicerx.phy.covariance import Moments, contradictions, estimate
from juicerx.phy.detectors.detection import Detection
from juicerx.phy.kernels.jit import short_kernel
from juicerx.phy.kernels.linalg import CONJUGATE, SET, SUBTRACT, matmul, whiten
from juicerx.phy.kernels.simd import combine, energy
from juicerx.phy.model import Ue

_SURE = 0.9  # confidence from which a UE's snapshot is kept
_FEWEST = 3  # snapshots before anything is concluded; fewer wait for later windows
_MEMORY = 400  # snapshots that a UE's history counts for at most, so that slow drift is followed
_CONTRADICTED, _MOVED = 5.0, 12.0  # standard deviations
_GROWTH = 0.2  # a learned covariance is refitted once this share of its history is new


@dataclass(frozen=True)
class Observation:
    """Snapshots of effective channels, a row each. They depend on no covariance, so a wrong one cannot persist."""

    ues: np.ndarray  # (K,) ids
    snapshots: np.ndarray  # (K, antennas)
    noise: np.ndarray  # (K,), variance in each snapshot
    weights: np.ndarray  # (K,)


@dataclass(frozen=True)
class Memory:
    """What is kept of a UE between windows, in units of h. Its size is fixed."""

    history: Moments | None = None  # all that agreed with the covariance, or led to it
    recent: Moments | None = None  # not yet judged
    unused: float = 0.0  # snapshots in the history that the covariance does not reflect yet

    def history_of(self, ue: Ue) -> Moments | None:
        """A covariance that came with a sample count stands for that many snapshots."""
        if self.history or ue.covariance is None or not ue.samples:
            return self.history
        return Moments.averaged(ue.covariance, ue.samples)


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
    return Observation(*map(np.concatenate, zip(*(vars(one).values() for one in observations), strict=True)))


def remember(memories: Mapping[int, Memory], ues: Mapping[int, Ue], seen: Observation) -> dict[int, Memory]:
    """The memories that change when these snapshots are added. Those of UEs that are not in `ues` are dropped."""
    changed, order = {}, np.argsort(seen.ues, kind="stable")
    ids, starts = np.unique(seen.ues[order], return_index=True)
    for ue, rows in zip(ids.tolist(), np.split(order, starts[1:]), strict=False):
        if ue in ues:
            memory, power = memories.get(ue, Memory()), ues[ue].power
            moments = Moments.of(seen.snapshots[rows] / power**0.5, seen.noise[rows] / power, seen.weights[rows])
            changed[ue] = replace(memory, recent=memory.recent + moments if memory.recent else moments)
    return changed


def conclude(memories: Mapping[int, Memory], ues: Mapping[int, Ue]) -> tuple[dict[int, Memory], dict[int, Ue]]:
    """At a window's end: the memories that change, and the UEs that get a new covariance.

    A given covariance stays until the traffic contradicts it. One that was estimated improves as snapshots come.
    """
    recents = {n: memory.recent for n, memory in memories.items() if memory.recent and memory.recent.count >= _FEWEST}
    lately, histories = _contradictions(ues, recents), {}
    for number, recent in recents.items():
        history, score = memories[number].history_of(ues[number]), lately.get(number, 0.0)
        if history is None or score > _MOVED:
            histories[number] = recent
        else:
            histories[number] = (
                history.capped(recent.count if score > _CONTRADICTED else max(_MEMORY, recent.count)) + recent
            )
    overall = _contradictions(
        ues, {number: history for number, history in histories.items() if ues[number].source == "given"}
    )

    changed, due = {}, {}
    for number, history in histories.items():
        unused = memories[number].unused + recents[number].count
        outgrown = overall[number] > _CONTRADICTED if number in overall else unused >= _GROWTH * history.count
        if outgrown or lately.get(number, np.inf) > _CONTRADICTED:
            due[number] = history
        changed[number] = Memory(history, None, 0.0 if number in due else unused)
    return changed, {
        number: replace(ues[number], covariance=covariance, source="learned", samples=round(history.count))
        for (number, history), covariance in zip(due.items(), estimate(list(due.values())), strict=True)
    }


def _contradictions(ues: Mapping[int, Ue], moments: Mapping[int, Moments]) -> dict[int, float]:
    """For those of the UEs that have a covariance."""
    known = {number: covariance for number in moments if (covariance := ues[number].covariance) is not None}
    return dict(zip(known, contradictions(list(known.values()), [moments[number] for number in known]), strict=True))
