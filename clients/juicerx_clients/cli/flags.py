"""Flags that several commands share."""

from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Option

from juicerx import InvalidInput
from juicerx_clients import terminal

if TYPE_CHECKING:
    from juicerx_clients.simulator import Scenario

LOCAL = "http://127.0.0.1:8000"
PICTURES = (".png", ".svg", ".pdf")
_ONLY_FOR = {"subcarrier_spacing": "ofdm", "pilot_symbols": "ofdm", "sample_rate": "samples"}  # flags, and waveforms
# Flags that only qualify others, of which one must be on.
_NEEDS = {"turn_deg": ("moving",), "interference_db": ("interferers", "tones"), "neighbour_db": ("neighbours",)}
_BETWEEN_WINDOWS = ("moving", "churn", "timing_jumps")

Url = Annotated[str, Option(envvar="JUICERX_URL", help="The service.")]
Json = Annotated[bool, Option("--json", help="Print the report as JSON.")]
Blocks = Annotated[int, Option(min=1, help="How many coherence blocks.")]
Detector = Annotated[str, Option(help="ep, cov-admm, irw-admm, admm, f-adm, sparrow, covariance-ml or amp.")]
Estimator = Annotated[str, Option(help="mmse, ls, or detector for the detector's own estimate.")]
Learn = Annotated[bool, Option(help="Let the cell update its covariances.")]
Window = Annotated[int, Option(help="tau_s, in blocks.")]
MinConfidence = Annotated[float, Option(help="Lower for fewer misses, higher for fewer false alarms.")]
Deadline = Annotated[
    float | None, Option(help="Spend less on a block, or drop it, rather than answer later than this.")
]
Stream = Annotated[bool, Option("--stream", help="Send the blocks over a WebSocket, and not as a request each.")]

Ues = Annotated[int, Option(help="N, registered UEs.")]
Antennas = Annotated[int, Option(help="M.")]
PilotLength = Annotated[int, Option(help="Symbols in a pilot.")]
Active = Annotated[float, Option(help="K, active UEs per block; the mean unless traffic is fixed.")]
Traffic = Annotated[str, Option(help="fixed, sporadic, or burst (Beta(3, 4), 3GPP TR 37.868).")]
Snr = Annotated[float, Option(help="Per UE and antenna, after despreading.")]
Spread = Annotated[float, Option(help="Standard deviation of the paths' angles.")]
Neighbours = Annotated[int, Option(help="UEs of the next cell that send in each block, on unknown pilots.")]
NeighbourDb = Annotated[float, Option(help="The power of each neighbour over that of a registered UE.")]
ChainSpread = Annotated[float, Option(help="Each antenna's receive chain is 0 to this many dB down.")]
Evm = Annotated[float, Option(help="Each UE's rms transmit error, as a fraction; 3GPP allows 0.175 for QPSK.")]
NearFar = Annotated[float, Option(help="Each UE is received 0 to this many dB above --snr-db.")]
Waveform = Annotated[str, Option(help="flat, ofdm, or samples for consecutive ones. Offsets need one of the last two.")]
SubcarrierSpacing = Annotated[float, Option(help="In Hz, for ofdm.")]
PilotSymbols = Annotated[int, Option(help="For ofdm: a pilot is divided among this many symbols of one slot.")]
SampleRate = Annotated[float, Option(help="In Hz, for samples.")]
MinDelay = Annotated[float, Option(help="In seconds: the least delay of a UE, which is negative if it is early.")]
MaxDelay = Annotated[float, Option(help="In seconds: each UE is --min-delay to this late.")]
MaxFrequencyOffset = Annotated[float, Option(help="In Hz: each UE is up to this far off, either way.")]
DelaySpread = Annotated[float, Option(help="In seconds rms, of an exponential delay profile.")]
DataLength = Annotated[int | None, Option(help="D, the data symbols that follow each pilot.")]
Modulation = Annotated[str, Option(help="Of the data: bpsk, qpsk, 16qam or 64qam.")]
PayloadBits = Annotated[int | None, Option(help="Of a packet in 5G's polar code. Without it, the data have no code.")]
ScramblingId = Annotated[int, Option(help="It sets the packets' scrambling, together with each UE's id.")]
DataAmplitude = Annotated[float | None, Option(help="The rms of a data symbol, if it is not that of a pilot symbol.")]
Seed = Annotated[int, Option(help="The same seed gives the same cell and traffic.")]


