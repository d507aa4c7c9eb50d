from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

from juicerx_clients import terminal
from juicerx_clients.cli import flags, own


def simulate(
    context: Context,
    url: flags.Url = flags.LOCAL,
    cell: Annotated[str | None, Option(help="Create or replace this cell, and leave it on the service.")] = None,
    blocks: flags.Blocks = 1000,
    detector: flags.Detector = "ep",
    estimator: flags.Estimator = "mmse",
    ues: flags.Ues = 200,
    antennas: flags.Antennas = 20,
    pilot_length: flags.PilotLength = 20,
    active: flags.Active = 10,
    traffic: flags.Traffic = "fixed",
    snr_db: flags.Snr = 13,
    spread_deg: flags.Spread = 10,
    channels: own.Channels = None,
    channel_axes: own.ChannelAxes = None,
    pilots: own.Pilots = None,
    window: flags.Window = 1000,
    learn: flags.Learn = True,
    deadline_ms: flags.Deadline = None,
    stream: flags.Stream = False,
    cold: Annotated[bool, Option("--cold", help="Give the cell no covariances.")] = False,
    unknown_noise: Annotated[bool, Option("--unknown-noise", help="Give the cell no noise variance.")] = False,
    moving: Annotated[float, Option(help="Share of the UEs that turn after each window.")] = 0,
    turn_deg: Annotated[float, Option(help="By how much.")] = 10,
    churn: Annotated[float, Option(help="Share of the UEs that leave for each window, and then rejoin.")] = 0,
    power_error_db: Annotated[float, Option(help="Standard deviation of the power-control error.")] = 0,
    interferers: Annotated[int, Option(help="Unregistered UEs in every block.")] = 0,
    tones: Annotated[int, Option(help="Unmodulated carriers in every block.")] = 0,
    interference_db: Annotated[float, Option(help="The power of each over that of a registered UE.")] = 0,
    neighbours: flags.Neighbours = 0,
    neighbour_db: flags.NeighbourDb = -10,
    chain_spread_db: flags.ChainSpread = 0,
    evm: flags.Evm = 0,
    near_far_db: flags.NearFar = 0,
    waveform: flags.Waveform = "flat",
    subcarrier_spacing: flags.SubcarrierSpacing = 30e3,
    pilot_symbols: flags.PilotSymbols = 2,
    sample_rate: flags.SampleRate = 1e6,
    min_delay: flags.MinDelay = 0,
    max_delay: flags.MaxDelay = 0,
    max_frequency_offset: flags.MaxFrequencyOffset = 0,
    delay_spread: flags.DelaySpread = 0,
    timing_jumps: Annotated[float, Option(help="Share of the UEs whose offsets are new after each window.")] = 0,
    plot: Annotated[Path | None, Option(help="Draw NMSE and errors, window by window, into this PNG.")] = None,
    data_length: flags.DataLength = None,
    modulation: flags.Modulation = "qpsk",
    payload_bits: flags.PayloadBits = None,
    scrambling_id: flags.ScramblingId = 0,
    data_amplitude: flags.DataAmplitude = None,
    seed: flags.Seed = 0,
    as_json: flags.Json = False,
) -> None:
    """Send simulated traffic to a service, and score its replies."""
    from juicerx_clients.client import Client, temporary_cell
    from juicerx_clients.evaluation.stream import stream as send
    from juicerx_clients.simulator import Simulation

    brought = own.read_own(context, channels, channel_axes, pilots)
    simulation = Simulation(flags.scenario_of(context, **brought.sizes), brought.channels, brought.pilots)
    known: dict[str, Any] = simulation.cell() | {"learn": learn, "detector": detector, "estimator": estimator}
    if deadline_ms is not None:
        known["deadline_ms"] = deadline_ms
    if cold:
        known |= {"covariances": None, "covariance_samples": None}
    if unknown_noise:
        known["noise_variance"] = None
    if plot:
        flags.check_output("--plot", plot, flags.PICTURES)
    with (
        Client(url) as client,
        nullcontext(client.create_cell(cell, **known)) if cell else temporary_cell(client, "simulate", known) as remote,
    ):
        report = send(remote, simulation, terminal.progress(range(blocks), "Streaming"), websocket=stream)
    if plot:
        from juicerx_clients.evaluation.figures import draw_windows

        draw_windows(report["windows"]).savefig(plot)
    if as_json:
        terminal.print_json(report)
    else:
        terminal.print_scores({detector: report})
