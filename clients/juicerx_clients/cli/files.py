"""The commands that read and write recordings."""

import os
import uuid
from collections.abc import Iterator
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
    from juicerx_clients.client import Client, RemoteCell, Reply
    from juicerx_clients.recordings.layout import Stack
    from juicerx_clients.recordings.reader import Recording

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
_CELL_FLAGS = ("detector", "estimator", "learn", "window", "min_confidence", "deadline_ms")
_BLOCK_FLAGS = ("y_name", "layout", "datatype", "offset", "period", "label")
_RUN_FLAGS = ("file", "output", "url", "responses", "scores", "as_json")


class _Run(NamedTuple):
    recording: "Recording"
    blocks: "Stack"
    replies: Iterator["Reply"]


def _open(context: Context, file: Path, setup: Path | None, stack: ExitStack) -> "Recording":
    from juicerx_clients.recordings.reader import Hints, Recording

    given = {name: value for name, value in context.params.items() if name in Hints.__dataclass_fields__}
    for name in "frequencies", "times":
        if given[name] is not None:
            given[name] = flags.numbers(f"--{name}", given[name])
    return Recording(file, setup, Hints(**given), stack, note=terminal.note)


def _cell(context: Context, recording: "Recording") -> dict[str, Any]:
    return recording.cell() | {name: context.params[name] for name in _CELL_FLAGS if context.params[name] is not None}


def _changes_to_saved_cell(context: Context) -> dict[str, Any]:
    """The options that were typed. The other flags' defaults must not displace what was saved."""
    sources = {name: context.get_parameter_source(name) for name in context.params}
    typed = [name for name, source in sources.items() if source and source.name == "COMMANDLINE"]
    options = (*_CELL_FLAGS, "noise_variance")
    allowed = {*options, *_RUN_FLAGS, "setup", "cell", *(_BLOCK_FLAGS if "setup" in context.params else ())}
    for name in typed:
        if name not in allowed:
            detail = "got it with a saved cell, which has its own UEs and waveform; expected one or the other"
            raise InvalidInput(f"--{name.replace('_', '-')}", detail)
    return {name: context.params[name] for name in typed if name in options}


def _load_temporarily(client: "Client", path: Path, changes: dict[str, Any], stack: ExitStack) -> "RemoteCell":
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


def _print_notes(description: dict[str, Any]) -> None:
    for text in description.get("notes", []):
        terminal.note(text)


def _replay(context: Context, file: Path, setup: Path | None, stack: ExitStack) -> _Run:
    """On the cell that the flags choose: a service's own, a saved one, or one made from the files' variables."""
    from juicerx.seam.inputs import is_saved_cell
    from juicerx_clients.client import Client, RemoteCell, temporary_cell
    from juicerx_clients.recordings import replay

    url, name = context.params["url"], context.params["cell"]
    wanted: dict[str, Any] = {flag: True for flag in ("responses", "scores") if context.params[flag]}
    if is_saved_cell(file):
        raise InvalidInput(str(file), "got a saved cell, which holds no blocks; expected it after --setup")
    saved = setup if setup and is_saved_cell(setup) else None
    recording = _open(context, file, None if saved else setup, stack)
    cell: Receiver | RemoteCell
    if name:
        flags.refuse_others(context, "cell", {*_RUN_FLAGS, *_BLOCK_FLAGS})
        cell = stack.enter_context(Client(url or os.environ.get("JUICERX_URL") or flags.LOCAL)).cell(name)
    elif saved and url:
        cell = _load_temporarily(stack.enter_context(Client(url)), saved, _changes_to_saved_cell(context), stack)
    elif saved:
        changes = _changes_to_saved_cell(context)
        cell = juicerx.Receiver.load(saved)
        cell.update(**changes)
    elif url:
        cell = stack.enter_context(
            temporary_cell(stack.enter_context(Client(url)), "detect", _cell(context, recording))
        )
    else:
        known = _cell(context, recording)
        cell = juicerx.Receiver(**known)
    described = cell.describe()
    _print_notes(described)
    blocks = recording.blocks(described.get("block_length", described["pilot_length"]), described["antennas"])
    is_new = not (name or saved)  # any other cell goes on from its own count of blocks
    if isinstance(cell, RemoteCell):
        replies = replay.on_service(cell, blocks, is_new, **wanted)
    else:
        flags.prepare_kernels([described["detector"]])
        replies = replay.in_process(cell, blocks, is_new, **wanted)
    return _Run(recording, blocks, replay.renumbered(replies, blocks) if saved else replies)


