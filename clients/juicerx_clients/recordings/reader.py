"""From one or two files to a cell's set-up and its blocks."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from juicerx import InvalidInput
from juicerx.seam.inputs import MOST_ANTENNAS, Waveform, checked_rates, checks
from juicerx_clients.recordings import captures, datatypes, hdf5, inventory, sigmf, text, variables
from juicerx_clients.recordings.arrivals import Pilots
from juicerx_clients.recordings.captures import Capture, SampleFile
from juicerx_clients.recordings.clock import AUTO
from juicerx_clients.recordings.framing import Framing
from juicerx_clients.recordings.layout import LAYOUTS, Sizes, Stack, fits, nearest_sizes, stack_of
from juicerx_clients.recordings.packets import joined
from juicerx_clients.recordings.roles import USUAL_NAMES, Hints, Roles
from juicerx_clients.recordings.stated_noise import antennas_of_noise, stated_noise
from juicerx_clients.recordings.stated_waveform import stated_waveform
from juicerx_clients.recordings.truth import Sent, Truth, read_truth
from juicerx_clients.recordings.variables import Variable, Variables, complex_if, long_axes, vector

_FORMATS = ".npz, .npy, .mat, .h5, SigMF, or raw samples such as .cfile; --datatype reads any file as raw samples"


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
        own = [Variables(path, stack)] if self._suffix in variables.SUFFIXES and not (is_setup and setup) else []
        setups = [Variables(setup, stack, unnamed=["pilots"])] if setup else []
        self._roles = Roles(path, self._hints, self._note, own, setups)
        self._capture = sigmf.open_capture(path, stack, self._note) if self._suffix in sigmf.SUFFIXES else None

    def cell(self) -> dict[str, Any]:
        """Keyword arguments for `Receiver` and `Client.create_cell`."""
        pilots = self._pilots()
        length, count = pilots.shape
        waveform = stated_waveform(self._roles, self._capture, length)
        antennas = self._roles.number("antennas")
        antennas = antennas and checks.integer("antennas", antennas, 1, MOST_ANTENNAS)
        covariances = None
        if variable := self._roles.find("covariances"):
            covariances = self._covariances(variable, length, count, antennas)
            antennas = covariances.shape[-1]
        elif antennas is None:
            antennas = self._antennas(waveform.rows(length), waveform.data_length)
        powers = variable.whole().ravel() if (variable := self._roles.find("powers")) else None
        found = {"pilots": pilots, "antennas": antennas, "covariances": covariances, "powers": powers}
        if covariances is None and (variable := self._roles.find("gains")):
            found["gains"] = vector(variable, count, f"one number for each of the {count} UEs")
        found |= self._activity_rate(count)
        found |= {name: value for name, value in vars(waveform).items() if value is not None}
        return (
            found
            | stated_noise(self._roles, antennas)
            | {"covariance_samples": self._roles.number("covariance_samples")}
        )

    def _pilots(self) -> np.ndarray:
        variable = self._roles.find("pilots", required=True)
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
        used = {role: found for role, found in self._roles.found.items() if role in roles} | (
            truth.variables if truth else {}
        )
        labels = {variable.label for variable in used.values()}
        lines = inventory.used_lines(used) + inventory.unused_lines(self._roles.files, labels, cell, USUAL_NAMES)
        return lines + (inventory.missing_lines(cell) if cell else [])

    def blocks_for(self, cell: dict[str, Any]) -> Stack:
        """The blocks of the cell that `cell()` gave. With a sample rate, they are longer than its pilots."""
        waveform = Waveform(**{name: cell.get(name) for name in Waveform.__dataclass_fields__})
        pilots = Pilots(cell["pilots"], waveform)
        return self.blocks(waveform.rows(len(cell["pilots"])), cell["antennas"], waveform.data_length, pilots)

    def _activity_rate(self, count: int) -> dict[str, Any]:
        """A variable that merely has this name is no error: a simulation may keep a percentage, or one per block."""
        try:
            if (variable := self._roles.find("activity_rate")) is None:
                return {}
            size = 1 if math.prod(variable.shape) == 1 else count
            rates = vector(variable, size, f"one number, or one for each of the {count} UEs")
            checked_rates(rates)
        except InvalidInput as error:
            self._note(f"{error}. It is left out.")
            return {}
        return {"activity_rate": rates}

    def _antennas(self, length: int, data_length: int | None) -> int:
        """From the blocks. A raw file does not say how many antennas it holds, and a set-up file has no blocks."""
        if self._capture is None and not (self._roles.own and self._roles.find("y", required=bool(self._hints.y_name))):
            if antennas := antennas_of_noise(self._roles):
                return antennas
            held = ", ".join(name for file in self._roles.files for name in file.names)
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
        if hints.data_name and (not data_rows or not self._roles.own or self._roles.is_cut_by_flags):
            why = "a capture, whose data follow each pilot" if data_rows else "a cell without data_length"
            raise InvalidInput("--data-name", f"got it for {why}; expected it for stacked blocks of a cell with data")
        capture = self._capture
        if variable := self._roles.own and self._roles.find("y", required=True):
            self._block_roles.add("y")
            if not self._roles.is_cut_by_flags:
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
        if self._roles.is_cut_by_flags:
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
        if data := self._roles.data() if data_rows else None:
            self._block_roles.add("data")
        if (pilots := self._roles.found.get("pilots")) and length not in y.shape and pilots.shape[-1] in y.shape:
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
        files = self._roles.own + [file for file in self._roles.setups if not any(map(_is_blocks, file.names))]
        try:
            return next((truth for file in files if (truth := read_truth(file, blocks, self._note, sent))), None)
        except InvalidInput as error:
            self._note(f"{error}. The answers are not scored.")
            return None


def _is_blocks(name: str) -> bool:
    return name.lower().rpartition(".")[2] in USUAL_NAMES["y"]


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
