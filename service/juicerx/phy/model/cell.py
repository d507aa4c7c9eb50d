"""What the receiver believes about a cell's UEs, whitened and in the form that its kernels read."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from juicerx.errors import InvalidInput
from juicerx.phy.kernels.records import SHARED, Prior
from juicerx.phy.kernels.threads import parts
from juicerx.phy.model import checks, timing
from juicerx.phy.model.eigenvectors import Eigenvectors, decomposed, has_cliff
from juicerx.phy.model.frame import Frame
from juicerx.phy.model.geometry import Geometry
from juicerx.phy.model.pilots import groups_of
from juicerx.phy.model.prior import Rates, prior_of, rates_of
from juicerx.phy.model.time_limit import NO_LIMIT, TimeLimit
from juicerx.phy.model.timing import TimingPrior
from juicerx.phy.model.ues import Ue
from juicerx.phy.model.whitening import Whitener
from juicerx.phy.reception import listed

# A UE's `mismatch` is the prior probability that its channel does not follow its covariance: it moved, or is louder.
_LEAST_MISMATCH = 1e-3
_EVEN_MISMATCH = 0.5  # for a covariance that may be exact or far too narrow, so that each block decides
TRUSTED = 0.01  # a covariance with less mismatch than this deserves a warning when it fails

FAINT = 0.05  # of the lower quartile of the transmissions' gains

_SPARE_SLOTS = 8  # one slot in this many is kept free, so that most joins copy nothing


@dataclass(frozen=True)
class Model:
    """Immutable, with one row per UE in order of id. A row's channel is scaled to go with a unit-norm pilot.

    A UE without a covariance has the slot `SHARED`, and the whitener's spectrum at its own gain.
    """

    whitener: Whitener
    ids: np.ndarray  # (N,)
    pilots: np.ndarray  # (N, pilot_length), unit-norm rows, padded with zeros to the length of a block
    norms: np.ndarray  # (N,), of the pilots as given
    variances: np.ndarray  # (N, D), falling eigenvalues of power * norm^2 * W R W^H; zeros where the gain is unknown
    mismatch: np.ndarray  # (N,), the probability that R is wrong; 1 where the gain is unknown
    slots: np.ndarray  # (N,), where in `bases` each row's eigenvectors are
    timings: np.ndarray  # (N, 5), see `timing.as_row`
    _eigenvectors: Eigenvectors
    silent_ids: frozenset[int] = frozenset()  # UEs with a zero covariance, which have no row
    geometry: Geometry | None = None  # None for a synchronised cell
    frame: Frame | None = None  # None where blocks have just the rows of `pilots`
    learned_noise: float | None = None  # the noise variance, for blocks that state none
    faint_gain: float = 0.0  # per antenna, far below that of nearly every transmission that the cell has seen
    heavy_tails: bool = False  # its noise reaches much further along some pilots than Gaussian noise does
    warning: str | None = None  # that stands while the cell does not fit its recent traffic
    _merged_from: tuple[np.ndarray, np.ndarray] | None = None  # the ids that `merged` began with, and each one's row
    derived: dict[str, Any] = field(default_factory=dict, init=False)  # what other modules have made of it, by name
    _without: dict[tuple[int, ...], "_Rewhitening"] = field(default_factory=dict, init=False)  # the last dead antennas

    @classmethod
    def empty(cls, pilot_length: int, antennas: int, whitener: Whitener | None = None) -> "Model":
        whitener = whitener or Whitener.of(antennas)
        return cls(
            whitener=whitener,
            ids=np.zeros(0, np.int64),
            pilots=np.zeros((0, pilot_length), complex),
            norms=np.zeros(0),
            variances=np.zeros((0, whitener.dimensions)),
            mismatch=np.zeros(0),
            slots=np.zeros(0, np.int64),
            timings=np.zeros((0, len(timing.COLUMNS))),
            _eigenvectors=Eigenvectors(0, whitener.dimensions),
        )

    @property
    def pilot_length(self) -> int:
        return int(self.pilots.shape[1])

    @property
    def antennas(self) -> int:
        return self.whitener.antennas

    @cached_property
    def block_axes(self) -> dict[str, int | None]:
        rows = "block_length" if self.geometry and self.geometry.sampled else "pilot_length"
        return {rows: self.frame.block_length if self.frame else self.pilot_length, "antennas": self.antennas}

    def checked_data(self, data: ArrayLike | None, blocks: int | None = None) -> np.ndarray | None:
        """The data rows of one block, or of so many."""
        if data is None:
            return None
        if not (length := self.frame and self.frame.waveform.data_length):
            raise InvalidInput("data", "got it for a cell without data_length; expected only y")
        axes: checks.Axes = {"data_length": length, "antennas": self.antennas}
        return checks.array("data", data, axes if blocks is None else {"blocks": blocks, **axes})

    def split(self, y: np.ndarray, data: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
        """A checked block, as the pipeline takes it."""
        return self.frame.split(y, data) if self.frame else (y, data)

    @property
    def bases(self) -> np.ndarray:
        return self._eigenvectors.array

    @cached_property
    def gains(self) -> np.ndarray:
        """Each UE's mean power per whitened dimension."""
        return np.asarray(self.variances.mean(axis=1))

    @cached_property
    def loudest(self) -> float:
        return float(self.gains.max(initial=0))

    @property
    def usual_gain(self) -> float:
        """The lower quartile of the transmissions that the cell has seen; 0 before any."""
        return self.faint_gain / FAINT

    @cached_property
    def filled_share(self) -> float:
        """Of the dimensions, by a typical UE's covariance: its effective rank over D. It is 1 if none has its own."""
        own = self.variances[self.slots != SHARED]
        shares = own / own.sum(axis=1, keepdims=True)
        return float(np.mean(1 / np.sum(shares**2, axis=1)) / own.shape[1]) if len(own) else 1.0

    @cached_property
    def single_pilots(self) -> np.ndarray:
        return self.pilots.astype(np.complex64)

    @cached_property
    def lacks_covariances(self) -> bool:
        return bool(np.any(self.slots == SHARED))

    @cached_property
    def pilot_groups(self) -> np.ndarray | None:
        """(N,), each UE's row in `merged`; None unless some pilots differ only by a factor."""
        return None if self.geometry else groups_of(self.pilots)  # with offsets, each block finds its own

    @cached_property
    def timing_prior(self) -> TimingPrior | None:
        return TimingPrior.of(self.geometry, self.pilots, self.timings) if self.geometry else None

    def prior(self, activity_rate: Rates) -> Prior:
        known = self.derived.get("prior")
        if not known or known[0] != activity_rate:
            ids, rows = self._merged_from or (self.ids, np.arange(len(self.ids)))
            known = self.derived["prior"] = activity_rate, prior_of(self.mismatch, rates_of(activity_rate, ids, rows))
        return known[1]

    @property
    def merged(self) -> "Model":
        """With one UE for each distinct pilot, which has the members' mean covariance at the weakest one's gain.

        A loading covers a louder member, or several that send at once.
        """
        return self if self.pilot_groups is None else self._merged  # a model that cached itself would outlive its use

    @cached_property
    def _merged(self) -> "Model":
        groups = self.pilot_groups
        assert groups is not None
        found = self.part(np.unique(groups, return_index=True)[1])
        rows, covariances = [], []
        shared = np.flatnonzero(np.bincount(groups) > 1)
        for row in shared:
            members = np.flatnonzero(groups == row)
            gains = self.gains[members]
            if gains.min() == 0 or np.all(self.slots[members] == SHARED):
                found.slots[row] = SHARED
                found.variances[row] = gains.min() * self.whitener.unit_spectrum
            else:
                rows.append(row)
                scaled = self.variances[members] * (gains.min() / gains[:, None])
                covariances.append(self.covariances(members, scaled).mean(axis=0))
        if rows:
            found = found.with_covariances(np.array(rows), np.array(covariances))
        found.mismatch[shared] = np.where(found.variances[shared, 0] > 0, _EVEN_MISMATCH, 1.0)
        return replace(found, _merged_from=(self.ids, groups))

    @property
    def notes(self) -> list[str]:
        """What the user should know about the cell as it was given."""
        silent = listed(sorted(self.silent_ids))
        return [f"These UEs have a zero covariance or gain, so they are never reported: {silent}"] if silent else []

    @cached_property
    def every_id(self) -> np.ndarray:
        """Rising, with those of the silent UEs."""
        return np.union1d(self.ids, np.fromiter(self.silent_ids, np.int64))

    def for_every_ue(self, values: np.ndarray) -> np.ndarray:
        """From one value per row to one per UE in order of id, with zero for the silent ones."""
        return np.insert(values, np.searchsorted(self.ids, np.array(sorted(self.silent_ids), np.int64)), 0)

    def modes_of(self, rows: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """Each of these channels in its own UE's eigenbasis."""
        own = self.slots[rows] != SHARED
        modes = channels.copy()
        modes[own] = np.vecdot(self.bases[self.slots[rows[own]]], channels[own, None])
        return modes

    def covariances(self, rows: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """U diag(variances) U^H for each of these rows."""
        bases = self.bases[self.slots[rows]].astype(complex)
        return (bases.mT * variances[:, None]) @ bases.conj()

    def changed(self, ues: Mapping[int, Ue], removed: Iterable[int] = ()) -> "Model":
        """A model in which `ues` have joined or been replaced, and `removed` have left."""
        gone = [*ues, *removed]
        kept = np.flatnonzero(~np.isin(self.ids, gone))
        silent = {number for number, ue in ues.items() if ue.is_silent}
        ues = {number: ue for number, ue in ues.items() if number not in silent}
        members = list(ues.values())
        own = np.flatnonzero([ue.covariance is not None for ue in members])
        slots = np.full(len(members), SHARED)
        store, kept_slots, slots[own] = self._room_for(len(own), kept)

        variances = np.outer([ue.gain or 0.0 for ue in members], self.whitener.spectrum)
        mismatch = np.array([_LEAST_MISMATCH if ue.gain else 1.0 for ue in members])
        for part in parts(len(own), self.antennas**2):
            rows = own[part]
            variances[rows], store.array[slots[rows]], mismatch[rows] = self._priors([members[row] for row in rows])
        pilots = np.zeros((len(members), self.pilot_length), complex)
        for pilot, ue in zip(pilots, members, strict=True):
            pilot[: len(ue.pilot)] = ue.pilot
        timings = np.array([timing.as_row(ue.timing) for ue in members]).reshape(-1, len(timing.COLUMNS))
        norms = np.linalg.norm(pilots, axis=1)
        variances *= (norms**2 * [ue.power for ue in members])[:, None]

        ids = np.concatenate([self.ids[kept], np.fromiter(ues, np.int64)])
        order = np.argsort(ids)
        return replace(
            self,
            ids=ids[order],
            pilots=np.concatenate([self.pilots[kept], pilots / norms[:, None]])[order],
            norms=np.concatenate([self.norms[kept], norms])[order],
            variances=np.concatenate([self.variances[kept], variances])[order],
            mismatch=np.concatenate([self.mismatch[kept], mismatch])[order],
            slots=np.concatenate([kept_slots, slots])[order],
            timings=np.concatenate([self.timings[kept], timings])[order],
            _eigenvectors=store,
            silent_ids=self.silent_ids.difference(gone) | silent,
        )

    def under(self, whitener: Whitener, among: np.ndarray | None = None) -> "Model":
        """The same UEs under another noise, for one block.

        That decomposes each covariance again. To save the time, rows not `among` those given keep only their gain.
        """
        return _Rewhitening(self, whitener, among).advance(self, NO_LIMIT)

    def without_antennas(self, dead: list[int], time_limit: TimeLimit = NO_LIMIT) -> "Model":
        """For a block that shows these antennas to be dead.

        They will be in the next block too, so the work is kept. If time runs short, the next block goes on with it.
        """
        if not dead or set(dead) <= set(self.whitener.dead_antennas):
            return self
        if (work := self._without.get(tuple(dead))) is None:
            shape = self.whitener.shape.copy()
            shape[dead] = 0
            shape[:, dead] = 0
            if not shape.any():
                return self
            self._without.clear()
            work = self._without[tuple(dead)] = _Rewhitening(self, self.whitener.for_shape(shape))
        return work.advance(self, time_limit)

    def part(self, rows: np.ndarray) -> "Model":
        names = "ids", "pilots", "norms", "variances", "mismatch", "slots", "timings"
        return replace(self, _merged_from=None, **{name: getattr(self, name)[rows] for name in names})

    def with_covariances(self, rows: np.ndarray, covariances: np.ndarray) -> "Model":
        """With these whitened covariances, taken as exact, for one block."""
        own = self.slots != SHARED
        own[rows] = True
        store = Eigenvectors(int(own.sum()), self.whitener.dimensions)
        slots = np.full(len(own), SHARED)
        slots[own] = store.reserve(int(own.sum()))
        store.array[slots[own]] = self.bases[self.slots[own]]
        variances, mismatch = self.variances.copy(), self.mismatch.copy()
        variances[rows], store.array[slots[rows]] = decomposed(covariances)
        mismatch[rows] = _LEAST_MISMATCH
        return replace(self, variances=variances, mismatch=mismatch, slots=slots, _eigenvectors=store)

    def _room_for(self, count: int, kept: np.ndarray) -> tuple[Eigenvectors, np.ndarray, np.ndarray]:
        """Storage with the `kept` rows' eigenvectors, their slots in it, and `count` free slots."""
        if (free := self._eigenvectors.reserve(count)) is not None:
            return self._eigenvectors, self.slots[kept], free
        slots = self.slots[kept]
        own = slots != SHARED
        moved = int(own.sum())
        total = moved + count
        store = Eigenvectors(total + total // _SPARE_SLOTS + 2, self.whitener.dimensions)
        store.reserve(total)
        np.take(self.bases, slots[own], axis=0, out=store.array[1 : 1 + moved], mode="clip")
        slots[own] = np.arange(1, 1 + moved)
        return store, slots, np.arange(1 + moved, 1 + total)

    def _priors(self, ues: Sequence[Ue]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The eigenvalues, eigenvectors and mismatch of UEs that have a covariance."""
        covariances = np.array([ue.covariance for ue in ues])
        values, vectors = decomposed(self.whitener.whitened_covariance(covariances))
        as_given = values if self.whitener.forward is None else np.linalg.eigvalsh(covariances)[:, ::-1]
        samples = np.array([ue.samples or np.inf for ue in ues])
        mismatch = np.maximum(_LEAST_MISMATCH, 1 / (2.0 + samples) ** 2)
        return values, vectors, np.where(has_cliff(as_given), _EVEN_MISMATCH, mismatch)


class _Rewhitening:
    """A model on its way to another noise. A UE whose covariance has not been decomposed again has only its gain."""

    def __init__(self, model: Model, whitener: Whitener, among: np.ndarray | None = None) -> None:
        shared = model.slots == SHARED
        own = np.flatnonzero(~shared) if among is None else among[~shared[among]]
        self._waiting = [own[part] for part in parts(len(own), model.antennas**2)]
        self._transform = whitener.whitened(model.whitener.unwhitened(np.eye(model.whitener.dimensions)))
        self._found = replace(
            model,
            whitener=whitener,
            variances=np.outer(model.gains / model.whitener.spectrum.mean(), whitener.spectrum),
            slots=np.full(len(model.ids), SHARED),
            _eigenvectors=Eigenvectors(len(own), whitener.dimensions),
        )

    def advance(self, model: Model, time_limit: TimeLimit) -> Model:
        """As far as the time allows, and by one part at least. `model` is the one that it began with."""
        if not self._waiting:
            return self._found
        variances, slots, store = self._found.variances.copy(), self._found.slots.copy(), self._found._eigenvectors
        while self._waiting:
            rows = self._waiting.pop()
            factors = np.sqrt(model.variances[rows, :, None]) * model.bases[model.slots[rows]] @ self._transform
            slots[rows] = store.reserve(len(rows))
            variances[rows], store.array[slots[rows]] = decomposed(factors.mT @ factors.conj())
            if self._waiting and not time_limit.allows_more():
                break
        self._found = replace(self._found, variances=variances, slots=slots)
        return self._found