def detect(
    context: Context,
    file: Annotated[Path, Argument(help=".npz, .npy, .mat, SigMF, or raw complex samples.")],
    output: Annotated[Path, Option(help="A .json, .npz, .mat or .csv file.")],
    setup: Annotated[
        Path | None, Option(help="A saved cell, or a second file with the pilots, covariances or gains, and noise.")
    ] = None,
    url: Annotated[str | None, Option(help="Run on this service, and not in this process.")] = None,
    cell: Annotated[str | None, Option(help="Use this cell of the service, as it is.")] = None,
    y_name: Name = None,
    pilots_name: Name = None,
    covariances_name: Name = None,
    noise_variance_name: Name = None,
    noise_variance: Noise = None,
    antennas: Antennas = None,
    layout: Layout = None,
    datatype: Annotated[str | None, Option(help="Of a raw file: cf32, sc16, cu8 and so on.")] = None,
    offset: Annotated[
        int | None, Option(min=0, help="The first block's first sample, in a continuous capture.")
    ] = None,
    period: Annotated[int | None, Option(help="Samples from one block to the next.")] = None,
    label: Annotated[str | None, Option(help="Take the SigMF annotations with this label.")] = None,
    frequencies: Grid = None,
    times: Grid = None,
    sample_rate: SampleRate = None,
    block_length: BlockLength = None,
    min_delay: MinDelay = None,
    max_delay: MaxDelay = None,
    max_frequency_offset: MaxFrequencyOffset = None,
    delay_spread: DelaySpread = None,
    responses: Annotated[bool, Option("--responses", help="Also write each UE's channel on each row.")] = False,
    scores: Annotated[bool, Option("--scores", help="Also write every UE's confidence in each block.")] = False,
    detector: flags.Detector = "ep",
    estimator: flags.Estimator = "mmse",
    learn: flags.Learn = True,
    window: flags.Window = 1000,
    min_confidence: flags.MinConfidence = 0.5,
    deadline_ms: flags.Deadline = None,
    as_json: flags.Json = False,
) -> None:
    """Run a recording, and write who was active and their channels."""
    from juicerx_clients.recordings import results
    from juicerx_clients.recordings.summary import Summary

    flags.check_output("--output", output, results.SUFFIXES)
    if any(output.exists() and source and source.exists() and output.samefile(source) for source in (file, setup)):
        raise InvalidInput("--output", f"got {output}, which is an input; expected another name")
    if (responses or scores) and output.suffix.lower() == ".csv":
        flag = "--responses" if responses else "--scores"
        raise InvalidInput(flag, "got it with a .csv output, which has no room; expected .json, .npz or .mat")
    with ExitStack() as stack:
        recording, blocks, replies = _replay(context, file, setup, stack)
        summary = Summary(blocks, recording.truth(blocks))
        results.write_replies(output, summary.counted(terminal.progress(replies, "Detecting", blocks.count)))
    if as_json:
        terminal.print_json(summary.as_document())
        return
    print(f"{blocks.count} blocks and {summary.detections} detections written to {output}")
    for line in summary.remarks():
        print(line)


def setup(
    context: Context,
    file: Annotated[
        Path, Argument(help="A saved cell, or a .npz or .mat file with the pilots and what else is known.")
    ],
    cell: Annotated[str, Option(help="The cell to create or replace.")],
    url: flags.Url = flags.LOCAL,
    pilots_name: Name = None,
    covariances_name: Name = None,
    noise_variance_name: Name = None,
    noise_variance: Noise = None,
    antennas: Antennas = None,
    layout: Layout = None,
    frequencies: Grid = None,
    times: Grid = None,
    sample_rate: SampleRate = None,
    block_length: BlockLength = None,
    min_delay: MinDelay = None,
    max_delay: MaxDelay = None,
    max_frequency_offset: MaxFrequencyOffset = None,
    delay_spread: DelaySpread = None,
    detector: flags.Detector = "ep",
    estimator: flags.Estimator = "mmse",
    learn: flags.Learn = True,
    window: flags.Window = 1000,
    min_confidence: flags.MinConfidence = 0.5,
    deadline_ms: flags.Deadline = None,
) -> None:
    """Set up a cell on a service from a file."""
    from juicerx.seam.inputs import is_saved_cell
    from juicerx_clients.client import Client

    with Client(url) as client, ExitStack() as stack:
        if not is_saved_cell(file):
            remote = client.create_cell(cell, **_cell(context, _open(context, file, None, stack)))
        elif changes := _changes_to_saved_cell(context):
            _load_temporarily(client, file, changes, stack)  # so that a flag is refused before a cell is replaced
            remote = client.load_cell(cell, file)
            remote.update(**changes)
        else:
            remote = client.load_cell(cell, file)
        made = remote.describe()
    _print_notes(made)
    print(f"Cell {cell}: {len(made['ues'])} UEs, {made['antennas']} antennas, pilots of length {made['pilot_length']}")


def export(
    context: Context,
    file: Annotated[Path, Argument(help=".npz, .npy, .mat, .sigmf-meta, .sigmf-collection, .sigmf or .cfile.")],
    blocks: flags.Blocks = 100,
    v73: Annotated[bool, Option("--v73", help="Write a .mat file as version 7.3.")] = False,
    ues: flags.Ues = 200,
    antennas: flags.Antennas = 20,
    pilot_length: flags.PilotLength = 20,
    active: flags.Active = 10,
    traffic: flags.Traffic = "fixed",
    snr_db: flags.Snr = 13,
    spread_deg: flags.Spread = 10,
    waveform: flags.Waveform = "flat",
    subcarrier_spacing: flags.SubcarrierSpacing = 30e3,
    pilot_symbols: flags.PilotSymbols = 2,
    sample_rate: flags.SampleRate = 1e6,
    min_delay: flags.MinDelay = 0,
    max_delay: flags.MaxDelay = 0,
    max_frequency_offset: flags.MaxFrequencyOffset = 0,
    delay_spread: flags.DelaySpread = 0,
    seed: flags.Seed = 0,
) -> None:
    """Write simulated traffic as a recording, to imitate or to run."""
    import shlex

    from juicerx_clients.recordings import export as writer
    from juicerx_clients.simulator import Simulation

    flags.check_output("FILE", file, (".mat",) if v73 else writer.SUFFIXES)
    simulation = Simulation(flags.scenario_of(context))
    traffic_blocks = map(simulation.block, terminal.progress(range(blocks), "Simulating"))
    setup_file = writer.export(file, simulation, traffic_blocks, v73)
    setup_flag = ["--setup", str(setup_file)] if setup_file else []
    print("Run it with:", shlex.join(["juicerx", "detect", str(file), *setup_flag, "--output", "found.json"]))
