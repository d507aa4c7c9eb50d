"""What is believed of the UEs' delays and frequency offsets: by the cell, and after one block. See `geometry`."""

from dataclasses import dataclass, field, replace

import numpy as np

from juicerx.phy.kernels.records import RowModes
from juicerx.phy.kernels.signatures import best_matches
from juicerx.phy.model.geometry import Geometry
from juicerx.phy.model.ues import Timing

COLUMNS = "delay", "frequency_offset", "delay_spread", "frequency_spread", "settled"  # of `Model.timings`
_SPREAD_OF = {"delay": "delay_spread", "frequency_offset": "frequency_spread"}


def as_row(timing: Timing | None) -> list[float]:
    return [np.nan if timing is None else float(getattr(timing, name)) for name in COLUMNS]


@dataclass(frozen=True)
class TimingPrior:
    geometry: Geometry
    spectra: np.ndarray  # (N, rows)
    settled: np.ndarray  # (N,), whose offset is known. The others' may be anywhere in the cell's range.
    offsets: np.ndarray  # (N, axes)
    spreads: np.ndarray  # (N, axes), radians rms about the offset
    _before: dict[np.dtype, tuple[RowModes, np.ndarray]] = field(default_factory=dict, init=False)
    _likenesses: dict[int, float] = field(default_factory=dict)

    @classmethod
    def of(cls, geometry: Geometry, pilots: np.ndarray, timings: np.ndarray) -> "TimingPrior":
        """A UE with no timing of its own has the stated delay spread, or else the median of the learned ones."""
        columns = dict(zip(COLUMNS, timings.T, strict=True))
        settled = columns["settled"] == 1
        learned = columns["delay_spread"][~np.isnan(columns["settled"])]
        usual = np.median(learned) if len(learned) else 0.0
        usual = usual if geometry.delay_spread is None else geometry.delay_spread
        columns["delay_spread"] = np.nan_to_num(columns["delay_spread"], nan=usual)
        columns["frequency_spread"] = np.where(settled, columns["frequency_spread"], 0.0)
        axes = geometry.axes
        offsets = [np.where(settled, columns[axis.name] * axis.radians, (axis.low + axis.high) / 2) for axis in axes]
        spreads = [columns[_SPREAD_OF[axis.name]] * axis.radians for axis in axes]
        fixed = len(geometry.points) == 1  # a cell with delay spread alone has nothing to search
        return cls(
            geometry, geometry.spectra(pilots), settled | fixed, np.column_stack(offsets), np.column_stack(spreads)
        )

    def matches(self, signatures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(N, count) each: the squared correlation of each signature with the likest that each UE could send.

        The second has the point of the grid at which it would, which means nothing for a settled UE.
        """
        single = np.dtype(np.complex64)
        row_modes, pilots = self.before_a_block(single)
        columns = np.ascontiguousarray(signatures.T, single)
        found = np.abs(pilots.conj() @ columns).astype(float) ** 2
        points = np.zeros(found.shape, np.int64)
        if (searched := ~self.settled).any():
            geometry = self.geometry.for_kernels(single)
            found[searched], points[searched] = best_matches(row_modes.spectra[searched], columns, geometry)
        return found, points

    def likeness(self, row: int) -> float:
        """The largest squared correlation between a possible signature of this UE and one of any other."""
        if row not in self._likenesses:
            points = self.geometry.points
            corners = points[np.isin(points, points[[0, -1]]).all(axis=1)]  # the rest lie between
            own = self.geometry.modes(self.spectra[row], self.offsets[[row]] if self.settled[row] else corners, 1)
            self._likenesses[row] = float(np.delete(self.matches(own[:, 0])[0], row, axis=0).max(initial=0))
        return self._likenesses[row]

    def unsettled(self) -> "TimingPrior":
        """For a block in which some UE's timing may have jumped."""
        return replace(self, settled=np.zeros(len(self.settled), bool), _likenesses={})

    def with_delay_spreads(self, delay_spreads: np.ndarray) -> "TimingPrior":
        """For a block whose channels may be more dispersive. It has the row modes that this takes."""
        spreads = self.spreads.copy()
        spreads[:, 0] = delay_spreads
        return replace(self, geometry=self.geometry.with_more_modes, spreads=spreads, _likenesses=self._likenesses)

    def before_a_block(self, dtype: np.dtype) -> tuple[RowModes, np.ndarray]:
        """The row modes, and the first of each UE's: its pilot as it is expected to arrive."""
        if dtype not in self._before:
            weights = self.geometry.weights(self.spreads)
            row_modes = RowModes(self.spectra.astype(dtype), self.offsets, weights, np.zeros(len(weights)))
            pilots = self.geometry.modes(self.spectra, self.offsets, 1)[:, 0]
            self._before[dtype] = row_modes, pilots.astype(dtype, order="C")
        return self._before[dtype]
