"""All of one cell, in the form in which it moves between the library, a store and a file."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from numpy.typing import ArrayLike

from juicerx.cells.window import Window
from juicerx.phy.checking.check import Cell, check
from juicerx.phy.learning.memory import Memory
from juicerx.phy.learning.noise import Background, Sampled
from juicerx.phy.learning.residuals import NoiseSample
from juicerx.phy.model.cell import Model
from juicerx.phy.model.frame import Frame
from juicerx.phy.model.geometry import Geometry
from juicerx.phy.model.ues import Ue
from juicerx.phy.model.waveform import Waveform
from juicerx.phy.options import Options
from juicerx.phy.report import CheckReport
from juicerx.phy.setup import CellSetup


class Stamp(NamedTuple):
    """When a covariance was set."""

    moment: float  # seconds since 1970
    serial: int  # how many windows had ended

    def ages(self, serial: int) -> dict[str, float]:
        return {"age_seconds": max(time.time() - self.moment, 0.0), "age_windows": serial - self.serial}


@dataclass(frozen=True)
class CellState:
    antennas: int
    pilot_length: int
    waveform: Waveform
    options: Options  # as stated
    ues: dict[int, Ue]
    stamps: dict[int, Stamp]  # by UE id
    background: Background
    noise_stamp: Stamp
    memory: Memory = field(default_factory=lambda: Memory({}, {}))
    history: list[NoiseSample] = field(default_factory=list)  # that the background rests on
    sampled: Sampled = field(default_factory=lambda: Sampled([]))  # since then; a store does not keep these
    window: Window = field(default_factory=Window)

    @classmethod
    def new(cls, setup: CellSetup) -> "CellState":
        now = Stamp(time.time(), 0)
        return cls(
            antennas=setup.antennas,
            pilot_length=setup.pilot_length,
            waveform=setup.waveform,
            options=setup.options,
            ues=setup.ues,
            stamps=dict.fromkeys(setup.ues, now),
            background=Background(setup.noise),
            noise_stamp=now,
        )

    @property
    def frame(self) -> Frame:
        return Frame(self.waveform, self.pilot_length)

    @property
    def geometry(self) -> Geometry | None:
        return self.frame.geometry

    def model(self) -> Model:
        return self.background.empty_model(self.frame, self.antennas).changed(self.ues)

    def check(self, blocks: ArrayLike, progress: Callable[[float], None] | None = None) -> CheckReport:
        """`blocks` are unchecked. `progress` is told the share that is done."""
        return check(Cell(self.model(), self.waveform, self.options, self.background.noise, self.ues), blocks, progress)
