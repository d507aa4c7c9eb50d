"""The commands that read and write recordings."""

import shlex
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option

from juicerx import InvalidInput
from juicerx_clients import terminal
from juicerx_clients.cli import flags, inputs

if TYPE_CHECKING:
    from juicerx_clients.client import Reply
    from juicerx_clients.recordings.truth import Sent

_EXTRAS = ("responses", "scores", "llrs")  # flags that ask each reply for more


def _replies(context: Context, opened: inputs.Opened) -> Iterator["Reply"]:
    from juicerx_clients.client import RemoteCell
    from juicerx_clients.recordings import replay

    cell, blocks = opened.cell, opened.blocks
    wanted: dict[str, Any] = {flag: True for flag in _EXTRAS if context.params[flag]}
    is_new = opened.fields is not None  # any other cell goes on from its own count of blocks
    if isinstance(cell, RemoteCell):
        replies = replay.on_service(cell, blocks, is_new, **wanted)
    else:
        flags.prepare_kernels([cell.describe()["detector"]])
        replies = replay.in_process(cell, blocks, is_new, **wanted)
    return replies if is_new or context.params["cell"] else replay.renumbered(replies, blocks)


def _sent(opened: inputs.Opened, llrs: bool) -> "Sent | None":
    """What the replies will say of the data."""
    from juicerx.seam.inputs import Waveform
    from juicerx_clients.recordings.truth import Sent

    if not opened.blocks.data_rows:
        if llrs:
            raise InvalidInput("--llrs", "got it for blocks without data; expected data_length, and data in the file")
        return None
    cell = opened.cell.describe()
    if cell.get("payload_bits"):
        return Sent("payloads", cell["payload_bits"])
    if not llrs:
        terminal.note("The data have no payload_bits, so no packets are decoded. --llrs writes their soft bits.")
        return None
    return Sent("bits", Waveform(data_length=cell["data_length"], modulation=cell["modulation"]).coded_bits)


def _check_save(save: Path, output: Path, file: Path, setup: Path | None) -> None:
    """A saved cell may be brought up to date in place."""
    from juicerx.seam.inputs import is_saved_cell

    flags.check_output("--save", save, (".npz",))
    flags.refuse_to_replace("--save", save, file, None if setup and is_saved_cell(setup) else setup)
    if save.resolve() == output.resolve():
        raise InvalidInput("--save", f"got {save}, which is also the --output; expected another name")


def detect(
    context: Context,
    file: inputs.File,
    output: Annotated[Path, Option(help="A .json, .npz, .mat or .csv file.")],
    save: Annotated[
        Path | None, Option(help="Write the cell, with all that it has learned, to this .npz file for --setup.")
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
    responses: Annotated[bool, Option("--responses", help="Also write each UE's channel on each row.")] = False,
    scores: Annotated[bool, Option("--scores", help="Also write every UE's confidence in each block.")] = False,
    llrs: Annotated[bool, Option("--llrs", help="Also write the soft bits of each UE's data.")] = False,
    detector: flags.Detector = "ep",
    estimator: flags.Estimator = "mmse",
    learn: flags.Learn = True,
    window: flags.Window = 1000,
    min_confidence: flags.MinConfidence = 0.5,
    deadline_ms: flags.Deadline = None,
    as_json: flags.Json = False,
) -> None:
    """Find the active UEs, channels and packets in a recording."""
    from juicerx_clients.recordings import results
    from juicerx_clients.recordings.summary import Summary

    flags.check_output("--output", output, results.SUFFIXES)
    flags.refuse_to_replace("--output", output, file, setup)
    if save:
        _check_save(save, output, file, setup)
    if (responses or scores or llrs) and output.suffix.lower() == ".csv":
        flag = flags.named(next(name for name in _EXTRAS if context.params[name]))
        raise InvalidInput(flag, "got it with a .csv output, which has no room; expected .json, .npz or .mat")
    with ExitStack() as stack:
        opened = inputs.open_cell(context, file, setup, stack)
        blocks, replies = opened.blocks, _replies(context, opened)
        summary = Summary(blocks, opened.recording.truth(blocks, _sent(opened, llrs)))
        inputs.print_inventory(opened, summary.truth)
        results.write_replies(output, summary.counted(terminal.progress(replies, "Detecting", blocks.count)))
        if save:
            opened.cell.save(save)
    if as_json:
        terminal.print_json(summary.as_document())
    else:
        print(f"{blocks.count} blocks and {summary.detections} detections written to {output}")
        for line in summary.remarks():
            print(line)
        if save:
            print(f"The cell is saved in {save}. Go on from it with: {shlex.join(['--setup', str(save)])}")
    if summary.truth_counts_from_one:
        terminal.note("Most detections are one below a true id. The truth may count UEs from 1; juicerx counts from 0.")
    if summary.calls_for_a_check:
        command = shlex.join(["juicerx", "check", str(file), *inputs.typed_input_flags(context)])
        say = terminal.note if as_json else print
        say(f"{summary.misfits} of {blocks.count} blocks warn, so the cell may be described wrongly. Run: {command}")


def setup(
    context: Context,
    file: Annotated[Path, Argument(help="A saved cell, or a file with the pilots and what else is known.")],
    cell: Annotated[str, Option(help="The cell to create or replace.")],
    url: flags.Url = flags.LOCAL,
    pilots_name: inputs.Name = None,
    covariances_name: inputs.Name = None,
    noise_variance_name: inputs.Name = None,
    noise_variance: inputs.Noise = None,
    antennas: inputs.Antennas = None,
    layout: inputs.Layout = None,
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
    from juicerx_clients.recordings.inventory import cell_line

    with Client(url) as client, ExitStack() as stack:
        if not is_saved_cell(file):
            recording = inputs.open_recording(context, file, None, stack)
            fields = inputs.fields_of(context, recording)
            for line in recording.inventory(fields):
                terminal.note(line)
            remote = client.create_cell(cell, **fields)
        elif changes := inputs.changes_to_saved_cell(context):
            inputs.load_temporarily(client, file, changes, stack)  # so that a flag is refused before a cell is replaced
            remote = client.load_cell(cell, file)
            remote.update(**changes)
        else:
            remote = client.load_cell(cell, file)
        made = remote.describe()
    inputs.print_notes(made)
    print(f"Cell {cell}: {cell_line(made)}")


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
    data_length: flags.DataLength = None,
    modulation: flags.Modulation = "qpsk",
    payload_bits: flags.PayloadBits = None,
    scrambling_id: flags.ScramblingId = 0,
    data_amplitude: flags.DataAmplitude = None,
    seed: flags.Seed = 0,
) -> None:
    """Write simulated traffic as a recording, to imitate or to run."""
    from juicerx_clients.recordings import export as writer
    from juicerx_clients.simulator import Simulation

    flags.check_output("FILE", file, (".mat",) if v73 else writer.SUFFIXES)
    simulation = Simulation(flags.scenario_of(context))
    traffic_blocks = map(simulation.block, terminal.progress(range(blocks), "Simulating"))
    setup_file = writer.export(file, simulation, traffic_blocks, v73)
    setup_flag = ["--setup", str(setup_file)] if setup_file else []
    print("Run it with:", shlex.join(["juicerx", "detect", str(file), *setup_flag, "--output", "found.json"]))
