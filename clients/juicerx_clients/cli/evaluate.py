from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

from juicerx import InvalidInput
from juicerx_clients import terminal
from juicerx_clients.cli import flags, own

_VALUES = {
    "snr-db": "2,5,8,11,14,17",
    "active": "2,5,10,15,20,25",
    "antennas": "4,8,12,20,32",
    "ues": "50,100,200,400,800",
    "pilot-length": "8,10,12,16,20,32",
    "spread-deg": "1,3,5,10,20,40",
    "neighbours": "0,5,10,20,30,50",
    "neighbour-db": "-25,-20,-15,-10,-5,0",
    "chain-spread-db": "0,5,10,20,30",
    "evm": "0,0.035,0.08,0.125,0.175",  # 3GPP's limits, from 256-QAM to QPSK
    "near-far-db": "0,10,20,30,40",
    "max-delay": "0,1e-6,2e-6,4e-6,8e-6",  # 8 microseconds are a round trip of 1.2 km
    "max-frequency-offset": "0,250,500,1000,1500",  # the default grid tells offsets apart up to 2 kHz
    "delay-spread": "0,1e-7,3e-7,6e-7,1e-6",  # 3GPP TR 38.901 calls 100 ns nominal, and 1 microsecond very long
    "iterations": "1,2,5,10,20,50,100",
    "tradeoff": "",
}
# Packets get through where pilots alone no longer do.
_PACKET_VALUES = _VALUES | {"snr-db": "3,4,5,6,7,8,10,12,14", "active": "5,10,15,20,24,28,32,36,40"}
_CYCLES = (0, 0.125, 0.25, 0.5, 1)  # over the pilot: the default frequency offsets for consecutive samples
_DETECTORS = "ep,cov-admm+mmse,irw-admm,admm,covariance-ml,amp,oracle-mmse,genie"
_DETECTORS_WITH_OFFSETS = "ep,covariance-ml+mmse,oracle-mmse,genie"
_RECEIVERS = "apart,joint,genie"


