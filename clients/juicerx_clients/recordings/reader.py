"""From one or two files to a cell's set-up and its blocks."""

import math
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from juicerx import InvalidInput
from juicerx.seam.inputs import MOST_ANTENNAS, Waveform, checked_noise_covariance, checked_rates, checks
from juicerx_clients.recordings import captures, datatypes, hdf5, inventory, sigmf, text, variables
from juicerx_clients.recordings.arrivals import Pilots
from juicerx_clients.recordings.captures import Capture, SampleFile
from juicerx_clients.recordings.clock import AUTO
from juicerx_clients.recordings.framing import Framing
from juicerx_clients.recordings.layout import LAYOUTS, Sizes, Stack, fits, nearest_sizes, stack_of
from juicerx_clients.recordings.packets import DATA_GRID, FORMAT, joined, with_format
from juicerx_clients.recordings.truth import Sent, Truth, read_truth
from juicerx_clients.recordings.variables import Variable, Variables, complex_if, long_axes, vector

_USUAL_NAMES = {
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
_FORMATS = ".npz, .npy, .mat, .h5, SigMF, or raw samples such as .cfile; --datatype reads any file as raw samples"
_GRID = ("frequencies", "times")
_OFFSETS = ("min_delay", "max_delay", "max_frequency_offset", "delay_spread")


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


class Recording:
    """`setup` is a second file, whose variables go before those of `path`. Files stay open until `stack` closes.

    With `any_shape`, blocks that are transposed or have another length than the cell's are read as they are.
    With `is_setup`, no blocks are wanted, so an array without a name in `path` is the pilots, as it is in `setup`.
    """

    def __init__(
        self,
        path: Path,
        setup: Path | None,
        hints: Hints,
        stack: ExitStack,
        note: Callable[[str], None],
        any_shape: bool = False,
        is_setup: bool = False,
    ) -> None:
        self._any_shape = any_shape
        self._path = path
        self._hints = hints
        self._stack = stack
        self._note = cache(note)  # each note is said once
        self._suffix = path.suffix.lower()
        self._found: dict[str, Variable] = {}  # by role, whether or not it was then used
        self._block_roles: set[str] = set()  # those that the blocks were read from
        if is_setup and self._suffix not in (".npz", ".mat", *sigmf.SUFFIXES, *hdf5.SUFFIXES):
            setup = path
        elif hints.datatype is None and self._suffix not in (*variables.SUFFIXES, *sigmf.SUFFIXES, *datatypes.RAW):
            got = f"the suffix {self._suffix}" if self._suffix else "a name with no suffix"
            got += ", which is read only for pilots, after --setup" if self._suffix in text.SUFFIXES else ""
            raise InvalidInput(str(path), f"got {got}; expected {_FORMATS}")
        if hints.layout is not None:
            self._hints = replace(hints, layout=checks.choice("--layout", hints.layout, LAYOUTS))
        if hints.datatype and self._suffix in (*variables.SUFFIXES, *sigmf.SUFFIXES):
            raise InvalidInput("--datatype", f"got it for a {self._suffix} file; expected it for raw samples only")
        if hints.label and (self._suffix not in sigmf.SUFFIXES or (hints.offset, hints.period) != (None, None)):
            raise InvalidInput(
                "--label", "got it where no annotations are read; expected SigMF, and no --offset or --period"
            )
        self._own = [Variables(path, stack)] if self._suffix in variables.SUFFIXES and not (is_setup and setup) else []
        self._setups = [Variables(setup, stack, unnamed=["pilots"])] if setup else []
        self._files = self._setups + self._own
        self._capture = sigmf.open_capture(path, stack, self._note) if self._suffix in sigmf.SUFFIXES else None

    def _find(self, role: str, required: bool = False) -> Variable | None:
        named = getattr(self._hints, f"{role}_name", None)
        files = self._own if role in ("y", "data") else self._files
        names = [named] if named else _USUAL_NAMES[role]
        found = next((variable for file in files if (variable := file.find(names))), None)
        found = found or self._field(role, files, needed=bool(named) or role in ("y", "data", "pilots"))
        if found is None and (required or named):
            held = ", ".join(name for file in files if file.has_names for name in file.names)
            ways = f"name it with --{role.replace('_', '-')}-name"
            if role not in ("y", "data") and not self._setups:
                ways += ", or give a second file with --setup"
            got = f"the variables {held}" if held else "no named variables"
            where = " and ".join(str(file.path) for file in files) or str(self._path)
            raise InvalidInput(where, f"got {got}; expected {' or '.join(names)}: {ways}")
        if found:
            self._found[role] = found = complex_if(found, _COMPLEX_AXES[role] + 1) if role in _COMPLEX_AXES else found
        return found

    def _field(self, role: str, files: list[Variables], needed: bool) -> Variable | None:
        """A struct's field. A struct of parameters may use a name such as `R` for something else, which is left out."""
        names = [named] if (named := getattr(self._hints, f"{role}_name", None)) else _USUAL_NAMES[role]
        try:
            found = next((variable for file in files if (variable := file.find(names, in_structs=True))), None)
            if found and not needed and not self._suits(role, found):
                raise InvalidInput(found.label, f"got shape {found.shape}, which does not suit {role}")
        except InvalidInput as error:
            if needed:
                raise
            self._note(f"{error}. It is left out.")
            return None
        if found and not needed:
            self._note(f"{found.label} is read as {role}.")
        return found

    def _suits(self, role: str, variable: Variable) -> bool:
        """A field beside the pilots is meant for the cell, so a wrong shape there is an error."""
        if role == "modulation":
            return bool(variable.text())
        variable.read(0, slice(0, 1))  # which refuses text
        pilots = self._find("pilots")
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
        return len(sizes) <= (1 if role in ("noise_variance", *_GRID, *DATA_GRID) else 0)

    def _number(self, role: str) -> Any:
        if (given := getattr(self._hints, role, None)) is not None or (variable := self._find(role)) is None:
            return given
        if np.prod(variable.shape) != 1:
            raise InvalidInput(variable.label, f"got shape {variable.shape}; expected one number")
        return value.real if (value := variable.whole().item()).imag == 0 else value

    def cell(self) -> dict[str, Any]:
        """Keyword arguments for `Receiver` and `Client.create_cell`."""
        pilots = self._pilots()
        length, count = pilots.shape
        waveform = self._with_block_length(self._with_format(self._waveform(length), length), length)
        antennas = self._number("antennas")
        antennas = antennas and checks.integer("antennas", antennas, 1, MOST_ANTENNAS)
        covariances = None
        if variable := self._find("covariances"):
            covariances = self._covariances(variable, length, count, antennas)
            antennas = covariances.shape[-1]
        elif antennas is None:
            antennas = self._antennas(waveform.rows(length), waveform.data_length)
        powers = variable.whole().ravel() if (variable := self._find("powers")) else None
        found = {"pilots": pilots, "antennas": antennas, "covariances": covariances, "powers": powers}
        if covariances is None and (variable := self._find("gains")):
            found["gains"] = vector(variable, count, f"one number for each of the {count} UEs")
        found |= self._activity_rate(count)
        found |= {name: value for name, value in vars(waveform).items() if value is not None}
        return found | self._noise(antennas) | {"covariance_samples": self._number("covariance_samples")}

    def _pilots(self) -> np.ndarray:
        variable = self._find("pilots", required=True)
        assert variable
        pilots = checks.pilots(variable.label, variable.whole(), {"pilot_length": None, "ues": None})
        if Path(variable.label).suffix.lower() in text.SUFFIXES and not pilots.imag.any():
            self._note(
                f"{variable.label}: it is read as {pilots.shape[1]} real pilots. If its columns are real and "
                "imaginary parts, give them headings such as re0 and im0."
            )
        return pilots

    def _covariances(self, variable: Variable, length: int, count: int, antennas: int | None) -> np.ndarray:
        """One matrix stands for every UE. One number does so only for one antenna, since `R` may be a rate."""
        sizes, one = Sizes(count, None, antennas), Sizes(1, None, antennas)
        if not fits(variable, sizes) and fits(variable, one) and (long_axes(variable.shape) or antennas):
            self._note(f"{variable.label}: it is one matrix, and is used for all {count} UEs.")
            sizes = one
        expected = f"{count} x M x M or M x M x {count}, since the pilots are {length} symbols x {count} UEs"
        stack = stack_of(variable, sizes, expected, self._hints.layout, self._note)
        return np.broadcast_to(stack.read(0, stack.count), (count, stack.rows, stack.columns))

    def inventory(self, cell: dict[str, Any] | None, truth: Truth | None = None) -> list[str]:
        """Lines on what was used and what was not. `cell` is what `cell()` gave, unless the cell was made elsewhere."""
        stated = {role for role, value in (cell or {}).items() if value is not None}
        roles = self._block_roles | {role for role in stated if getattr(self._hints, role, None) is None}
        used = {role: found for role, found in self._found.items() if role in roles} | (
            truth.variables if truth else {}
        )
        labels = {variable.label for variable in used.values()}
        lines = inventory.used_lines(used) + inventory.unused_lines(self._files, labels, cell, _USUAL_NAMES)
        return lines + (inventory.missing_lines(cell) if cell else [])

    def blocks_for(self, cell: dict[str, Any]) -> Stack:
        """The blocks of the cell that `cell()` gave. With a sample rate, they are longer than its pilots."""
        waveform = Waveform(**{name: cell.get(name) for name in Waveform.__dataclass_fields__})
        pilots = Pilots(cell["pilots"], waveform)
        return self.blocks(waveform.rows(len(cell["pilots"])), cell["antennas"], waveform.data_length, pilots)

    def _waveform(self, length: int) -> Waveform:
        """A variable that merely has one of these names is no error, unless the file states both rows and offsets."""
        rows: dict[str, Any] | None = None
        offsets: dict[str, Any] = {}
        try:
            offsets = {name: self._number(name) for name in _OFFSETS}
            rows = self._rows(length)
            return Waveform.checked(Waveform(**rows, **offsets), length)
        except InvalidInput as error:
            flagged = self._flagged_rows() or any(getattr(self._hints, name) for name in _OFFSETS)
            stated = any(offsets.values())
            has_rows = rows is None or any(value is not None for value in rows.values())  # None if they are unusable
            if flagged or (stated and has_rows):
                raise
            if stated or not offsets:
                self._note(f"{error}. The UEs are taken to be synchronised.")
            return Waveform()

    def _with_format(self, waveform: Waveform, length: int) -> Waveform:
        """Variables that merely have these names are no error, unless data are there or would follow the pilots."""
        flagged = {name: value for name in FORMAT if (value := getattr(self._hints, name)) is not None}
        try:
            return with_format(waveform, length, flagged, self._find, self._number)
        except InvalidInput as error:
            if flagged or self._data() or (self._find("data_length") and not self._has_named_blocks):
                raise
            self._note(f"{error}. The blocks are taken to hold only pilots.")
            return waveform

    @property
    def _has_named_blocks(self) -> bool:
        return bool(self._own and self._suffix != ".npy" and self._find("y"))

    def _data(self) -> Variable | None:
        """The blocks themselves may be called `data`."""
        found, y = self._find("data"), self._find("y")
        return None if found and y and found.label == y.label else found

    def _with_block_length(self, waveform: Waveform, length: int) -> Waveform:
        """A variable that merely has this name is no error: a simulation may mean a whole coherence block by it."""
        if (flagged := self._hints.block_length) is not None:
            return Waveform.checked(replace(waveform, block_length=flagged), length)
        if not waveform.sample_rate:
            return waveform
        try:
            found = Waveform.checked(replace(waveform, block_length=self._number("block_length")), length)
            y = self._find("y") if found.block_length and not self._is_cut_by_flags else None
            if y and {found.rows(length), found.rows(length) + (found.data_length or 0)}.isdisjoint(y.shape):
                raise InvalidInput("block_length", f"got {found.block_length} beside {y.label} of shape {y.shape}")
        except InvalidInput as error:
            self._note(f"{error}. It is left out.")
            return waveform
        return found

    @property
    def _is_cut_by_flags(self) -> bool:
        return self._hints.period is not None or self._hints.offset is not None

    def _activity_rate(self, count: int) -> dict[str, Any]:
        """A variable that merely has this name is no error: a simulation may keep a percentage, or one per block."""
        try:
            if (variable := self._find("activity_rate")) is None:
                return {}
            size = 1 if math.prod(variable.shape) == 1 else count
            rates = vector(variable, size, f"one number, or one for each of the {count} UEs")
            checked_rates(rates)
        except InvalidInput as error:
            self._note(f"{error}. It is left out.")
            return {}
        return {"activity_rate": rates}

    def _flagged_rows(self) -> dict[str, Any]:
        return {name: value for name in (*_GRID, "sample_rate") if (value := getattr(self._hints, name)) is not None}

    def _rows(self, length: int) -> dict[str, Any]:
        """A flag goes before a variable, a grid before a sample rate, and any of them before SigMF's sample rate."""
        found = self._flagged_rows()
        if "sample_rate" in found:
            return found
        for name in _GRID:
            if name not in found and (variable := self._find(name)):
                found[name] = vector(variable, length, f"one number for each of the pilots' {length} symbols")
        if found:
            return found
        rate = self._number("sample_rate")
        if rate is None and self._capture and self._capture.sample_rate is not None:
            rate = checks.number(f"core:sample_rate in {self._path}", self._capture.sample_rate)
        return {"sample_rate": rate}

    def _noise(self, antennas: int) -> dict[str, Any]:
        """A flag goes before a covariance, and a covariance that can be used before a variance."""
        if self._hints.noise_variance is not None:
            return {"noise_variance": self._hints.noise_variance}
        if self._hints.noise_variance_name:
            return {"noise_variance": self._noise_variance(antennas)}
        try:
            covariance = self._noise_covariance(antennas)
        except InvalidInput as error:
            if not (variance := self._find("noise_variance")):
                raise
            self._note(f"{error}. {variance.label} is used instead.")
            covariance = None
        if covariance is None:
            return {"noise_variance": self._noise_variance(antennas)}
        with suppress(InvalidInput):
            if variance := self._find("noise_variance"):
                self._note(f"{variance.label} is left out, because noise_covariance is there too.")
        return {"noise_variance": None, "noise_covariance": covariance}

    def _noise_variance(self, antennas: int) -> Any:
        variable = self._find("noise_variance")
        if variable is None or math.prod(variable.shape) == 1:
            return self._number("noise_variance")
        return vector(variable, antennas, f"one number, or one for each of the {antennas} antennas")

    def _noise_covariance(self, antennas: int) -> np.ndarray | None:
        if (variable := self._find("noise_covariance")) is None:
            return None
        if long_axes(variable.shape) != long_axes((antennas, antennas)):
            expected = f"{antennas} x {antennas}, since there are {antennas} antennas"
            raise InvalidInput(variable.label, f"got shape {variable.shape}; expected {expected}")
        return checked_noise_covariance(variable.label, variable.whole().reshape(antennas, antennas), antennas)

    def _antennas_of_noise(self) -> int | None:
        """M, if the noise is a square matrix or has a variance per antenna."""
        for role, axes in ("noise_covariance", 2), ("noise_variance", 1):
            with suppress(InvalidInput):  # `_noise` reports it, if it is needed
                sizes = long_axes(variable.shape) if (variable := self._find(role)) else []
                if sizes and sizes == [sizes[0]] * axes:
                    return sizes[0]
        return None

    def _antennas(self, length: int, data_length: int | None) -> int:
        """From the blocks. A raw file does not say how many antennas it holds, and a set-up file has no blocks."""
        if self._capture is None and not (self._own and self._find("y", required=bool(self._hints.y_name))):
            if antennas := self._antennas_of_noise():
                return antennas
            held = ", ".join(name for file in self._files for name in file.names)
            expected = "covariances named R or by --covariances-name, blocks named y or by --y-name, or --antennas"
            raise InvalidInput(str(self._path), f"got the variables {held}, which do not show M; expected {expected}")
        blocks = self.blocks(length, None, data_length)
        return (
            blocks.rows - blocks.data_rows if blocks.columns == length else blocks.columns
        )  # the first if they are transposed

    def blocks(
        self, length: int, antennas: int | None, data_length: int | None = None, pilots: Pilots | None = None
    ) -> Stack:
        """Each has the `length` rows of its `y`, and then its data rows if the cell and the recording have them.

        `--offset auto` needs the `pilots`. Without them, only the blocks' sizes are right.
        """
        hints, data_rows = self._hints, data_length or 0
        if hints.data_name and (not data_rows or not self._own or self._is_cut_by_flags):
            why = "a capture, whose data follow each pilot" if data_rows else "a cell without data_length"
            raise InvalidInput("--data-name", f"got it for {why}; expected it for stacked blocks of a cell with data")
        capture = self._capture
        if variable := self._own and self._find("y", required=True):
            self._block_roles.add("y")
            if not self._is_cut_by_flags:
                return self._stacked(variable, length, antennas, data_rows)
            capture = _as_capture(variable, antennas)
        elif capture is None:
            file = self._stack.enter_context(self._path.open("rb"))
            datatype = hints.datatype or datatypes.RAW[self._suffix]
            capture = captures.raw(SampleFile(str(self._path), file, datatype, antennas or 1), self._note)
        if antennas not in (None, capture.channels):
            raise InvalidInput(
                str(self._path), f"got {capture.channels} channel(s); expected the cell's {antennas} antennas"
            )
        framing = Framing(str(self._path), capture, length + data_rows, self._note, data_rows)
        if hints.offset == AUTO:
            return (
                framing.searched(pilots, hints.period)
                if pilots
                else framing.periodic(0, max(capture.length, framing.length))
            )
        if self._is_cut_by_flags:
            return framing.periodic(int(hints.offset or 0), hints.period)
        if hints.label:
            return framing.labelled(hints.label)
        return framing.of_any_length() if self._any_shape else framing.as_stated()

    def _stacked(self, y: Variable, length: int, antennas: int | None, data_rows: int) -> Stack:
        """The data are a variable of their own, or else the last rows of `y`. A check needs none."""
        layout, m = self._hints.layout, antennas or "M"
        expected = f"T x {length} x {m} or {length} x {m} x T, or a continuous capture with --period"
        if data_rows:
            expected += f". With their data, blocks have {length + data_rows} rows"
        if data := self._data() if data_rows else None:
            self._block_roles.add("data")
        if (pilots := self._found.get("pilots")) and length not in y.shape and pilots.shape[-1] in y.shape:
            expected += f". {pilots.label} has shape {pilots.shape}, and fits when transposed, with a column per UE"
        if data_rows and not data and fits(y, whole := Sizes(None, length + data_rows, antennas)):
            return replace(stack_of(y, whole, expected, layout, self._note), data_rows=data_rows)
        if self._any_shape:
            return stack_of(y, nearest_sizes(y.shape, length, antennas), expected, layout, self._note)
        blocks = stack_of(y, Sizes(None, length, antennas), expected, layout, self._note)
        if data_rows and not data:
            self._note(f"{self._path}: it has no variable named data or by --data-name, so only pilots are read.")
        return joined(blocks, data, data_rows, layout, self._note) if data else blocks

    def truth(self, blocks: Stack, sent: Sent | None = None) -> Truth | None:
        """The recording's own, or else that of a set-up file with no blocks. One that does not fit gets a note."""
        files = self._own + [file for file in self._setups if not any(map(_is_blocks, file.names))]
        try:
            return next((truth for file in files if (truth := read_truth(file, blocks, self._note, sent))), None)
        except InvalidInput as error:
            self._note(f"{error}. The answers are not scored.")
            return None


def _struct_of(variable: Variable) -> str:
    return variable.label.partition(" in ")[0].rpartition(".")[0]


def _is_blocks(name: str) -> bool:
    return name.lower().rpartition(".")[2] in _USUAL_NAMES["y"]


def _as_capture(variable: Variable, antennas: int | None) -> Capture:
    """Samples by antennas, either way round. Unless the antennas are known, time is the longer axis."""
    variable = complex_if(variable, 2 if antennas == 1 and len(variable.shape) == 2 else 3)
    if len(shape := variable.shape) > 2:
        raise InvalidInput(
            variable.label, f"got shape {shape}; expected samples by antennas, to go with --offset or --period"
        )
    if len(shape) == 1:
        return Capture(shape[0], 1, lambda first, count: variable.read(0, slice(first, first + count))[:, None])
    time = 1 - shape.index(antennas) if antennas in shape else int(shape[1] > shape[0])
    return Capture(
        length=shape[time],
        channels=shape[1 - time],
        read=lambda first, count: np.moveaxis(variable.read(time, slice(first, first + count)), time, 0),
    )
