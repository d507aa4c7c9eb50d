"""Stream a simulation to a cell on a service, and score the replies."""

import time
from collections.abc import Iterable
from typing import Any

import numpy as np

from juicerx.phy.threads import one_blas_thread
from juicerx_clients.client import RemoteCell
from juicerx_clients.evaluation.oracles import Oracle
from juicerx_clients.evaluation.score import Score
from juicerx_clients.simulator import Simulation


def stream(cell: RemoteCell, simulation: Simulation, indices: Iterable[int]) -> dict[str, Any]:
    score, ideal, times_ms = Score(), Score(), []
    with one_blas_thread:
        oracle = Oracle(simulation)
        for index in indices:
            block = simulation.block(index)
            began = time.perf_counter()
            reply = cell.receive(block.y, index=index)
            times_ms.append((reply.solve_ms, 1e3 * (time.perf_counter() - began)))
            score.add(block, reply.active, reply.channels)
            ideal.add(block, block.active, oracle.mmse(block))
    solve, trip = ({"p50": p50, "p99": p99} for p50, p99 in np.percentile(times_ms, [50, 99], axis=0).T.tolist())
    return score.summary() | {"oracle_nase_db": ideal.summary()["nase_db"], "solve_ms": solve, "round_trip_ms": trip}
