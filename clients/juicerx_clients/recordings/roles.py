"""Which variable of a recording's files is which: by the flags, by its name, or as a struct's field."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from juicerx import InvalidInput
from juicerx_clients.recordings.packets import DATA_GRID, FORMAT
from juicerx_clients.recordings.variables import Variable, Variables, complex_if, long_axes

USUAL_NAMES = {
    "y": ["y"],
    "data": ["data"],
    "pilots": ["pilots", "Phi"],
    "covariances": ["covariances", "R"],
    "noise_variance": ["noise_variance", "sigma2"],
    "noise_covariance": ["noise_covariance"],
    "gains": ["gains"],
    "powers": ["powers"],
    "activity_rate": ["activity_rate"],
    "covariance_samples": ["covariance_samples"],
    "antennas": ["antennas"],
    "frequencies": ["frequencies"],
    "times": ["times"],
    "sample_rate": ["sample_rate"],
    "block_length": ["block_length"],
    "min_delay": ["min_delay"],
    "max_delay": ["max_delay"],
    "max_frequency_offset": ["max_frequency_offset"],
    "delay_spread": ["delay_spread"],
    **{name: [name] for name in FORMAT},
}
_COMPLEX_AXES = {"y": 3, "data": 3, "pilots": 2, "covariances": 3, "noise_covariance": 2}  # without one for the parts
GRID = ("frequencies", "times")


@dataclass(frozen=True)
class Hints:
    """What the files do not say themselves. These are flags of the same names."""

    y_name: str | None = None
    data_name: str | None = None
    pilots_name: str | None = None
    covariances_name: str | None = None
    noise_variance_name: str | None = None
    noise_variance: float | None = None
    antennas: int | None = None
    layout: str | None = None
    datatype: str | None = None
    offset: int | str | None = None
    period: int | None = None
    label: str | None = None
    frequencies: list[float] | None = None
    times: list[float] | None = None
    sample_rate: float | None = None
    block_length: int | None = None
    min_delay: float | None = None
    max_delay: float | None = None
    max_frequency_offset: float | None = None
    delay_spread: float | None = None
    data_length: int | None = None
    modulation: str | None = None
    payload_bits: int | None = None
    scrambling_id: int | None = None
    data_amplitude: float | None = None
    data_frequencies: list[float] | None = None
    data_times: list[float] | None = None


@dataclass
class Roles:
    path: Path
    hints: Hints
    note: Callable[[str], None]
    own: list[Variables]  # the recording itself, if it has variables
    setups: list[Variables]
    found: dict[str, Variable] = field(default_factory=dict)  # by role, whether or not it was then used

    @property
    def files(self) -> list[Variables]:
        return self.setups + self.own

    def find(self, role: str, required: bool = False) -> Variable | None:
        named = getattr(self.hints, f"{role}_name", None)
        files = self.own if role in ("y", "data") else self.files
        names = [named] if named else USUAL_NAMES[role]
        found = next((variable for file in files if (variable := file.find(names))), None)
        found = found or self._field(role, files, needed=bool(named) or role in ("y", "data", "pilots"))
        if found is None and (required or named):
            held = ", ".join(name for file in files if file.has_names for name in file.names)
            ways = f"name it with --{role.replace('_', '-')}-name"
            if role not in ("y", "data") and not self.setups:
                ways += ", or give a second file with --setup"
            got = f"the variables {held}" if held else "no named variables"
            where = " and ".join(str(file.path) for file in files) or str(self.path)
            raise InvalidInput(where, f"got {got}; expected {' or '.join(names)}: {ways}")
        if found:
            self.found[role] = found = complex_if(found, _COMPLEX_AXES[role] + 1) if role in _COMPLEX_AXES else found
        return found

    def _field(self, role: str, files: list[Variables], needed: bool) -> Variable | None:
        """A struct's field. A struct of parameters may use a name such as `R` for something else, which is left out."""
        names = [named] if (named := getattr(self.hints, f"{role}_name", None)) else USUAL_NAMES[role]
        try:
            found = next((variable for file in files if (variable := file.find(names, in_structs=True))), None)
            if found and not needed and not self._suits(role, found):
                raise InvalidInput(found.label, f"got shape {found.shape}, which does not suit {role}")
        except InvalidInput as error:
            if needed:
                raise
            self.note(f"{error}. It is left out.")
            return None
        if found and not needed:
            self.note(f"{found.label} is read as {role}.")
        return found

    def _suits(self, role: str, variable: Variable) -> bool:
        """A field beside the pilots is meant for the cell, so a wrong shape there is an error."""
        if role == "modulation":
            return bool(variable.text())
        variable.read(0, slice(0, 1))  # which refuses text
        pilots = self.find("pilots")
        if pilots and _struct_of(pilots) == _struct_of(variable):
            return True
        ues = pilots.shape[-1] if pilots else 1
        sizes = long_axes(complex_if(variable, _COMPLEX_AXES.get(role, 3) + 1).shape)
        if role == "covariances":
            return len(sizes) == 3 and sizes in ([ues, sizes[1], sizes[1]], [sizes[1], sizes[1], ues])
        if role in ("gains", "powers", "activity_rate"):
            return sizes == long_axes((ues,)) or (role != "gains" and not sizes)
        if role == "noise_covariance":
            return not sizes or sizes == [sizes[0]] * 2
        return len(sizes) <= (1 if role in ("noise_variance", *GRID, *DATA_GRID) else 0)

    def number(self, role: str) -> Any:
        if (given := getattr(self.hints, role, None)) is not None or (variable := self.find(role)) is None:
            return given
        if np.prod(variable.shape) != 1:
            raise InvalidInput(variable.label, f"got shape {variable.shape}; expected one number")
        return value.real if (value := variable.whole().item()).imag == 0 else value

    def data(self) -> Variable | None:
        """The blocks themselves may be called `data`."""
        found, y = self.find("data"), self.find("y")
        return None if found and y and found.label == y.label else found

    @property
    def has_named_blocks(self) -> bool:
        return bool(self.own and self.path.suffix.lower() != ".npy" and self.find("y"))

    @property
    def is_cut_by_flags(self) -> bool:
        return self.hints.period is not None or self.hints.offset is not None


def _struct_of(variable: Variable) -> str:
    return variable.label.partition(" in ")[0].rpartition(".")[0]
