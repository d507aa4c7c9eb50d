"""Runs `check` beside the traffic: in a thread, on a copy of the cell that is read from the store, one at a time."""

import asyncio
import threading
from collections.abc import Callable

import numpy as np

from juicerx.api.computing import compute
from juicerx.api.errors import Busy
from juicerx.cells.state import CellState
from juicerx.errors import Unavailable
from juicerx.phy.report import CheckReport


class Checker:
    """A check keeps a core busy for seconds, so a process that ran several would starve its blocks."""

    def __init__(self) -> None:
        self._is_running = False  # only the event loop reads and writes it

    async def run(self, read_state: Callable[[], CellState], blocks: np.ndarray) -> CheckReport:
        if self._is_running:
            raise Busy(None, "got a check while another is running; expected one at a time, so try again shortly")
        abandoned = threading.Event()

        def stop_if_abandoned(_: float) -> None:
            if abandoned.is_set():  # a service that stops cancels the request, and would then wait for this thread
                raise Unavailable(None, "the check was abandoned")

        self._is_running = True
        try:
            state = await asyncio.to_thread(read_state)
            return await compute(state.check, blocks, stop_if_abandoned)
        finally:
            abandoned.set()
            self._is_running = False