def evaluate(
    context: Context,
    paper: Annotated[bool, Option("--paper", help="Draw the paper's three panels, in its own scenario.")] = False,
    packets: Annotated[
        bool, Option("--packets", help="Draw packet loss; by default, of 64 payload bits in 64 QPSK symbols.")
    ] = False,
    sweep: Annotated[str, Option(help=f"{', '.join(_VALUES)}; the last is misses against false alarms.")] = "snr-db",
    values: Annotated[str | None, Option(help="Of the swept quantity, with commas between.")] = None,
    detectors: Annotated[
        str | None,
        Option(
            help="With commas between. Add +mmse or +ls to replace a detector's own estimate.",
            show_default=f"{_DETECTORS}; with offsets, {_DETECTORS_WITH_OFFSETS}; with --packets, {_RECEIVERS}",
        ),
    ] = None,
    trials: Annotated[int, Option(min=1, help="Blocks at each point.")] = 200,
    workers: Annotated[int, Option(help="Processes; -1 is one per core.")] = -1,
    output: Annotated[Path, Option(help="Folder for the PNG and CSV.")] = Path("results"),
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
    data_length: flags.DataLength = None,
    modulation: flags.Modulation = "qpsk",
    payload_bits: flags.PayloadBits = None,
    scrambling_id: flags.ScramblingId = 0,
    data_amplitude: flags.DataAmplitude = None,
    seed: flags.Seed = 0,
    as_json: flags.Json = False,
) -> None:
    """Compare detectors on the same blocks, in a figure and a table."""
    from juicerx.seam.inputs import checks
    from juicerx_clients import evaluation
    from juicerx_clients.evaluation.paper import reproduce
    from juicerx_clients.evaluation.trials import curve_name
    from juicerx_clients.simulator.scenario import OFFSETS, PACKET, USUAL_PACKET, WAVEFORMS

    if paper:
        flags.refuse_others(context, "paper", {"trials", "workers", "output", "seed", "as_json"})
    for flag in flags.typed(context):
        if flag in PACKET and not packets:
            raise InvalidInput(flags.named(flag), "got it alone, but detectors use no data; expected --packets")
    name = checks.choice("--sweep", sweep, _VALUES)
    if packets and name == "tradeoff":
        raise InvalidInput("--sweep", "got tradeoff with --packets; expected a quantity of the scenario")
    waveform = checks.choice("waveform", waveform, WAVEFORMS)
    axis = name.replace("-", "_")
    changes = {field: usual for field, usual in USUAL_PACKET.items() if packets and context.params[field] is None}
    changes["waveform"] = "ofdm" if axis in OFFSETS and waveform == "flat" else waveform
    brought = own.read_own(context, channels, channel_axes, pilots)
    scenario = flags.scenario_of(context, axis, **changes | brought.sizes)
    points = flags.numbers("--values", values or (_PACKET_VALUES if packets else _VALUES)[name])
    if not values and axis == "max_frequency_offset" and waveform == "samples":
        points = [cycles * sample_rate / scenario.pilot_length for cycles in _CYCLES]
    if not values and (most := brought.sizes.get("ues" if axis == "active" else axis)):
        points = sorted({min(point, most) for point in points})
    if name == "tradeoff" and points:
        raise InvalidInput("--values", "got values for the tradeoff; expected none")
    if packets:
        given = (detectors or _RECEIVERS).split(",")
        curves = [checks.choice("--detectors", curve.strip(), _RECEIVERS.split(",")) for curve in given]
    else:
        if detectors is None:
            detectors = _DETECTORS_WITH_OFFSETS if scenario.offsets or axis in OFFSETS else _DETECTORS
        curves = [curve_name(curve.strip()) for curve in detectors.split(",")]
    run: dict[str, Any] = {"trials": trials, "workers": workers, "progress": True}
    if not paper:
        run |= {"scenario": scenario, "channels": brought.channels, "pilots": brought.pilots}
    output.mkdir(parents=True, exist_ok=True)
    flags.prepare_kernels()  # once here, and not in every worker

    if paper:
        name = "paper"
        rows = reproduce(output, seed, **run)
    else:
        if packets:
            name = f"packets-{name}"
            results = evaluation.packet_sweep(axis, points, curves, **run)
        elif name == "tradeoff":
            results = evaluation.tradeoff([curve for curve in curves if not curve.startswith("oracle-")], **run)
        else:
            results = evaluation.sweep(axis, points, curves, **run)
        results.save(output / name)
        rows = results.rows
    if as_json:
        terminal.print_json(rows)
    elif packets:
        _print_packets(rows, axis)
    elif name != "tradeoff":
        _print_summary([row for row in rows if not (paper and row["iterations"])], "snr_db" if paper else axis)
    terminal.note(f"Wrote {output / name}.png and .csv")


def _print_summary(rows: list[dict[str, Any]], axis: str) -> None:
    curves = list(dict.fromkeys(row["curve"] for row in rows))
    values = [f"{row[axis]:g}" for row in rows if row["curve"] == curves[0]]
    for measure, digits in ("srr", 3), ("nase_db", 2):
        header = [f"{terminal.heading(measure)} by {axis}", *values]
        body = [
            [curve, *(terminal.number(row[measure], digits) for row in rows if row["curve"] == curve)]
            for curve in curves
        ]
        terminal.print_table(header, body)
    body = [
        [curve, f"{row[axis]:g}", _with_interval(row, "miss_rate"), _with_interval(row, "false_alarm_rate")]
        for curve in curves
        for row in rows
        if row["curve"] == curve and not curve.startswith("oracle-")  # they are told who is active
    ]
    if body:
        terminal.print_table(["", axis, "Miss rate [95%]", "False-alarm rate [95%]"], body)


def _print_packets(rows: list[dict[str, Any]], axis: str) -> None:
    counts = ("packets", "lost_packets", "false_packets")
    body = [
        [curve, f"{row[axis]:g}", *(str(row[key]) for key in counts), _with_interval(row, "packet_loss")]
        for curve in dict.fromkeys(row["curve"] for row in rows)
        for row in rows
        if row["curve"] == curve
    ]
    terminal.print_table(["", axis, "Packets", "Lost", "False", "Packet loss [95%]"], body)


def _with_interval(row: dict[str, Any], key: str) -> str:
    value, low, high = (terminal.rate(row[key + end]) for end in ("", "_low", "_high"))
    return value if row[key] is None else f"{value} [{low}, {high}]"
