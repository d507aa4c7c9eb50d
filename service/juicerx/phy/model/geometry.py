"""What a delay, a frequency offset and a delay spread do to a pilot.

A delay tau is a phase ramp over frequency, and a frequency offset f is one over time. Each of the two *axes* that a
cell allows for gets a coordinate c, centred on the pilot and scaled to unit rms, so that its ramp is exp(j theta c)
with the *offset* theta in radians rms. Around that ramp, a UE's channel over the rows is a sum of a few *row modes*:

    H = sum_q (pilot * ramps * b_q) x_q^T,        x_q ~ CN(0, weight_q R), independent

Mode 0 has b = 1. Then comes b = c for each axis, which is the ramp's derivative and covers what is unknown of the
offset. The leading eigenvectors of what else a wide delay profile holds follow, for delay spread.
So Cov(H) = T (x) R, with T of low rank.

On an OFDM grid, a frequency offset also turns the phase within a symbol, which leaks each subcarrier into the others.
On a Zadoff-Chu pilot that is a copy at another cyclic shift. So where a symbol has subcarriers to spare, the leaks of
the first two modes are modes too. They are no multiples of the pilot, so their b is zero. Only the kernels make them.

Consecutive samples are ramped over frequency in their DFT, and over time after transforming back. The DFT is padded, so
that what a delay moves out of the block is lost, and does not come back at its other end.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from juicerx.errors import TooLarge
from juicerx.phy.kernels.records import GRID_STEP, LEAKING_MODES, KernelGeometry
from juicerx.phy.model.waveform import Waveform

MOST_POINTS = 4096
MOST_WORK = 1e10  # UEs x points x rows^2: an exact look at every point then takes a few seconds
MOST_SCREENED = 3e8  # UEs x points x distinct frequencies, where a matched filter looks instead: as long on 20 antennas

MOST_DELAY_MODES = 16
_COVERED = 0.997  # of a widely spread UE's power, which the modes must hold
_WIDE = 0.25  # of the range of delays: a wide delay spread, unless twice the stated one is more
_WIDEST_UNSTATED = 1.5  # radians rms, which takes about eight modes
_PROFILE_SPREADS = np.concatenate([[0], np.geomspace(0.01, 8, 45)])  # radians rms, at which weights are tabulated
_PROFILE_PATHS = 192
# A delay profile is exponential, but for this share of its power, which decays this many times as slowly and starts a
# little early. Real ones have late clusters, and what the modes leave of a loud UE's would pass for other UEs.
_TAIL_SHARE = 0.05
_TAIL_LENGTH = 3.0
_GUARD = 8  # samples of padding beyond the range of delays, over which a band-limited pulse dies away
_LEAKY_FROM = 128  # adjacent subcarriers in a symbol, beside which two more modes per UE cost nothing
_USUAL_TURN = 1 / 3  # of a cycle within a symbol, at most, unless a frequency offset is stated: 3GPP's test of format 0


class Axis(NamedTuple):
    name: str  # "delay" or "frequency_offset"
    coordinate: np.ndarray  # (rows + padding,), c
    origin: float  # c at frequency 0, or at time 0
    radians: float  # theta per second of delay, or per Hz
    low: float  # the range of theta
    high: float

    @classmethod
    def of(cls, name: str, phases: np.ndarray, low: float, high: float) -> "Axis":
        """`phases` are each row's radians per unit, and the limits are in that unit."""
        rms = float(phases.std())
        return cls(name, (phases - phases.mean()) / rms, -float(phases.mean()) / rms, rms, low * rms, high * rms)

    @property
    def point_count(self) -> int:
        return max(math.ceil((self.high - self.low) / GRID_STEP), 2) if self.high > self.low else 1

    @property
    def points(self) -> np.ndarray:
        """The centres of equal parts of the range."""
        return self.low + (self.high - self.low) * (np.arange(self.point_count) + 0.5) / self.point_count


class _Levels(NamedTuple):
    """The distinct values of the first axis's coordinate, as they first appear. Several symbols repeat theirs."""

    values: np.ndarray
    firsts: np.ndarray  # a row that has each
    bins: np.ndarray  # (rows,), which one each row has
    shares: np.ndarray  # of the rows that have each

    @property
    def runs(self) -> np.ndarray:
        """See `KernelGeometry`."""
        starts = np.flatnonzero(np.diff(self.bins, prepend=-2) != 1)
        return np.column_stack([starts, self.bins[starts], np.diff(starts, append=len(self.bins))])