def scenario_of(context: Context, swept: str | None = None, **changes: Any) -> "Scenario":
    """The scenario that the command's flags describe, which bear its fields' names, but for these `changes`."""
    from juicerx_clients.simulator import Scenario

    given = {name: value for name, value in context.params.items() if name in Scenario.__dataclass_fields__}
    scenario = Scenario(**given | changes)
    for name, waveform in _ONLY_FOR.items():
        if scenario.waveform != waveform and getattr(scenario, name) != getattr(Scenario, name):
            got = f"it with the waveform {scenario.waveform}, which does not use it"
            raise InvalidInput(named(name), f"got {got}; expected --waveform {waveform}")
    for name in typed(context):
        if reason := _why_idle(name, context.params, swept):
            terminal.note(f"{named(name)} has no effect {reason}.")
    return scenario


def _why_idle(name: str, given: dict[str, Any], swept: str | None) -> str | None:
    if name == swept:
        return "in a sweep over it; --values sets its points, and --sweep names another quantity"
    if name in _BETWEEN_WINDOWS and given[name] and given["blocks"] <= given["window"]:
        return f"before the first window ends; give more --blocks than the --window of {given['window']}"
    if name == "spread_deg" and given.get("channels"):
        others = given.get("neighbours") or given.get("interferers") or swept in ("neighbours", "neighbour_db")
        return None if others else "on replayed --channels"
    needed = _NEEDS.get(name, ())
    if needed and not any(given.get(other) or other == swept for other in needed):
        return f"without {' or '.join(map(named, needed))}"
    return None


def named(parameter: str) -> str:
    return f"--{parameter.replace('_', '-')}"


def typed(context: Context) -> list[str]:
    """The parameters that were given on the command line."""
    sources = {name: context.get_parameter_source(name) for name in context.params}
    return [name for name, source in sources.items() if source and source.name == "COMMANDLINE"]


def numbers(flag: str, text: str) -> list[float]:
    try:
        return [float(part) for part in text.replace(",", " ").split()]
    except ValueError:
        raise InvalidInput(flag, f"got {text!r}; expected numbers with commas between") from None


def refuse_others(context: Context, mode: str, allowed: set[str]) -> None:
    """A flag that `mode` would ignore is a mistake."""
    for parameter in context.command.params:
        source = context.get_parameter_source(parameter.name or "")
        if parameter.name not in {mode, *allowed} and source and source.name == "COMMANDLINE":
            raise InvalidInput(
                parameter.opts[0], f"got it with --{mode}, which does not use it; expected one or the other"
            )


def check_output(flag: str, path: Path, suffixes: Collection[str]) -> None:
    """Before a long run, make sure that its result will have somewhere to go."""
    if path.suffix.lower() not in suffixes:
        raise InvalidInput(flag, f"got {path}; expected a name ending in {', '.join(suffixes)}")
    path.parent.mkdir(parents=True, exist_ok=True)


def refuse_to_replace(flag: str, output: Path, *inputs: Path | None) -> None:
    if output.exists() and any(source and source.exists() and output.samefile(source) for source in inputs):
        raise InvalidInput(flag, f"got {output}, which is an input; expected another name")


def prepare_kernels(detectors: Collection[str] | None = None) -> None:
    """Before anything is timed, or shared out among processes."""
    from juicerx.seam.solver import compile_ahead, warm_up

    compile_ahead()
    warm_up(detectors)
