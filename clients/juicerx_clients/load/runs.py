"""Load a service with simulated devices at one rate, or search for the highest rate that meets a deadline."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from http import HTTPStatus
from typing import Any

import numpy as np

from juicerx.seam import codec
from juicerx_clients.client import Client, bearer_token, read_reply, temporary_cell
from juicerx_clients.evaluation.packet_score import data_summary
from juicerx_clients.evaluation.score import Score
from juicerx_clients.load.generator import Trace, drive
from juicerx_clients.load.streams import StreamConnection, drive_streams
from juicerx_clients.load.wire import Connection, Request
from juicerx_clients.simulator import Block, Simulation

_MOST_BYTES = 64 << 20  # of prepared blocks; a longer run repeats them
_MOST_SCORED = 10_000  # replies kept for scoring, evenly spaced, which bounds a long run's memory
TOLERATED = 0.01  # the share of blocks that may miss the deadline
_RATE_RESOLUTION = 1.05  # the search stops within this factor, since runs at one rate differ by as much
_MOST_BUSY = 0.8  # of the generator's time; beyond this, requests queue in the generator itself
_INDEX_BYTES = 8
_WIDEST_INDEX = 2**63  # a placeholder that makes MessagePack use all of those bytes
_DROPPED = codec.DROPPED.encode()  # looked for in a reply's bytes, since decoding each would slow the generator
_REFUSALS = (HTTPStatus.TOO_MANY_REQUESTS, HTTPStatus.SERVICE_UNAVAILABLE)


@dataclass(frozen=True)
class _Prepared:
    truth: Block  # without its samples
    body: bytes  # of its request, up to the index at the end


@dataclass
class Load:
    """A load test of the service at `url`. `options` go to its cells, and with `stream` each has a WebSocket."""

    url: str
    simulation: Simulation
    cells: int = 1
    deadline_ms: float = 10.0
    options: dict[str, Any] = field(default_factory=dict)
    stream: bool = False
    _prepared: list[_Prepared] = field(default_factory=list)

    def run(self, rate: float, seconds: float) -> dict[str, Any]:
        """`rate` blocks per second, dealt in turn to new cells that are removed afterwards."""
        count = max(round(rate * seconds), 1)
        self._prepare(count)
        stride = math.ceil(count / _MOST_SCORED)
        kept: dict[int, bytes] = {}
        dropped = np.zeros(count, bool)

        def message(number: int) -> bytes:
            return self._block(number).body + (number // self.cells).to_bytes(_INDEX_BYTES)

        def request(number: int) -> Request:
            return Request(f"/v1/cells/{names[number % self.cells]}/blocks", message(number))

        def keep(number: int, body: bytes) -> None:
            if _DROPPED in body:
                dropped[number] = True
            elif number % stride == 0:
                kept[number] = body

        with Client(self.url) as client, ExitStack() as stack:
            known = self.simulation.cell() | self.options
            names = [stack.enter_context(temporary_cell(client, "load", known)).name for _ in range(self.cells)]
            key = bearer_token()
            if self.stream:
                streams = [stack.enter_context(closing(StreamConnection(self.url, name, key))) for name in names]
                trace = drive_streams(streams, message, keep, count, rate)
            else:
                trace = drive(lambda: Connection(self.url, key), request, keep, count, rate)
        return self._timing(trace, dropped, rate) | self._accuracy(kept)

    def search(self, rate: float, seconds: float, steps: int = 8) -> Iterator[dict[str, Any]]:
        """Double the rate until the deadline is missed, then bisect."""
        good = 0.0  # the highest rate that met it
        bad = math.inf  # the lowest that did not
        for _ in range(steps):
            yield (report := self.run(rate, seconds))
            if report["meets_deadline"]:
                good = rate
            else:
                bad = rate
            if bad < _RATE_RESOLUTION * good:
                return
            rate = 2 * good if bad == math.inf else (good + bad) / 2

    def _prepare(self, count: int) -> None:
        """Blocks are encoded beforehand, up to the last eight bytes: their index."""
        scenario = self.simulation.scenario
        block_bytes = np.dtype(np.complex64).itemsize * len(self.simulation.all_rows) * scenario.antennas
        uncoded = {"llrs": True} if scenario.data_length and not scenario.payload_bits else {}
        for index in range(len(self._prepared), min(count, _MOST_BYTES // block_bytes + 1)):
            block = self.simulation.block(index)
            given = {"y": block.y, "data": block.data}
            samples = {name: rows.astype(np.complex64) for name, rows in given.items() if rows is not None}
            body = codec.dumps(samples | uncoded | {"index": _WIDEST_INDEX}, codec.MSGPACK)
            self._prepared.append(_Prepared(truth=replace(block, y=np.zeros(0), data=None), body=body[:-_INDEX_BYTES]))

    def _block(self, number: int) -> _Prepared:
        return self._prepared[number % len(self._prepared)]

    def _timing(self, trace: Trace, dropped: np.ndarray, rate: float) -> dict[str, Any]:
        count = len(trace.status)
        done = (trace.status == HTTPStatus.OK) & ~dropped
        refused = np.isin(trace.status, _REFUSALS)
        latencies_ms = 1e3 * trace.answered[done]
        span = max(count / rate, np.max((np.arange(count) / rate + trace.answered)[done], initial=0))
        misses = count - int(np.sum(latencies_ms <= self.deadline_ms))
        lag_ms = 1e3 * float(np.percentile(np.nan_to_num(trace.sent, nan=span), 99))
        return {
            "offered_rate": rate,
            "achieved_rate": float(done.sum() / span),
            "useful_rate": float((count - misses) / span),  # solved, and back within the deadline
            "latency_ms": {
                f"p{level:g}": float(np.percentile(latencies_ms, level)) if done.any() else None
                for level in (50, 99, 99.9)
            },
            "deadline_ms": self.deadline_ms,
            "deadline_misses": misses,
            "meets_deadline": misses <= TOLERATED * count,
            "refusals": int(refused.sum()),
            "dropped": int(dropped.sum()),
            "failures": int(np.sum(~done & ~refused & ~dropped)),
            "generator_lag_p99_ms": lag_ms,
            "generator_busy": trace.busy,
            "generator_is_bottleneck": trace.busy > _MOST_BUSY or lag_ms > self.deadline_ms / 2,
        }

    def _accuracy(self, kept: dict[int, bytes]) -> dict[str, Any]:
        score = Score()
        for number in sorted(kept):
            reply = read_reply(codec.loads(kept[number], codec.MSGPACK))
            score.add(self._block(number).truth, reply.active, reply.channels, reply)
        whole = score.summary()
        quarter = len(score.blocks) // 4 + 1
        return {
            "srr": whole["srr"],
            "nase_db": whole["nase_db"],
            "nase_db_first_quarter": Score(score.blocks[:quarter]).summary()["nase_db"],
            "nase_db_last_quarter": Score(score.blocks[-quarter:]).summary()["nase_db"],
        } | data_summary([block.data for block in score.blocks])
