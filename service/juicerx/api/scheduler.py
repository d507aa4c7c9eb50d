"""Decides where and when each block is solved."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

from juicerx.api.problems import Busy

T = TypeVar("T")

_QUICK_SECONDS = 0.008
_MOST_LANES = 20_000  # beyond which idle ones, removed cells' among them, are forgotten


@dataclass
class _Lane:
    """One cell's blocks, solved one at a time and in order of arrival."""

    turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    pace: tuple[object, float] = (None, 0.0)  # the kind of work that it last did, and its recent seconds a block


class Scheduler:
    """Handing a block to a thread costs a third of a quick solve, so quick ones run on the event loop itself.

    A block counts as quick only if the same kind of block has just been. Anything new or slow goes to a thread, where
    the kernels release the GIL, so health checks and other cells keep being answered.
    """

    def __init__(self, most_waiting: int) -> None:
        self._most_waiting, self._waiting = most_waiting, Counter[str]()
        self._threads = ThreadPoolExecutor(16, "solve")  # its own, so that calls to a slow store cannot fill them
        self._lanes: dict[str, _Lane] = {}
        self._loop_turn = asyncio.Lock()

    @contextmanager
    def place_in_queue(self, cell: str) -> Iterator[None]:
        """Each cell has its own bound, so a flooded cell leaves room for the others."""
        if self._waiting[cell] >= self._most_waiting:
            raise Busy("cell", f"got a block while {self._most_waiting} wait for this cell; expected a lower rate")
        self._waiting[cell] += 1
        try:
            yield
        finally:
            self._waiting[cell] -= 1
            if not self._waiting[cell]:
                del self._waiting[cell]
            if len(self._lanes) > _MOST_LANES:
                self._lanes = {name: lane for name, lane in self._lanes.items() if name in self._waiting}

    async def solve(self, cell: str, kind: object, work: Callable[[], T]) -> T:
        lane = self._lanes.get(cell) or self._lanes.setdefault(cell, _Lane())

        def timed(clock: Callable[[], float]) -> T:
            began = clock()
            result = work()
            seconds = clock() - began
            lane.pace = kind, 0.25 * seconds + 0.75 * lane.pace[1] if lane.pace[0] == kind else seconds
            return result

        async with lane.turn:
            if lane.pace[0] != kind or lane.pace[1] > _QUICK_SECONDS:
                # Thread time leaves out waits for the GIL, but its system call is too slow for the quick path.
                return await asyncio.get_running_loop().run_in_executor(self._threads, timed, time.thread_time)
            async with self._loop_turn:
                await asyncio.sleep(0)  # sockets are read between any two solves
                return timed(time.perf_counter)
