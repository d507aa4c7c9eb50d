"""The command that tests a cell's description against a recording."""

import shlex
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Exit, Option

import juicerx
from juicerx import InvalidInput
from juicerx_clients import terminal
from juicerx_clients.cli import complaints, flags, inputs

if TYPE_CHECKING:
    from juicerx import CheckReport

# Exit statuses, as those of diff and grep.
_DOES_NOT_FIT = 1
_TROUBLE = 2


def check(
    context: Context,
    file: inputs.File,
    mended: Annotated[
        Path | None, Option(help="Write the cell with the changes to this .npz file, for `detect --setup`.")
    ] = None,
    setup: inputs.Setup = None,
    url: inputs.Url = None,
    cell: inputs.Cell = None,
    y_name: inputs.Name = None,
    data_name: inputs.Name = None,
    pilots_name: inputs.Name = None,
    covariances_name: inputs.Name = None,
    noise_variance_name: inputs.Name = None,
    noise_variance: inputs.Noise = None,
    antennas: inputs.Antennas = None,
    layout: inputs.Layout = None,
    datatype: inputs.Datatype = None,
    offset: inputs.Offset = None,
    period: inputs.Period = None,
    label: inputs.Label = None,
    frequencies: inputs.Grid = None,
    times: inputs.Grid = None,
    sample_rate: inputs.SampleRate = None,
    block_length: inputs.BlockLength = None,
    min_delay: inputs.MinDelay = None,
    max_delay: inputs.MaxDelay = None,
    max_frequency_offset: inputs.MaxFrequencyOffset = None,
    delay_spread: inputs.DelaySpread = None,
    data_length: flags.DataLength = None,
    modulation: inputs.Modulation = None,
    payload_bits: flags.PayloadBits = None,
    scrambling_id: inputs.ScramblingId = None,
    data_amplitude: flags.DataAmplitude = None,
    data_frequencies: inputs.DataGrid = None,
    data_times: inputs.DataGrid = None,
    as_json: flags.Json = False,
) -> None:
    """Test whether a cell fits a recording, and find what would.

    The exit status is 0 if it fits, 1 if it does not, and 2 if it could not be checked.
    """
    try:
        if mended:
            _check_mended(context, mended, file, setup)
        report, fields = _report(context, file, setup)
        written = mended if report.fits or report.changes else None
        if written and fields:
            juicerx.Receiver(**fields | report.changes).save(written)
    except complaints.EXPECTED as error:
        terminal.note(complaints.line_for(error))
        raise Exit(_TROUBLE) from None
    if as_json:
        _print_json(report)
    else:
        print("\n".join([*report.findings, *_change_lines(report.changes)]))
        if written:
            command = ["juicerx", "detect", str(file), "--setup", str(written), *inputs.typed_block_flags(context)]
            print("Run the mended cell with:", shlex.join([*command, "--output", "found.json"]))
        elif report.changes and fields:
            print("Add --mended FILE.npz to write a set-up with these changes.")
    if mended and not written:
        terminal.note(f"{mended} is not written, because no change was found that helps.")
    if not report.fits:
        raise Exit(_DOES_NOT_FIT)


def _check_mended(context: Context, mended: Path, file: Path, setup: Path | None) -> None:
    from juicerx.seam.inputs import is_saved_cell

    if context.params["cell"] or (setup and is_saved_cell(setup)):
        got = "it for a cell that already exists, and may have learned from blocks that do not fit"
        raise InvalidInput("--mended", f"got {got}; expected the variables that the cell was made from")
    flags.check_output("--mended", mended, (".npz",))
    flags.refuse_to_replace("--mended", mended, file, setup)


def _report(context: Context, file: Path, setup: Path | None) -> tuple["CheckReport", dict[str, Any] | None]:
    """With the cell's fields, if it was made from the files' variables."""
    from juicerx.seam.inputs import MOST_CHECKED
    from juicerx_clients.client import RemoteCell
    from juicerx_clients.recordings.replay import first_whole

    with ExitStack() as stack:
        opened = inputs.open_cell(context, file, setup, stack, any_shape=True)
        inputs.print_inventory(opened)
        if opened.blocks.clock:
            terminal.note(f"{opened.blocks.clock}.")
        y = first_whole(opened.blocks, MOST_CHECKED, terminal.note)
        with terminal.working(f"Checking {len(y)} blocks") as show:
            cell = opened.cell
            return cell.check(y) if isinstance(cell, RemoteCell) else cell.check(y, progress=show), opened.fields


def _print_json(report: "CheckReport") -> None:
    from juicerx.seam import codec

    terminal.print_json(codec.loads(codec.dumps(vars(report), codec.JSON), codec.JSON))


def _change_lines(changes: dict[str, Any]) -> list[str]:
    """Numbers are shown as flags, to the last digit, since a rounded delay may give a block another length."""
    import numpy as np

    numbers = {name: value for name, value in changes.items() if value is not None and np.ndim(value) == 0}
    parts = {
        "Set these flags: ": " ".join(f"{flags.named(name)}={value}" for name, value in numbers.items()),
        "Replace these arrays: ": ", ".join(name for name, value in changes.items() if np.ndim(value)),
        "Leave these out: ": ", ".join(name for name, value in changes.items() if value is None),
    }
    return [lead + rest for lead, rest in parts.items() if rest]
