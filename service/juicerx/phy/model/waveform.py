"""Where a cell's symbols lie in time and frequency, and how far its UEs may be from synchronised."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

from juicerx.errors import InvalidInput, TooLarge
from juicerx.phy.model import checks
from juicerx.phy.model.packet_format import PACKET_FIELDS, PacketFormat, checked_format
from juicerx.phy.model.ues import LONGEST_PILOT

_ROUNDING = 1e-9  # of a sample, so that 3 microseconds at 1 MHz are three samples and not four
_FEWEST_ROWS = 2  # in which an offset can show
_LEAST = {"sample_rate": 1 / checks.LARGEST, "min_delay": -checks.LARGEST, "max_delay": -checks.LARGEST}  # or else 0


@dataclass(frozen=True)
class Waveform(PacketFormat):
    """As the user states it, in Hz and seconds. With nothing given, every UE is synchronised and its channel flat."""

    frequencies: list[float] | None = None  # of each row of an OFDM grid
    times: list[float] | None = None
    sample_rate: float | None = None  # in place of those two: the rows are consecutive samples
    max_delay: float | None = None
    max_frequency_offset: float | None = None
    delay_spread: float | None = None  # rms, of UEs whose own is not yet learned
    min_delay: float | None = None  # may be negative; 0 if not given
    block_length: int | None = None  # with `sample_rate`, the rows of a block, if it does not end with the latest UE

    @classmethod
    def checked(cls, given: Any, pilot_length: int) -> "Waveform":
        """From any object with unchecked attributes of these names."""
        values = {field.name: getattr(given, field.name, None) for field in fields(cls)}
        packet = checked_format(values)
        values = {name: value for name, value in values.items() if value is not None and name not in packet}
        block_length = values.pop("block_length", None)
        for name, value in values.items():
            if name in ("frequencies", "times"):
                values[name] = checks.coordinates(name, value, {"pilot_length": pilot_length})
            else:
                values[name] = checks.number(name, value, _LEAST.get(name, 0), checks.LARGEST)
        found = cls(**values, **packet)
        found._check_order()
        found._check_axes(pilot_length)
        found._check_data_axes()
        found._check_span(pilot_length)
        return found if block_length is None else found._with_block_length(block_length, pilot_length)

    @property
    def is_synchronised(self) -> bool:
        return not (self.max_delay or self.min_delay or self.max_frequency_offset or self.delay_spread)

    @property
    def delay_range(self) -> tuple[float, float]:
        """The earliest and the latest that a UE arrives, in seconds."""
        return self.min_delay or 0.0, self.max_delay or 0.0

    def rows(self, pilot_length: int) -> int:
        """Of a block. A capture begins at time 0, and goes on until the latest UE has finished."""
        return self.block_length or pilot_length + self._samples_in(self.max_delay or 0)

    def pilot_rows(self, pilot_length: int) -> int:
        """Those in which UEs are detected. Where data follow in a capture, the later ones hold some already."""
        return pilot_length if self.data_length else self.rows(pilot_length)

    def as_one_pilot(self, pilot_length: int) -> "Waveform":
        """The waveform in which the data symbols are further symbols of the pilot."""
        changes: dict[str, Any] = dict.fromkeys(PACKET_FIELDS)
        for name in "frequencies", "times":
            pilot, data = getattr(self, name), getattr(self, f"data_{name}")
            changes[name] = pilot and data and pilot + data
        rows = self.rows(pilot_length) + (self.data_length or 0)
        return replace(self, **changes, block_length=rows if self.sample_rate else None)

    def _samples_in(self, seconds: float) -> int:
        """Rounded up. It is zero for a negative time, and on a grid."""
        return max(math.ceil(seconds * (self.sample_rate or 0) - _ROUNDING), 0)

    def _check_order(self) -> None:
        earliest, latest = self.delay_range
        if earliest <= latest:
            return
        if self.min_delay is None:
            raise InvalidInput("max_delay", f"got {latest:g}; expected a number from 0, or a min_delay below it")
        raise InvalidInput("min_delay", f"got {earliest:g}; expected at most max_delay, which is {latest:g}")

    def _check_axes(self, pilot_length: int) -> None:
        if self.sample_rate and (self.frequencies or self.times):
            raise InvalidInput(
                "sample_rate", "got it beside frequencies or times; expected samples or a grid, not both"
            )
        for name, axis in (
            ("max_delay", "frequencies"),
            ("min_delay", "frequencies"),
            ("delay_spread", "frequencies"),
            ("max_frequency_offset", "times"),
        ):
            if not getattr(self, name):
                continue
            if not self.sample_rate and getattr(self, axis) is None:
                raise InvalidInput(name, f"got it without {axis} or sample_rate; expected one of them beside it")
            if len(set(getattr(self, axis) or range(pilot_length))) < 2:
                raise InvalidInput(name, f"got it for a pilot whose {axis} are all the same; expected two or more")

    def _check_data_axes(self) -> None:
        has_delays = self.max_delay or self.min_delay or self.delay_spread
        for name, needed in ("frequencies", has_delays), ("times", self.max_frequency_offset):
            pilot, data = getattr(self, name), getattr(self, f"data_{name}")
            if data and not pilot:
                raise InvalidInput(f"data_{name}", f"got them without {name}; expected those of the pilot beside them")
            if self.data_length and pilot and needed and not data:
                expected = f"{self.data_length} numbers, since the channel changes with the pilot's {name}"
                raise InvalidInput(f"data_{name}", f"got none; expected {expected}")

    def _check_span(self, pilot_length: int) -> None:
        """From the earliest UE's first sample to the latest one's last, however little of that a block holds."""
        earliest, latest = self.delay_range
        early, late = self._samples_in(-earliest), self._samples_in(latest)
        if (span := early + pilot_length + late) > LONGEST_PILOT:
            got = f"one that spreads the pilots over {span:.6g} samples"
            field = "min_delay" if early > late else "max_delay"
            raise TooLarge(field, f"got {got}; expected at most {LONGEST_PILOT}. Is it in seconds?")

    def _with_block_length(self, given: Any, pilot_length: int) -> "Waveform":
        """The pilot's own length is always accepted, so that a cell's description can be given back."""
        rows = checks.integer("block_length", given, min(pilot_length, _FEWEST_ROWS), LONGEST_PILOT)
        if not self.sample_rate:
            if rows != pilot_length:
                expected = f"the pilot length, {pilot_length}, or a sample_rate beside it"
                raise InvalidInput("block_length", f"got {rows} without sample_rate; expected {expected}")
            return self
        if rows < pilot_length:
            raise InvalidInput("block_length", f"got {rows}; expected at least the pilot length, {pilot_length}")
        return replace(self, block_length=rows)