@dataclass(frozen=True)
class Geometry:
    axes: list[Axis]  # the delay first
    sampled: bool  # the rows are consecutive samples
    delay_spread: float | None = None  # as stated, in seconds
    symbol_rows: int = 0  # see `KernelGeometry`
    leak: float = 0.0  # the mean power that leaks between subcarriers
    padding: int = 0  # how much longer than a block the DFT of consecutive samples is

    @classmethod
    def of(cls, waveform: Waveform, pilot_length: int) -> "Geometry | None":
        """None for a synchronised cell."""
        if waveform.is_synchronised:
            return None
        rows = waveform.pilot_rows(pilot_length)
        rate = waveform.sample_rate
        earliest, latest = waveform.min_delay or 0.0, waveform.max_delay or 0.0
        axes, padding = [], 0
        if earliest or latest or waveform.delay_spread:
            if rate:
                span = max(rows, pilot_length + latest * rate) - min(earliest * rate, 0)
                padding = (math.ceil(span + _GUARD) | 1) - rows  # an odd DFT has no bin on the band's edge
            frequencies = np.fft.fftfreq(rows + padding, 1 / rate) if rate else np.array(waveform.frequencies)
            axes.append(Axis.of("delay", -2 * np.pi * frequencies, earliest, latest))
        if most := waveform.max_frequency_offset:
            times = np.arange(rows) / rate if rate else np.array(waveform.times)
            axis = Axis.of("frequency_offset", 2 * np.pi * times, -most, most)
            axes.append(axis._replace(coordinate=np.pad(axis.coordinate, (0, padding), "edge")))
        symbol_rows, leak = _leaks(waveform) if axes[0].name == "delay" and not rate else (0, 0.0)
        return cls(axes, bool(rate), waveform.delay_spread, symbol_rows, leak, padding)

    def is_long(self, ues: int) -> bool:
        """Whether the rows so outnumber the UEs that their signatures are nearly orthogonal."""
        return self.rows >= 2 * ues

    def check_size(self, ues: int) -> None:
        counts = [axis.point_count for axis in self.axes]
        points, rows = self.point_count, self.rows
        most = MOST_SCREENED / (ues * self.distinct_rows) if self.is_long(ues) else MOST_WORK / (ues * rows**2)
        most = int(min(MOST_POINTS, most))
        if points > max(most, 1):
            axis = self.axes[counts.index(max(counts))]
            field = f"{'min' if -axis.low > axis.high else 'max'}_{axis.name}"
            got = f"a search over {points:.6g} offsets for each of {ues} UEs on {rows} rows"
            raise TooLarge(field, f"got {got}; expected at most {most} at this size. Is it in seconds and Hz?")

    @property
    def rows(self) -> int:
        return self.padded_rows - self.padding

    @property
    def point_count(self) -> int:
        return math.prod(axis.point_count for axis in self.axes)

    @property
    def padded_rows(self) -> int:
        return len(self.axes[0].coordinate)

    @property
    def distinct_rows(self) -> int:
        """On the first axis."""
        return len(self._levels.values)

    @property
    def delay_axis(self) -> Axis | None:
        return self.axes[0] if self.axes[0].name == "delay" else None

    @property
    def wide_spread(self) -> float:
        """The delay spread that the row modes hold, in radians rms."""
        axis = self.axes[0]
        wide = max(min(_WIDE * (axis.high - axis.low), _WIDEST_UNSTATED), 2 * (self.delay_spread or 0) * axis.radians)
        return min(max(wide, _PROFILE_SPREADS[1]), _PROFILE_SPREADS[-1])

    @cached_property
    def with_more_modes(self) -> "Geometry":
        """For twice that spread, and at least two steps of the grid. A wide profile's centre comes later, too."""
        delay, *others = self.axes
        spread = max(self.wide_spread, GRID_STEP)
        later = delay._replace(high=delay.high + 2 * spread) if delay.high > delay.low else delay
        return replace(self, axes=[later, *others], delay_spread=spread / delay.radians)

    @cached_property
    def points(self) -> np.ndarray:
        return np.array(list(itertools.product(*(axis.points for axis in self.axes))))

    @cached_property
    def basis(self) -> np.ndarray:
        """(Q, rows): each row mode's b."""
        higher = list(self._delay_modes[2:, self._levels.bins]) if self.delay_axis else []
        return np.array([*self._first_modes, *np.zeros((self._leak_modes, self.padded_rows)), *higher])

    @cached_property
    def _first_modes(self) -> np.ndarray:
        """Mode 0 and the derivatives, which need no tables."""
        return np.array([np.ones(self.padded_rows), *(axis.coordinate for axis in self.axes)])

    @cached_property
    def basis_at_origin(self) -> np.ndarray:
        """(Q,), at time 0 and frequency 0, or at the nearest end of the pilot if they lie outside it."""
        higher = list(self._delay_modes[2:, -1]) if self.delay_axis else []
        return np.array([1, *map(_nearest_origin, self.axes), *np.zeros(self._leak_modes), *higher])

    def spectra(self, pilots: np.ndarray) -> np.ndarray:
        """The form in which pilots are ramped."""
        return np.fft.fft(pilots, self.padded_rows, norm="ortho") if self._transforms else pilots

    def modes(self, spectra: np.ndarray, offsets: np.ndarray, count: int | None = None) -> np.ndarray:
        """(..., Q, rows), or the first `count`, for `spectra` at offsets (..., axes)."""
        early, late = self._ramps(offsets)
        basis = (self._first_modes if count and count <= len(self._first_modes) else self.basis)[:count]
        if not self._transforms:
            return (spectra * early)[..., None, :] * basis
        is_late = (np.arange(len(basis)) == 1 + self._late_axis)[:, None] & (self._late_axis >= 0)
        transformed = np.fft.ifft((spectra * early)[..., None, :] * np.where(is_late, 1, basis), norm="ortho")
        return (transformed * late[..., None, :] * np.where(is_late, basis, 1))[..., : self.rows]

    def weights(self, spreads: np.ndarray) -> np.ndarray:
        """(N, Q), for UEs whose offsets have these rms spreads, (N, axes)."""
        count = len(self.axes)
        weights = np.zeros((len(spreads), len(self.basis)))
        weights[:, 0] = 1
        weights[:, 1 : 1 + count] = spreads**2
        if self.delay_axis:
            columns = [0, 1, *range(1 + count + self._leak_modes, len(self.basis))]
            for column, table in zip(columns, self._profile_weights.T, strict=True):
                weights[:, column] = np.interp(spreads[:, 0] ** 2, _PROFILE_SPREADS**2, table)
        weights[:, 1 + count : 1 + count + self._leak_modes] = self.leak * weights[:, : self._leak_modes]
        return weights

    def has_on_edge(self, offsets: np.ndarray) -> bool:
        """Whether any of these, (K, axes), was held back by the end of a range, or lies beyond it."""
        low, high = np.array([(axis.low, axis.high) for axis in self.axes]).T
        return bool(np.any(((offsets <= low) | (offsets >= high)) & (low < high)))

    def spread_for(self, ratio: float) -> float:
        """The delay spread, in radians rms, at which mode 1 has this share of mode 0's weight."""
        ratios = np.maximum.accumulate(self._profile_weights[:, 1] / self._profile_weights[:, 0])
        return math.sqrt(np.interp(ratio, ratios, _PROFILE_SPREADS**2))

    def for_kernels(self, dtype: np.dtype) -> KernelGeometry:
        return self._single if dtype == np.complex64 else self._double

    @cached_property
    def _single(self) -> KernelGeometry:
        return self._in_precision(np.complex64)

    @cached_property
    def _double(self) -> KernelGeometry:
        return self._in_precision(np.complex128)

    def _in_precision(self, dtype: type) -> KernelGeometry:
        early, *others = (np.exp(1j * np.outer(axis.points, axis.coordinate)).astype(dtype) for axis in self.axes)
        transform = np.fft.ifft(np.eye(self.padded_rows), norm="ortho") if self._transforms else np.zeros((0, 0))
        return KernelGeometry(
            rows=self.rows,
            transform=transform.astype(dtype),
            coordinates=np.array([axis.coordinate for axis in self.axes]),
            basis=self.basis.astype(dtype),
            symbol_rows=self.symbol_rows,
            limits=np.array([(axis.low, axis.high) for axis in self.axes]),
            counts=np.array([axis.point_count for axis in self.axes]),
            points=self.points,
            early_ramps=early,
            late_ramps=others[0] if others else np.ones((1, self.padded_rows), dtype),
            runs=self._levels.runs,
            binned_ramps=early.T[self._levels.firsts].copy(),
        )

    @property
    def _leak_modes(self) -> int:
        return LEAKING_MODES if self.symbol_rows else 0

    @property
    def _transforms(self) -> bool:
        return self.sampled and self.delay_axis is not None

    @property
    def _late_axis(self) -> int:
        return 1 if self._transforms and len(self.axes) > 1 else -1

    def _ramps(self, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those that apply before the transform, and after it."""
        coordinates = np.array([axis.coordinate for axis in self.axes])
        late = np.arange(len(self.axes)) == self._late_axis
        return np.exp(1j * (offsets * ~late @ coordinates)), np.exp(1j * (offsets * late @ coordinates))

    @cached_property
    def _levels(self) -> _Levels:
        coordinate = self.axes[0].coordinate
        _, firsts, bins, counts = np.unique(coordinate.round(9), True, True, True)
        order = np.argsort(firsts)
        shares = counts[order] / len(coordinate)
        return _Levels(coordinate[firsts[order]], firsts[order], np.argsort(order)[bins], shares)

    @cached_property
    def _delay_modes(self) -> np.ndarray:
        """Orthonormal over the rows, with one column per level and a last one for the origin.

        After 1 and c, they are as many as a wide delay spread needs.
        """
        axis, levels = self.axes[0], self._levels
        values = np.append(levels.values, _nearest_origin(axis))
        first = np.array([np.ones(len(values)), values])
        delays, shares = _profile()
        rest = np.sqrt(shares)[:, None] * np.exp(1j * np.outer(self.wide_spread * delays, values))
        rest -= (rest[:, :-1] * levels.shares) @ first[:, :-1].T @ first
        powers, mixtures = np.linalg.eigh((rest[:, :-1] * levels.shares) @ rest[:, :-1].conj().T)
        needed = np.count_nonzero(np.cumsum(powers) > 1 - _COVERED)
        count = min(max(int(needed), 1), MOST_DELAY_MODES - 2, len(levels.values) - 2)
        higher = (mixtures[:, ::-1][:, :count] / np.sqrt(powers[::-1][:count])).conj().T @ rest
        return np.concatenate([first, higher])

    @cached_property
    def _profile_weights(self) -> np.ndarray:
        """(spreads, delay modes): each one's share of the power, about the profile's mean."""
        levels = self._levels
        modes = (self._delay_modes[:, :-1].conj() * levels.shares).T.astype(np.complex64)
        delays, shares = _profile()
        phases = np.outer(delays, levels.values).astype(np.float32)
        ramps = (np.cos(spread * phases) + 1j * np.sin(spread * phases) for spread in _PROFILE_SPREADS.tolist())
        return np.array([shares @ np.abs(ramp @ modes) ** 2 for ramp in ramps])


def _leaks(waveform: Waveform) -> tuple[int, float]:
    """`symbol_rows` and `leak`, if the rows are whole symbols on the same adjacent subcarriers; otherwise zeros."""
    frequencies = np.array(waveform.frequencies)
    count = len(np.unique(frequencies))
    spacing = frequencies[1] - frequencies[0]
    regular = frequencies[0] + spacing * (np.arange(len(frequencies)) % count)
    if count < _LEAKY_FROM or len(frequencies) % count or np.abs(frequencies - regular).max() > 1e-3 * abs(spacing):
        return 0, 0.0
    turn = min((waveform.max_frequency_offset or math.inf) / abs(spacing), _USUAL_TURN)
    return count, (2 * math.pi * turn) ** 2 / 36  # the offset and the time within the symbol are both uniform


def _profile() -> tuple[np.ndarray, np.ndarray]:
    """The delays of a profile with a mean of zero and unit spread, and each one's share of the power."""
    delays = np.linspace(-_TAIL_LENGTH, 7 * _TAIL_LENGTH, _PROFILE_PATHS)
    tail = np.exp(np.minimum(delays, -delays / _TAIL_LENGTH))
    main = np.exp(-np.abs(delays)) * (delays > 0)
    shares = (1 - _TAIL_SHARE) * main / main.sum() + _TAIL_SHARE * tail / tail.sum()
    delays -= shares @ delays
    return delays / math.sqrt(shares @ delays**2), shares


def _nearest_origin(axis: Axis) -> float:
    return float(np.clip(axis.origin, axis.coordinate.min(), axis.coordinate.max()))
