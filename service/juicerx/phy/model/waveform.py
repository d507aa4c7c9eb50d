"""Where a cell's pilot symbols lie in time and frequency, and how far its UEs may be from synchronised."""

import math
from dataclasses import dataclass, fields
from typing import Any

from juicerx.errors import InvalidInput, TooLarge
from juicerx.phy.model import checks
from juicerx.phy.model.ues import LONGEST_PILOT

_ROUNDING = 1e-9  # of a sample, so that 3 microseconds at 1 MHz are three samples and not four


@dataclass(frozen=True)
class Waveform:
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
        values = {name: value for name, value in values.items() if value is not None}
        for name, value in values.items():
            if name in ("frequencies", "times"):
                values[name] = _coordinates(name, value, pilot_length)
            else:
                least = 1 / checks.LARGEST if name == "sample_rate" else 0
                values[name] = checks.number(name, value, least, checks.LARGEST)
        found = cls(**values)
        found._check_together(pilot_length)
        return found

    @property
    def is_synchronised(self) -> bool:
        return not (self.max_delay or self.min_delay or self.max_frequency_offset or self.delay_spread)

    def rows(self, pilot_length: int) -> int:
        """Of a block. A capture begins at time 0, and goes on until the latest UE has finished."""
        return self.block_length or pilot_length + max(math.ceil((self.max_delay or 0) * (self.sample_rate or 0) - _ROUNDING), 0)

    def _check_together(self, pilot_length: int) -> None:
        if self.sample_rate and (self.frequencies or self.times):
            raise InvalidInput(
                "sample_rate", "got it beside frequencies or times; expected samples or a grid, not both"
            )
        for name, axis in (
            ("max_delay", "frequencies"),
            ("delay_spread", "frequencies"),
            ("max_frequency_offset", "times"),
        ):
            if not getattr(self, name):
                continue
            if not self.sample_rate and getattr(self, axis) is None:
                raise InvalidInput(name, f"got it without {axis} or sample_rate; expected one of them beside it")
            if len(set(getattr(self, axis) or range(pilot_length))) < 2:
                raise InvalidInput(name, f"got it for a pilot whose {axis} are all the same; expected two or more")
        if (rows := self.rows(pilot_length)) > LONGEST_PILOT:
            expected = f"at most {LONGEST_PILOT}. Is it in seconds?"
            raise TooLarge("max_delay", f"got one that makes a block {rows:.6g} samples long; expected {expected}")


def _coordinates(name: str, value: Any, pilot_length: int) -> list[float]:
    found = checks.array(name, checks.numbers(name, value).squeeze(), {"pilot_length": pilot_length})
    if found.imag.any():
        raise InvalidInput(name, "got complex numbers; expected real ones")
    return found.real.tolist()
