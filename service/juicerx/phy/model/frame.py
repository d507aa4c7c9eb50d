"""How a cell's blocks are laid out: the pilot's rows, and the data rows that follow them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from juicerx.phy.model.geometry import Geometry
from juicerx.phy.model.waveform import Waveform


@dataclass(frozen=True)
class Frame:
    waveform: Waveform
    pilot_length: int

    @cached_property
    def pilot_rows(self) -> int:
        return self.waveform.pilot_rows(self.pilot_length)

    @cached_property
    def block_length(self) -> int:
        return self.waveform.rows(self.pilot_length)

    @cached_property
    def geometry(self) -> Geometry | None:
        return Geometry.of(self.waveform, self.pilot_length)

    @cached_property
    def packet_geometry(self) -> Geometry | None:
        """Of the pilot and the data together, as one long pilot."""
        symbols = self.pilot_length + (self.waveform.data_length or 0)
        return Geometry.of(self.waveform.as_one_pilot(self.pilot_length), symbols)

    def split(self, y: np.ndarray, data: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
        """A block's `pilot_rows`, and all the rows after those."""
        if len(y) == self.pilot_rows:
            return y, data
        return y[: self.pilot_rows], None if data is None else np.concatenate([y[self.pilot_rows :], data])
