"""Learn covariances from ordinary traffic: sum the snapshots of a window, and judge them at its end."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from juicerx.phy.estimation.residual import CONTRADICTED
from juicerx.phy.kernels.threads import parts
from juicerx.phy.learning import moments, outages
from juicerx.phy.learning.covariance_fit import contradictions, estimate
from juicerx.phy.learning.moments import COUNT
from juicerx.phy.learning.snapshots import Observation
from juicerx.phy.model.ues import Ue

_FEWEST = 3  # snapshots before anything is concluded; fewer wait for later windows
_MEMORY = 400  # snapshots that a UE's history counts for at most, so that slow drift is followed
_MOVED = 12.0  # standard deviations, from which the history is dropped
_GROWTH = 1 / 3  # a learned covariance is refitted once this share of its history is new


@dataclass(frozen=True)
class Memories:
    """What is kept of UEs between windows, one row each, in units of h. Its size is fixed; its contents change."""

    unused: np.ndarray  # snapshots in the history that the covariance does not reflect yet
    history: np.ndarray  # moments of all that agreed with the covariance, or led to it
    recent: np.ndarray  # moments not yet judged

    @classmethod
    def empty(cls, count: int, antennas: int) -> "Memories":
        return cls(np.zeros(count), moments.zeros(count, antennas), moments.zeros(count, antennas))

    @classmethod
    def of(cls, flats: Sequence[np.ndarray | None], antennas: int) -> "Memories":
        found = cls.empty(len(flats), antennas)
        for row, flat in enumerate(flats):
            if flat is not None:
                found.unused[row] = flat[0]
                found.history[row], found.recent[row] = flat[1:].reshape(2, -1)
        return found

    def flat(self, row: int) -> np.ndarray:
        """One UE's, as it is stored: `unused`, then the moments of the history, and those that are recent."""
        return np.concatenate([self.unused[row : row + 1], self.history[row], self.recent[row]])

    @staticmethod
    def flat_size(antennas: int) -> int:
        return 1 + 2 * (moments.MATRIX + antennas**2)

    def history_of(self, row: int, ue: Ue) -> np.ndarray:
        """A covariance that came with a sample count stands for that many snapshots."""
        if self.history[row, COUNT] or ue.covariance is None or not ue.samples:
            return self.history[row]
        return moments.averaged(ue.covariance[None], ue.samples)[0]


def remember(memories: Memories, ues: Sequence[Ue], seen: Observation, shape: np.ndarray | None = None) -> None:
    """Add snapshots, taken under noise of this `shape`, to the recent ones.

    Here `seen.ues` are rows of `memories`, and negative ones are dropped.
    """
    seen = seen.part(seen.ues >= 0)
    noise_shape = np.eye(seen.snapshots.shape[1]) if shape is None else shape
    missing = outages.missing_entries(seen, ues, noise_shape)
    partial = missing.any(axis=1)
    before = memories.recent[:, moments.NOISE].copy()
    powers = np.array([ue.power for ue in ues])
    moments.accumulate(memories.recent, powers, np.where(partial, -1, seen.ues), *seen[1:4])

    alike = defaultdict(list)
    for n in np.flatnonzero(partial & ~missing.all(axis=1)):
        alike[seen.ues[n], missing[n].tobytes()].append(n)
    for (row, _), group in alike.items():
        memories.recent[row] += outages.completed(seen.part(np.array(group)), missing[group[0]], ues[row], noise_shape)
    if shape is not None:
        added = memories.recent[:, moments.NOISE] - before
        memories.recent[:, moments.MATRIX :] -= np.outer(added, moments.colour_of(shape))


def conclude(memories: Memories, ues: Sequence[Ue], shape: np.ndarray | None = None) -> dict[int, Ue]:
    """At a window's end: move what is recent into the history. Returns, by row, the UEs that get a new covariance."""
    ripe = np.flatnonzero(memories.recent[:, COUNT] >= _FEWEST)
    learned = {}
    for part in parts(len(ripe), memories.recent.shape[1]):
        due = _judge(memories, ripe[part], [ues[row] for row in ripe[part]], shape)
        for row, covariance in zip(due.tolist(), estimate(memories.history[due], shape), strict=True):
            count = round(memories.history[row, COUNT])
            learned[row] = replace(ues[row], covariance=covariance, source="learned", samples=count)
    return learned


def _judge(memories: Memories, rows: np.ndarray, ues: Sequence[Ue], shape: np.ndarray | None) -> np.ndarray:
    """Update these rows, and return those whose covariance should be estimated again.

    A given covariance stays until the traffic contradicts it. One that was estimated improves as snapshots come.
    """
    recent = memories.recent[rows]
    history = np.array(list(map(memories.history_of, rows, ues)))
    known = np.array([ue.covariance is not None for ue in ues])
    given = np.array([ue.source == "given" for ue in ues])
    covariances = np.array([ue.covariance for ue in ues if ue.covariance is not None])
    lately = np.full(len(ues), np.inf)
    if known.any():
        lately[known] = contradictions(covariances, recent[known], shape)

    fresh = recent[:, COUNT]
    kept = np.select([lately > _MOVED, lately > CONTRADICTED], [0, fresh], np.maximum(fresh, _MEMORY))
    history = history * np.minimum(kept / np.maximum(history[:, COUNT], 1), 1)[:, None] + recent
    unused = memories.unused[rows] + fresh
    due = unused >= _GROWTH * history[:, COUNT]
    if given.any():
        due[given] = contradictions(covariances[given[known]], history[given], shape) > CONTRADICTED
    due |= lately > CONTRADICTED
    memories.unused[rows] = np.where(due, 0, unused)
    memories.history[rows] = history
    memories.recent[rows] = 0
    return rows[due]
