import itertools
import time
from dataclasses import replace
from http import HTTPStatus
from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Option

from juicerx_clients import terminal
from juicerx_clients.cli import flags

if TYPE_CHECKING:
    from juicerx_clients.simulator import Scenario, Simulation

_WATCH_PAUSE_S = 0.01  # between blocks, so that a window closes every ten seconds or so
_WATCHED_CELL = "demo"
_CELL_CHANGED = (HTTPStatus.NOT_FOUND, HTTPStatus.UNPROCESSABLE_ENTITY)  # by someone who is trying out the API
_BLOCKS = {"paper": 500, "realistic": 1500}  # by scenario; the second is six windows
_PACKET_BLOCKS = 200  # about 2000 packets, which show a loss of one in a thousand within seconds
_REALISTIC: dict[str, Any] = {
    "waveform": "ofdm",
    "pilot_length": 24,  # one resource block, in two symbols
    "max_delay": 2e-6,  # the round trip across 300 m
    "max_frequency_offset": 700,  # 0.2 ppm at 3.5 GHz
    "delay_spread": 3e-7,  # "long" in 3GPP TR 38.901
    "neighbours": 30,
    "neighbour_db": -15,  # together they are as loud as one of our own UEs
    "window": 250,  # about a dozen transmissions per UE, so that learning takes several windows to watch
}


def demo(
    context: Context,
    scenario: Annotated[
        str, Option(help="paper; or realistic: OFDM, delays, frequency offsets, a neighbouring cell and a cold start.")
    ] = "paper",
    blocks: Annotated[
        int | None, Option(min=1, help="How many coherence blocks.", show_default="500, or 1500 if realistic")
    ] = None,
    watch: Annotated[bool, Option("--watch", help="Keep traffic running for the live page, until Ctrl-C.")] = False,
    as_json: flags.Json = False,
) -> None:
    """Score a service of its own on simulated devices.

    It starts the service, streams blocks to it, shows the score and the packets delivered, and stops.
    """
    from juicerx.seam.inputs import checks
    from juicerx_clients.client import Client
    from juicerx_clients.evaluation.stream import stream
    from juicerx_clients.local_service import local_service
    from juicerx_clients.simulator import Scenario, Simulation
    from juicerx_clients.simulator.scenario import USUAL_PACKET

    scenario = checks.choice("--scenario", scenario, _BLOCKS)
    realistic = scenario == "realistic"
    if watch:
        flags.refuse_others(context, "watch", {"scenario"})
    setting = Scenario(traffic="sporadic", **(_REALISTIC if realistic else {}))
    if watch:
        setting = replace(setting, moving=0.03, turn_deg=20)
    simulation, with_data = Simulation(setting), Simulation(replace(setting, **USUAL_PACKET))
    known = _cold(with_data) if realistic else with_data.cell()  # a cell for packets also takes blocks without them
    count = blocks or _BLOCKS[scenario]
    reports = {}
    terminal.note("Starting a service")
    if watch and realistic:  # packets would make a cold cell's first windows take several times as long
        _watch(simulation, _cold(simulation))
    elif watch:
        _watch(with_data, known)
    with local_service() as service, Client(service.url, api_key="") as client:
        terminal.note(_describe(setting))
        for detector in ("ep",) if realistic else ("ep", "cov-admm"):
            cell = client.create_cell(detector, **known, detector=detector)
            indices = terminal.progress(range(count), f"{detector:8}")
            reports[detector] = stream(cell, simulation, indices)
        indices = terminal.progress(range(count, count + min(count, _PACKET_BLOCKS)), "packets ")
        packets = stream(client.cell("ep"), with_data, indices)
    if as_json:
        terminal.print_json(reports | {"packets": packets})
        return
    terminal.print_scores(reports)
    if realistic:
        terminal.print_windows(reports["ep"])
    print(
        f"In {packets['blocks']} more blocks, each pilot was followed by"
        f" {with_data.scenario.payload_bits} payload bits in {with_data.scenario.data_length} QPSK symbols."
        f"\nWith them, the NMSE was {terminal.number(packets['nase_db'])} dB, and the median solve took"
        f" {terminal.number(packets['solve_ms']['p50'])} ms.\n{terminal.data_totals(packets)}"
    )


def _watch(simulation: "Simulation", known: dict[str, Any]) -> None:
    """Until interrupted. The service is told where the page can fetch the scores, and never what they are."""
    from juicerx.seam.solver import one_blas_thread
    from juicerx_clients.client import Client, ServiceError
    from juicerx_clients.evaluation.watch import Scoreboard, published
    from juicerx_clients.local_service import local_service

    wanted: dict[str, Any] = {"responses": True} if simulation.scenario.waveform == "ofdm" else {}
    with (
        one_blas_thread,
        published(board := Scoreboard(_WATCHED_CELL, simulation)) as port,
        local_service(settings={"demo_scores_port": port}) as service,
        Client(service.url, api_key="") as client,
    ):
        terminal.note(_describe(simulation.scenario))
        cell = client.create_cell(_WATCHED_CELL, **known)
        print(f"Watch at {service.url}/ and stop with Ctrl-C. A few UEs move after each window.", flush=True)
        for index in itertools.count():
            block = simulation.block(index)
            try:
                board.add(block, cell.receive(block.y, data=block.data, index=index, **wanted))
            except ServiceError as error:
                if error.status not in _CELL_CHANGED:
                    raise
                terminal.note(f"The cell {_WATCHED_CELL} was removed or changed, so it is set up again: {error}")
                client.create_cell(_WATCHED_CELL, **known)
            time.sleep(_WATCH_PAUSE_S)


def _cold(simulation: "Simulation") -> dict[str, Any]:
    """The cell as it is known before any measurement."""
    return simulation.cell() | {"covariances": None, "powers": None, "noise_variance": None, "delay_spread": None}


def _describe(scenario: "Scenario") -> str:
    text = (
        f"{scenario.ues} UEs share pilots of length {scenario.pilot_length}, and about {scenario.active:g}"
        f" send in each block. {scenario.antennas} antennas, {scenario.snr_db:g} dB."
    )
    if not scenario.offsets:
        return text
    return (
        f"{text}\nOn an OFDM grid, they are up to {1e6 * scenario.max_delay:g} microseconds late and"
        f" {scenario.max_frequency_offset:g} Hz off, with {1e9 * scenario.delay_spread:g} ns of delay spread."
        f" {scenario.neighbours} UEs of the next cell send too."
        "\nThe cell is told the pilots, the grid and those two limits, and learns the rest."
    )
