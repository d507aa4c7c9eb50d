"""What the receiver believes about a cell's UEs, in the form its kernels read."""

import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from juicerx.phy.threads import parts

Source = Literal["white", "given", "samples", "learned"]

# The prior probability that an active UE's channel does not follow its covariance: it moved, or is louder.
_DOUBT = 1e-3
TRUSTED = 0.01  # a covariance in less doubt than this deserves a warning when it fails


@dataclass(frozen=True)
class Ue:
    pilot: np.ndarray  # (pilot_length,), of any norm
    power: float = 1.0
    covariance: np.ndarray | None = None  # (antennas, antennas), E[h h^H]; None until one is given or learned
    source: Source = "white"
    samples: int | None = None  # behind the covariance; None when it is exact


class _Eigenvectors:
    """Append-only storage that successive models share, so that changing one UE copies no other's matrices.

    `array[slot]` is U^T, a mode a row, so the strong modes lie together in memory.
    """

    def __init__(self, capacity: int, antennas: int) -> None:
        self.array = np.zeros((capacity, antennas, antennas), np.complex64)
        self._used = 0
        self._lock = threading.Lock()

    def reserve(self, count: int) -> np.ndarray | None:
        with self._lock:
            if self._used + count > len(self.array):
                return None
            self._used += count
            return np.arange(self._used - count, self._used)


@dataclass(frozen=True)
class Model:
    """Immutable, a row a UE in order of id. A row's channel is scaled to go with a unit-norm pilot."""

    ids: np.ndarray  # (N,)
    pilots: np.ndarray  # (N, pilot_length), unit-norm rows
    norms: np.ndarray  # (N,), of the pilots as given
    variances: np.ndarray  # (N, antennas), falling eigenvalues of power * norm^2 * R; zeros where R is unknown
    doubt: np.ndarray  # (N,), the probability that R is wrong; 1 where it is unknown
    slots: np.ndarray  # (N,), where in `bases` each row's eigenvectors are
    _eigenvectors: _Eigenvectors

    @classmethod
    def empty(cls, pilot_length: int, antennas: int) -> "Model":
        rows, none = np.zeros(0, np.int64), np.zeros(0)
        pilots, variances = np.zeros((0, pilot_length), complex), np.zeros((0, antennas))
        return cls(rows, pilots, none, variances, none, rows, _Eigenvectors(0, antennas))

    @property
    def pilot_length(self) -> int:
        return int(self.pilots.shape[1])

    @property
    def antennas(self) -> int:
        return int(self.variances.shape[1])

    @cached_property
    def block_axes(self) -> dict[str, int | None]:
        return {"pilot_length": self.pilot_length, "antennas": self.antennas}

    @property
    def bases(self) -> np.ndarray:
        return self._eigenvectors.array

    @cached_property
    def gains(self) -> np.ndarray:
        """Mean power an antenna, a UE."""
        return np.asarray(self.variances.mean(axis=1))

    @cached_property
    def loudest(self) -> float:
        return float(self.gains.max(initial=0))

    @cached_property
    def single_pilots(self) -> np.ndarray:
        return self.pilots.astype(np.complex64)

    def changed(self, ues: Mapping[int, Ue], removed: Iterable[int] = ()) -> "Model":
        """A model in which `ues` have joined or been replaced, and `removed` have left."""
        kept = np.flatnonzero(~np.isin(self.ids, [*ues, *removed]))
        store, kept_slots = self._eigenvectors, self.slots[kept]
        if (slots := store.reserve(len(ues))) is None:
            total = len(kept) + len(ues)
            store = _Eigenvectors(total + total // 8 + 2, self.antennas)
            store.reserve(total)
            np.take(self.bases, kept_slots, axis=0, out=store.array[: len(kept)], mode="clip")
            kept_slots, slots = np.arange(len(kept)), np.arange(len(kept), total)

        pilots = np.array([ue.pilot for ue in ues.values()], complex).reshape(-1, self.pilot_length)
        norms = np.linalg.norm(pilots, axis=1)
        variances, doubt, members = np.zeros((len(ues), self.antennas)), np.ones(len(ues)), list(ues.values())
        for part in parts(len(ues), self.antennas**2):
            variances[part], store.array[slots[part]], doubt[part] = _decomposed(members[part], self.antennas)
        variances *= norms[:, None] ** 2

        ids = np.concatenate([self.ids[kept], np.fromiter(ues, np.int64)])
        order = np.argsort(ids)
        return replace(
            self,
            ids=ids[order],
            pilots=np.concatenate([self.pilots[kept], pilots / norms[:, None]])[order],
            norms=np.concatenate([self.norms[kept], norms])[order],
            variances=np.concatenate([self.variances[kept], variances])[order],
            doubt=np.concatenate([self.doubt[kept], doubt])[order],
            slots=np.concatenate([kept_slots, slots])[order],
            _eigenvectors=store,
        )


def _decomposed(ues: Sequence[Ue], antennas: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Falling eigenvalues of power * R, eigenvectors as rows, and the doubt. An unknown R counts as zero."""
    values, vectors = np.linalg.eigh(
        [np.zeros((antennas, antennas)) if ue.covariance is None else ue.covariance for ue in ues]
    )
    values, samples = np.maximum(values[:, ::-1], 0), np.array([ue.samples or np.inf for ue in ues])
    doubt = np.where(_has_cliff(values), 0.5, np.maximum(_DOUBT, 1 / (2.0 + samples) ** 2))
    doubt[[ue.covariance is None for ue in ues]] = 1
    return values * [[ue.power] for ue in ues], vectors.mT[:, ::-1], doubt


def _has_cliff(values: np.ndarray) -> np.ndarray:
    """Whether falling eigenvalues drop at once to rounding level, as those of an average of few snapshots do.

    A physical covariance's fade gradually. One with a cliff may be exact or far too narrow; each block decides.
    """
    return np.asarray(np.any((values[:, :-1] > 1e-3 * values[:, :1]) & (values[:, 1:] < 1e-6 * values[:, :1]), axis=1))
