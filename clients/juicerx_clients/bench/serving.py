"""Round trips to a real service on loopback, one after another, beside an empty route that moves the same bytes."""

import subprocess
import time
from collections import defaultdict
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import Any

import numpy as np

from juicerx.seam import codec
from juicerx_clients.bench.empty_route import empty_service
from juicerx_clients.children import module_command
from juicerx_clients.client import Client
from juicerx_clients.load.wire import Connection, Request
from juicerx_clients.local_service import local_service
from juicerx_clients.simulator import Simulation

_TURN = 100  # blocks, after which a rival has its turn
_BLOCKS_PER_SECOND = 1000  # roughly, to turn the time allowed into a number of round trips
_WINDOWS_PER_SECOND = 3  # likewise
_CELLS_OF_RIVAL = {"learning_off": 1, "learning_on": 1, "ten_cells": 10}


@dataclass
class _Trips:
    times_ms: list[float] = field(default_factory=list)
    replies: list[bytes] = field(default_factory=list)


def measure(seconds: float) -> dict[str, Any]:
    """At paper size with default settings."""
    simulation = Simulation()
    began = time.perf_counter()
    with local_service() as service:
        starts = {"start_to_ready_s": time.perf_counter() - began}
        with Client(service.url) as client, closing((connection := Connection(service.url)).socket):
            report = _round_trips(client, connection, simulation, int(_BLOCKS_PER_SECOND * seconds))
            report |= _sustained(client, connection, simulation, max(round(_WINDOWS_PER_SECOND * seconds), 1))
    began = time.perf_counter()
    subprocess.run(module_command("juicerx_clients.cli", "--help"), capture_output=True, check=True)
    return report | starts | {"help_s": time.perf_counter() - began}


def _post(connection: Connection, requests: Iterable[Request], media_type: str = codec.MSGPACK) -> _Trips:
    trips = _Trips()
    for path, body in requests:
        began = time.perf_counter()
        connection.post(path, body, media_type)
        while not connection.read():
            pass
        trips.times_ms.append(1e3 * (time.perf_counter() - began))
        trips.replies.append(connection.body)
        if connection.status != HTTPStatus.OK:
            raise RuntimeError(f"{path} answered {connection.status}: {connection.body!r}")
    return trips


def _block_requests(simulation: Simulation, first: int, media_type: str) -> list[Request]:
    """For one turn."""
    blocks = map(simulation.block, range(first, first + _TURN))
    return [Request("/v1/cells/bench/blocks", codec.dumps({"y": block.y}, media_type)) for block in blocks]


def _round_trips(client: Client, connection: Connection, simulation: Simulation, count: int) -> dict[str, float]:
    """Medians. `overhead_in_empty_routes` is what MessagePack adds to the solve, over the empty route's time."""
    times: dict[str, list[float]] = defaultdict(list)
    client.create_cell("bench", **simulation.cell())
    with empty_service() as empty, closing((bare := Connection(empty.url)).socket):
        for first in range(0, 2 * max(count, 1), 2 * _TURN):
            as_json = _post(connection, _block_requests(simulation, first, codec.JSON), codec.JSON)
            requests = _block_requests(simulation, first + _TURN, codec.MSGPACK)
            as_msgpack = _post(connection, requests)
            solves_ms = [codec.loads(reply, codec.MSGPACK)["solve_ms"] for reply in as_msgpack.replies]
            reply_bytes = len(as_msgpack.replies[0])
            to_empty_route = _post(bare, [Request(f"/{reply_bytes}", request.body) for request in requests])
            overhead_ms = np.median(as_msgpack.times_ms) - np.median(solves_ms)

            times["json_ms"] += as_json.times_ms
            times["msgpack_ms"] += as_msgpack.times_ms
            times["solve_ms"] += solves_ms
            times["empty_route_ms"] += to_empty_route.times_ms
            times["overhead_in_empty_routes"].append(float(overhead_ms / np.median(to_empty_route.times_ms)))
    return {name: float(np.median(values)) for name, values in times.items()}


def _sustained(client: Client, connection: Connection, simulation: Simulation, turns: int) -> dict[str, Any]:
    """Without learning; with it, a window closing early in each turn; and with the blocks dealt to ten cells."""
    window = simulation.scenario.window
    for name, cells in _CELLS_OF_RIVAL.items():
        for cell in range(cells):
            client.create_cell(f"{name}-{cell}", **simulation.cell(), learn=name != "learning_off")
    times: dict[str, list[float]] = defaultdict(list)
    for turn in range(turns):
        indices = range((turn + 1) * window - _TURN, (turn + 2) * window - _TURN)
        blocks = {index: simulation.block(index).y for index in indices}
        for name, cells in _CELLS_OF_RIVAL.items():
            requests = [
                Request(
                    f"/v1/cells/{name}-{index % cells}/blocks",
                    codec.dumps({"y": y, "index": index // cells}, codec.MSGPACK),
                )
                for index, y in blocks.items()
            ]
            times[name] += _post(connection, requests).times_ms
    return {
        name: {
            "blocks_a_second": 1e3 * len(trips) / sum(trips),
            "p99_ms": float(np.percentile(trips, 99)),
            "worst_ms": max(trips),
        }
        for name, trips in times.items()
    }
