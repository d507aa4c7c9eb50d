from juicerx_clients import terminal
from juicerx_clients.cli import flags


def demo(blocks: flags.Blocks = 500, as_json: flags.Json = False) -> None:
    """Start a service, stream simulated devices to it, show the score, and stop."""
    from juicerx_clients.client import Client
    from juicerx_clients.evaluation.stream import stream
    from juicerx_clients.local_service import local_service
    from juicerx_clients.simulator import Scenario, Simulation

    simulation, reports = Simulation(scenario := Scenario(traffic="sporadic")), {}
    terminal.note("Starting a service")
    with local_service() as service, Client(service.url) as client:
        terminal.note(
            f"{scenario.ues} UEs share pilots of length {scenario.pilot_length}, and about {scenario.active}"
            f" send in each block. {scenario.antennas} antennas, {scenario.snr_db:g} dB."
        )
        for detector in ("ep", "cov-admm"):
            cell = client.create_cell(detector, **simulation.cell(), detector=detector)
            reports[detector] = stream(cell, simulation, terminal.progress(range(blocks), f"{detector:8}"))
    (terminal.print_json if as_json else terminal.print_scores)(reports)
