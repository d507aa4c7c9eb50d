"""Score endless traffic for the live page.

The truth stays in this process. The page fetches the scores from here, on a loopback port of their own, so neither
they nor the truth pass through the service.
"""

import json
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, NamedTuple

import numpy as np

from juicerx_clients.client import Reply
from juicerx_clients.evaluation.oracles import Oracle
from juicerx_clients.evaluation.score import Score
from juicerx_clients.simulator import Block, Simulation

_RECENT_BLOCKS = 256  # as many as the page's raster shows
_RECENT_WINDOWS = 64  # as many as its history shows


class _Scored(NamedTuple):
    receiver: Score
    oracle: Score
    errors: dict[str, Any]


class Scoreboard:
    """How the cell of this name did on its last blocks and windows. One thread adds, and any may read."""

    def __init__(self, cell: str, simulation: Simulation) -> None:
        self._cell = cell
        self._simulation = simulation
        self._window = 0
        self._oracle = Oracle(simulation)
        self._recent: deque[_Scored] = deque(maxlen=_RECENT_BLOCKS)
        self._open: list[_Scored] = []  # the blocks of this window
        self._ended: deque[dict[str, Any]] = deque(maxlen=_RECENT_WINDOWS - 1)
        self._lock = threading.Lock()

    def add(self, truth: Block, reply: Reply) -> None:
        if (window := reply.index // self._simulation.scenario.window) != self._window:
            self._oracle = Oracle(self._simulation, window)
            with self._lock:
                self._ended.append(_summary(self._open) | {"index": self._window})
                self._window, self._open = window, []
        errors = {
            "index": reply.index,
            "misses": np.setdiff1d(truth.active, reply.active).tolist(),
            "false_alarms": np.setdiff1d(reply.active, truth.active).tolist(),
        }
        scored = _Scored(Score(), Score(), errors)
        scored.receiver.add_answer(truth, reply)
        scored.oracle.add(truth, truth.active, self._oracle.mmse(truth))
        with self._lock:
            self._recent.append(scored)
            self._open.append(scored)

    def report(self) -> dict[str, Any]:
        """A score's summary, the "errors" of each block that had any, and a summary of each of the "windows"."""
        with self._lock:
            recent = list(self._recent)
            windows = [*self._ended, _summary(self._open) | {"index": self._window}]
        return _summary(recent) | {
            "cell": self._cell,
            "windows": [window for window in windows if window["blocks"]],
            "errors": [errors for *_, errors in recent if errors["misses"] or errors["false_alarms"]],
        }


def _summary(blocks: list[_Scored]) -> dict[str, Any]:
    oracle = Score.pooled(block.oracle for block in blocks).summary()
    return Score.pooled(block.receiver for block in blocks).summary() | {"oracle_nmse_db": oracle["nmse_db"]}


@contextmanager
def published(board: Scoreboard) -> Iterator[int]:
    """Serve the board's report on a free loopback port, which is yielded."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            body = json.dumps(board.report()).encode()
            self.send_response(HTTPStatus.OK)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Cache-Control", "no-store")
            self.send_header("Access-Control-Allow-Origin", "*")  # the page has another port, and nothing is secret
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, format: str, *args: Any) -> None:
            """The page asks twice per second, which would fill the terminal."""

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, name="scoreboard", daemon=True).start()
        try:
            yield server.server_port
        finally:
            server.shutdown()
