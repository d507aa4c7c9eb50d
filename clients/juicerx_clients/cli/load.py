from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Option

from juicerx_clients import terminal
from juicerx_clients.cli import flags

if TYPE_CHECKING:
    from juicerx_clients.simulator import Scenario

_HIGHEST_RATE = 1e5  # blocks per second, far beyond what one generator can send
_MOST_BLOCKS = 1e7  # per run, since the times of every block stay in memory


def load(
    context: Context,
    url: flags.Url = flags.LOCAL,
    rate: Annotated[float, Option(help="Blocks per second, over all cells; with --search, the first rate.")] = 500,
    seconds: Annotated[float, Option(help="Of each run.")] = 5,
    cells: Annotated[int, Option(min=1, help="Cells that share the rate.")] = 1,
    deadline_ms: Annotated[float, Option(help="A later reply, or none, is a miss.")] = 10,
    enforce_deadline: Annotated[
        bool, Option("--enforce-deadline", help="Also give the cells that deadline, so that they drop late blocks.")
    ] = False,
    stream: flags.Stream = False,
    search: Annotated[bool, Option("--search", help="Find the highest rate with at most 1% misses.")] = False,
    plot: Annotated[Path | None, Option(help="Draw latency against rate into this PNG.")] = None,
    detector: flags.Detector = "ep",
    learn: flags.Learn = True,
    ues: flags.Ues = 200,
    antennas: flags.Antennas = 20,
    pilot_length: flags.PilotLength = 20,
    active: flags.Active = 10,
    traffic: flags.Traffic = "fixed",
    snr_db: flags.Snr = 13,
    spread_deg: flags.Spread = 10,
    data_length: flags.DataLength = None,
    modulation: flags.Modulation = "qpsk",
    payload_bits: flags.PayloadBits = None,
    scrambling_id: flags.ScramblingId = 0,
    data_amplitude: flags.DataAmplitude = None,
    seed: flags.Seed = 0,
    as_json: flags.Json = False,
) -> None:
    """Load a service at a fixed block rate, and time its replies.

    Each block is timed from when it should have left.
    """
    from juicerx.seam.inputs import checks
    from juicerx.seam.solver import one_blas_thread
    from juicerx_clients.load.runs import Load
    from juicerx_clients.simulator import Simulation

    checks.number("--seconds", seconds, 0.01, 3600)
    checks.number("--rate", rate, 0.1, min(_HIGHEST_RATE, _MOST_BLOCKS / seconds))
    checks.number("--deadline-ms", deadline_ms, 0.01, 1e6)
    if plot:
        flags.check_output("--plot", plot, flags.PICTURES)
    with one_blas_thread:
        simulation = Simulation(flags.scenario_of(context))
        options: dict[str, Any] = {"detector": detector, "learn": learn}
        if enforce_deadline:
            options["deadline_ms"] = deadline_ms
        test = Load(url, simulation, cells=cells, deadline_ms=deadline_ms, options=options, stream=stream)
        terminal.note(f"Preparing blocks, then sending for {seconds:g} s" + (" at up to eight rates" if search else ""))
        runs = test.search(rate, seconds) if search else [test.run(rate, seconds)]
        reports = sorted(runs, key=lambda run: run["offered_rate"])
    best = max((run["offered_rate"] for run in reports if run["meets_deadline"]), default=None)
    if plot:
        from juicerx_clients.evaluation.figures import draw_latency

        draw_latency(reports).savefig(plot)
    if as_json:
        terminal.print_json({"highest_rate": best, "runs": reports} if search else reports[0])
    else:
        terminal.print_records([_row(report, simulation.scenario) for report in reports])
        if search:
            print(f"Highest rate that meets {deadline_ms:g} ms: {terminal.number(best, 0)} blocks per second")
    if limited := [f"{run['offered_rate']:g}" for run in reports if run["generator_is_bottleneck"]]:
        terminal.note(
            f"The generator fell behind at {', '.join(limited)} blocks per second: the figures are partly its own."
        )


def _row(report: dict[str, Any], scenario: "Scenario") -> dict[str, str]:
    label, key = ("Packet loss", "packet_loss") if scenario.payload_bits else ("Bit error rate", "bit_error_rate")
    return {
        "Offered /s": f"{report['offered_rate']:.0f}",
        "Achieved /s": f"{report['achieved_rate']:.0f}",
        "Useful /s": f"{report['useful_rate']:.0f}",
        **{f"{level} ms": terminal.number(value) for level, value in report["latency_ms"].items()},
        "Missed": str(report["deadline_misses"]),
        "Dropped": str(report["dropped"]),
        "Refused": str(report["refusals"]),
        "Failed": str(report["failures"]),
        "Lag p99 ms": terminal.number(report["generator_lag_p99_ms"]),
        "SRR": terminal.number(report["srr"], 4),
        "NMSE dB": terminal.number(report["nase_db"]),
        **({label: terminal.rate(report.get(key))} if scenario.data_length else {}),
    }
