"""The flags that describe a recording and its cell, and how the commands open the two."""

import os
import uuid
from collections.abc import Collection
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Argument, Context, Option

import juicerx
from juicerx import InvalidInput
from juicerx_clients import terminal
from juicerx_clients.cli import flags

if TYPE_CHECKING:
    from juicerx import Receiver
    from juicerx_clients.client import Client, RemoteCell
    from juicerx_clients.recordings.layout import Stack
    from juicerx_clients.recordings.reader import Recording
    from juicerx_clients.recordings.truth import Truth

File = Annotated[Path, Argument(help=".npz, .npy, .mat, .h5, SigMF, or raw complex samples.")]
Setup = Annotated[Path | None, Option(help="A saved cell, or a second file with the pilots and what else is known.")]
Url = Annotated[str | None, Option(help="Run on this service, and not in this process.")]
Cell = Annotated[str | None, Option(help="Use this cell of the service, as it is.")]
Datatype = Annotated[str | None, Option(help="Of a raw file: cf32, sc16, cu8 and so on.")]
Offset = Annotated[
    str | None,
    Option(
        help="The first block's first sample in a capture, or auto to find it and follow the clock.", metavar="N|auto"
    ),
]
Period = Annotated[int | None, Option(help="Samples from one block to the next.")]
Label = Annotated[str | None, Option(help="Take the SigMF annotations with this label.")]
Name = Annotated[str | None, Option(help="The variable's name, if it is not a usual one.", metavar="NAME")]
Noise = Annotated[
    float | None,
    Option(help="Of one complex sample, in place of any noise in the file. With neither, it is estimated."),
]
Antennas = Annotated[int | None, Option(min=1, help="M, where nothing else shows it.")]
Layout = Annotated[str | None, Option(help="first or last: the axis that is stacked, where the shape fits both.")]
Grid = Annotated[str | None, Option(help="Of each row of an OFDM grid, in Hz or seconds, with commas between.")]
SampleRate = Annotated[float | None, Option(help="In Hz, if the rows are consecutive samples. SigMF states its own.")]
BlockLength = Annotated[int | None, Option(help="The samples in a block, if it does not end with the latest UE.")]
MinDelay = Annotated[float | None, Option(help="In seconds, and negative if UEs may be early. The default is 0.")]
MaxDelay = Annotated[float | None, Option(help="In seconds: a UE arrives between --min-delay and this.")]
MaxFrequencyOffset = Annotated[float | None, Option(help="In Hz, either way.")]
DelaySpread = Annotated[float | None, Option(help="In seconds rms, of UEs whose own is not yet learned.")]
Modulation = Annotated[str | None, Option(help="Of the data: bpsk, qpsk, 16qam or 64qam. The default is qpsk.")]
ScramblingId = Annotated[int | None, Option(help="It sets the packets' scrambling. The default is 0.")]
DataGrid = Annotated[str | None, Option(help="Of each data row of an OFDM grid, with commas between.")]
_CELL_FLAGS = ("detector", "estimator", "learn", "window", "min_confidence", "deadline_ms")
_BLOCK_FLAGS = ("y_name", "data_name", "layout", "datatype", "offset", "period", "label")
_RUN_FLAGS = ("file", "output", "save", "url", "responses", "scores", "llrs", "as_json")


class Opened(NamedTuple):
    recording: "Recording"
    blocks: "Stack"
    cell: "Receiver | RemoteCell"
    fields: dict[str, Any] | None  # that the cell was made from; None if it is a service's own, or a saved one


def open_recording(
    context: Context, file: Path, setup: Path | None, stack: ExitStack, any_shape: bool = False
) -> "Recording":
    from juicerx_clients.recordings.reader import Recording
    from juicerx_clients.recordings.roles import Hints

    given = {name: value for name, value in context.params.items() if name in Hints.__dataclass_fields__}
    for name in "frequencies", "times", "data_frequencies", "data_times":
        if given[name] is not None:
            given[name] = flags.numbers(flags.named(name), given[name])
    given["offset"] = _offset(given.get("offset"))
    return Recording(file, setup, Hints(**given), stack, terminal.note, any_shape, "setup" not in context.params)


def _offset(text: str | None) -> int | str | None:
    from juicerx_clients.recordings.clock import AUTO

    if text is None or text.lower() == AUTO:
        return text and AUTO
    with suppress(ValueError):
        if (sample := int(text)) >= 0:
            return sample
    raise InvalidInput("--offset", f"got {text!r}; expected a whole number of samples from 0, or {AUTO}")


def fields_of(context: Context, recording: "Recording") -> dict[str, Any]:
    return recording.cell() | {
        name: context.params[name] for name in _CELL_FLAGS if context.params.get(name) is not None
    }


