"""Stream a simulation to a cell on a service, and score the replies."""

import itertools
import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from juicerx.seam.codec import kind_of
from juicerx.seam.solver import one_blas_thread
from juicerx_clients.client import RemoteCell, Reply
from juicerx_clients.evaluation.oracles import Oracle
from juicerx_clients.evaluation.score import Score
from juicerx_clients.simulator import Block, Simulation
from juicerx_clients.simulator.traffic import away


@dataclass
class _Comparison:
    """The receiver's score, and oracle MMSE's on the same blocks."""

    receiver: Score = field(default_factory=Score)
    oracle: Score = field(default_factory=Score)

    def summary(self) -> dict[str, Any]:
        return self.receiver.summary() | {"oracle_nase_db": self.oracle.summary()["nase_db"]}


def stream(cell: RemoteCell, simulation: Simulation, indices: Iterable[int], websocket: bool = False) -> dict[str, Any]:
    """Totals, and under "windows" the same for each window. Over a `websocket`, indices must be consecutive."""
    scenario = simulation.scenario
    wanted = {"responses": True} if scenario.waveform == "ofdm" else {}
    if scenario.data_length and not scenario.payload_bits:
        wanted["llrs"] = True
    solves_ms = []
    round_trips_ms = []
    warnings = Counter[str]()
    windows: dict[int, _Comparison] = {}
    with one_blas_thread:
        oracle = Oracle(simulation)
        for window, group in itertools.groupby(indices, lambda index: index // scenario.window):
            _follow_churn(cell, simulation, window)
            if window and (scenario.moving or scenario.timing_jumps):
                oracle = Oracle(simulation, window)
            scores = windows[window] = _Comparison()
            for block, began, reply in (_streamed if websocket else _posted)(cell, simulation, group, wanted):
                round_trips_ms.append(1e3 * (time.perf_counter() - began))
                solves_ms.append(reply.solve_ms)
                warnings.update(map(kind_of, reply.warnings))
                scores.receiver.add_answer(block, reply)
                scores.oracle.add(block, block.active, oracle.mmse(block))
    total = _Comparison(
        receiver=Score.pooled(scores.receiver for scores in windows.values()),
        oracle=Score.pooled(scores.oracle for scores in windows.values()),
    )
    return total.summary() | {
        "solve_ms": _percentiles(solves_ms),
        "round_trip_ms": _percentiles(round_trips_ms),
        "warnings": dict(warnings),
        "windows": [{"window": window} | scores.summary() for window, scores in windows.items()],
    }


def _posted(
    cell: RemoteCell, simulation: Simulation, indices: Iterator[int], wanted: dict[str, Any]
) -> Iterator[tuple[Block, float, Reply]]:
    """Each block, when it was sent, and its reply."""
    for index in indices:
        block = simulation.block(index)
        yield block, time.perf_counter(), cell.receive(block.y, data=block.data, index=index, **wanted)


def _streamed(
    cell: RemoteCell, simulation: Simulation, indices: Iterator[int], wanted: dict[str, Any]
) -> Iterator[tuple[Block, float, Reply]]:
    """The same, over one stream."""
    first = next(indices)
    in_flight: deque[tuple[Block, float]] = deque()

    def samples() -> Iterator[np.ndarray]:
        for block in map(simulation.block, itertools.chain([first], indices)):
            in_flight.append((block, time.perf_counter()))
            yield block.y

    data = (in_flight[-1][0].data for _ in itertools.count())  # each is taken right after its block
    for reply in cell.stream(samples(), data=data, index=first, **wanted):
        yield *in_flight.popleft(), reply


def _percentiles(times_ms: list[float]) -> dict[str, float]:
    p50, p99 = np.percentile(times_ms, [50, 99]).tolist()
    return {"p50": p50, "p99": p99}


def _follow_churn(cell: RemoteCell, simulation: Simulation, window: int) -> None:
    before, now = away(simulation.scenario, window - 1), away(simulation.scenario, window)
    for ue in np.setdiff1d(now, before):
        cell.leave(ue)
    for ue in np.setdiff1d(before, now):
        cell.join(ue, simulation.pilots[:, ue], power=simulation.powers[ue])
