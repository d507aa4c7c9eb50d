import uuid
from pathlib import Path
from typing import Annotated

from typer import Context, Option

from juicerx_clients import terminal
from juicerx_clients.cli import flags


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
    channels: Annotated[Path | None, Option(help="Replay this file's UEs x snapshots x antennas.")] = None,
    seed: flags.Seed = 0,
    as_json: flags.Json = False,
) -> None:
    """Stream simulated devices to a service, and score it against the truth."""
    from juicerx_clients.client import Client
    from juicerx_clients.evaluation.stream import stream
    from juicerx_clients.recordings import read_channels
    from juicerx_clients.simulator import Simulation

    simulation = Simulation(flags.scenario_of(context), read_channels(channels) if channels else None)
    with Client(url) as client:
        name = cell or f"simulate-{uuid.uuid4().hex[:8]}"
        remote = client.create_cell(name, **simulation.cell(), detector=detector, estimator=estimator)
        try:
            report = stream(remote, simulation, terminal.progress(range(blocks), "Streaming"))
        finally:
            if cell is None:
                remote.delete()
    if as_json:
        terminal.print_json(report)
    else:
        terminal.print_scores({detector: report})