def changes_to_saved_cell(context: Context) -> dict[str, Any]:
    """The options that were typed. The other flags' defaults must not displace what was saved."""
    typed = flags.typed(context)
    options = (*_CELL_FLAGS, "noise_variance")
    allowed = {*options, *_RUN_FLAGS, "setup", "cell", *(_BLOCK_FLAGS if "setup" in context.params else ())}
    for name in typed:
        if name not in allowed:
            detail = "got it with a saved cell, which has its own UEs and waveform; expected one or the other"
            raise InvalidInput(flags.named(name), detail)
    return {name: context.params[name] for name in typed if name in options}


def load_temporarily(client: "Client", path: Path, changes: dict[str, Any], stack: ExitStack) -> "RemoteCell":
    """A saved cell under a name of its own, until `stack` closes."""
    from juicerx_clients.client import ServiceError

    def remove() -> None:
        with suppress(ServiceError):
            remote.delete()

    remote = client.load_cell(f"saved-{uuid.uuid4().hex[:8]}", path)
    stack.callback(remove)
    if changes:
        remote.update(**changes)
    return remote


def print_notes(description: dict[str, Any]) -> None:
    for text in description.get("notes", []):
        terminal.note(text)


def print_inventory(opened: Opened, truth: "Truth | None" = None) -> None:
    """What the run rests on, and what in the files it leaves out."""
    from juicerx_clients.recordings.inventory import cell_line

    blocks = opened.blocks
    sizes = f"{blocks.count} blocks of {blocks.rows} rows x {blocks.columns} antennas"
    terminal.note(f"Read {sizes}, for a cell of {cell_line(opened.cell.describe())}.")
    for line in opened.recording.inventory(opened.fields, truth):
        terminal.note(line)


def open_cell(context: Context, file: Path, setup: Path | None, stack: ExitStack, any_shape: bool = False) -> Opened:
    """The cell that the flags choose: a service's own, a saved one, or one made from the files' variables."""
    from juicerx.seam.inputs import is_saved_cell
    from juicerx_clients.client import Client, temporary_cell

    url, name = context.params["url"], context.params["cell"]
    if is_saved_cell(file):
        raise InvalidInput(str(file), "got a saved cell, which holds no blocks; expected it after --setup")
    saved = setup if setup and is_saved_cell(setup) else None
    recording = open_recording(context, file, None if saved else setup, stack, any_shape)
    cell: Receiver | RemoteCell
    fields = None
    if name:
        flags.refuse_others(context, "cell", {*_RUN_FLAGS, *_BLOCK_FLAGS})
        cell = stack.enter_context(Client(url or os.environ.get("JUICERX_URL") or flags.LOCAL)).cell(name)
    elif saved and url:
        cell = load_temporarily(stack.enter_context(Client(url)), saved, changes_to_saved_cell(context), stack)
    elif saved:
        changes = changes_to_saved_cell(context)
        cell = juicerx.Receiver.load(saved)
        cell.update(**changes)
    elif url:
        fields = fields_of(context, recording)
        cell = stack.enter_context(temporary_cell(stack.enter_context(Client(url)), str(context.info_name), fields))
    else:
        fields = fields_of(context, recording)
        cell = juicerx.Receiver(**fields)
    described = cell.describe()
    print_notes(described)
    return Opened(recording, _blocks(context, recording, cell, described), cell, fields)


def _blocks(
    context: Context, recording: "Recording", cell: "Receiver | RemoteCell", described: dict[str, Any]
) -> "Stack":
    import numpy as np

    from juicerx.seam.inputs import Waveform
    from juicerx_clients.recordings.arrivals import Pilots
    from juicerx_clients.recordings.clock import AUTO

    sizes = (
        described.get("block_length", described["pilot_length"]),
        described["antennas"],
        described.get("data_length"),
    )
    if _offset(context.params["offset"]) != AUTO:
        return recording.blocks(*sizes)
    with terminal.working("Finding the blocks"):
        ues = [cell.describe_ue(ue) for ue in described["ues"]]
        symbols = np.column_stack([ue["pilot"] for ue in ues])
        settled = {n: ue["timing"]["delay"] or 0 for n, ue in enumerate(ues) if (ue.get("timing") or {}).get("settled")}
        waveform = Waveform(**{name: described.get(name) for name in Waveform.__dataclass_fields__})
        return recording.blocks(*sizes, Pilots(symbols, waveform, settled))


def typed_block_flags(context: Context) -> list[str]:
    """Those that say where the blocks lie in the file, to be given to another command."""
    return _typed(context, _BLOCK_FLAGS)


def typed_input_flags(context: Context) -> list[str]:
    """Those that describe the recording and its cell, to be given to another command."""
    from juicerx_clients.recordings.roles import Hints

    return _typed(context, {"setup", "url", "cell", *Hints.__dataclass_fields__})


def _typed(context: Context, names: Collection[str]) -> list[str]:
    return [f"{flags.named(name)}={context.params[name]}" for name in flags.typed(context) if name in names]
