"""Round trips to a real service on loopback, beside an empty route that moves the same bytes."""

import subprocess
import sys
import time
from contextlib import closing
from typing import Any

import numpy as np

from juicerx.api import codec
from juicerx_clients.bench.empty_route import empty_service
from juicerx_clients.client import Client
from juicerx_clients.load.wire import Connection
from juicerx_clients.local_service import local_service
from juicerx_clients.simulator import Simulation


def _round_trip_ms(connection: Connection, path: str, body: bytes, media_type: str) -> float:
    began = time.perf_counter()
    connection.post(path, body, media_type)
    while not connection.read():
        pass
    return 1e3 * (time.perf_counter() - began)


def round_trips(count: int) -> dict[str, Any]:
    """Medians in milliseconds at paper size with default settings, and the times to start in seconds."""
    simulation, began = Simulation(), time.perf_counter()
    times: dict[str, list[float]] = {"solve_ms": [], "msgpack_ms": [], "json_ms": [], "empty_route_ms": []}
    with local_service() as service:
        ready_s = time.perf_counter() - began
        with empty_service() as empty, Client(service.url) as client:
            client.create_cell("bench", **simulation.cell())
            ours, bare = Connection(service.url), Connection(empty.url)
            with closing(ours.socket), closing(bare.socket):
                for first in range(0, count, 100):
                    for name, media_type in ("json_ms", codec.JSON), ("msgpack_ms", codec.MSGPACK):
                        start = 2 * first + 100 * (name == "msgpack_ms")
                        bodies = [codec.dumps({"y": simulation.block(start + n).y}, media_type) for n in range(100)]
                        replies = [
                            (_round_trip_ms(ours, "/v1/cells/bench/blocks", body, media_type), ours.body)
                            for body in bodies
                        ]
                        times[name] += [trip for trip, _ in replies]
                    times["solve_ms"] += [codec.loads(reply, codec.MSGPACK)["solve_ms"] for _, reply in replies]
                    times["empty_route_ms"] += [
                        _round_trip_ms(bare, f"/{len(ours.body)}", body, codec.MSGPACK) for body in bodies
                    ]
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "juicerx_clients.cli", "--help"], capture_output=True, check=True)
    starts = {"start_to_ready_s": ready_s, "help_s": time.perf_counter() - began}
    return {name: float(np.median(values)) for name, values in times.items()} | starts
