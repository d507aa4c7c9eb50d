"""Decides where and when each block is solved."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from juicerx.api.problems import Busy

T = TypeVar("T")

_QUICK_SECONDS = 0.008
_MOST_LANES = 20_000  # beyond which idle ones, removed cells' among them, are forgotten


class Scheduler:
    """Handing a block to a thread costs a third of a quick solve, so quick ones run on the event loop itself.

    A block counts as quick only if the same kind of block has just been. Anything new or slow goes to a thread, where
    the kernels release the GIL, so health checks and other cells keep being answered.
    """

    def __init__(self, most_waiting: int) -> None:
        self.most_waiting, self.loop_turn = most_waiting, asyncio.Lock()
        self.threads = ThreadPoolExecutor(16, "solve")  # its own, so that calls to a slow store cannot fill them
        self._lanes: dict[str, Lane] = {}
        self._skipped = 0.0  # seconds of solves that skipped the queue, which a turn of the loop forgives

    def take_time(self, seconds: float) -> bool:
        """Whether a solve of this length may skip the queue. Only a few may before the sockets are read again."""
        before, self._skipped = self._skipped, self._skipped + seconds
        if before <= _QUICK_SECONDS / 2 < self._skipped:
            asyncio.get_running_loop().call_soon(setattr, self, "_skipped", 0.0)
        return before <= _QUICK_SECONDS

    def lane(self, cell: str) -> "Lane":
        if cell not in self._lanes:
            if len(self._lanes) > _MOST_LANES:
                self._lanes = {name: lane for name, lane in self._lanes.items() if lane.waiting}
            self._lanes[cell] = Lane(self)
        return self._lanes[cell]


class Lane:
    """One cell's blocks, solved one at a time and in order of arrival.

    A request takes its place with `with`. Each cell has its own bound, so a flooded cell leaves room for the others.
    """

    def __init__(self, scheduler: Scheduler) -> None:
        self.waiting, self._scheduler = 0, scheduler
        self._loop, self._turn = asyncio.get_running_loop(), asyncio.Lock()
        self._kind: object = None  # of the work that it last did
        self._pace = 0.0  # its recent seconds a block

    def __enter__(self) -> "Lane":
        if self.waiting >= self._scheduler.most_waiting:
            raise Busy("cell", f"got a block while {self.waiting} wait for this cell; expected a lower rate")
        self.waiting += 1
        return self

    def __exit__(self, *_: object) -> None:
        self.waiting -= 1

    def solve_at_once(self, kind: object, work: Callable[[], T]) -> T | None:
        """For when nobody waits. None if the work has to take its turn all the same."""
        if self._is_quick(kind) and self._scheduler.take_time(self._pace):
            return self._timed(kind, work, time.perf_counter)
        return None

    async def solve(self, kind: object, work: Callable[[], T]) -> T:
        async with self._turn:
            if not self._is_quick(kind):
                # Thread time leaves out waits for the GIL, but its system call is too slow for the quick path.
                return await self._loop.run_in_executor(
                    self._scheduler.threads, self._timed, kind, work, time.thread_time
                )
            await self._scheduler.loop_turn.acquire()
            self._loop.call_soon(self._scheduler.loop_turn.release)  # so sockets are read between any two solves
            return self._timed(kind, work, time.perf_counter)

    def _is_quick(self, kind: object) -> bool:
        return self._kind == kind and self._pace <= _QUICK_SECONDS

    def _timed(self, kind: object, work: Callable[[], T], clock: Callable[[], float]) -> T:
        began = clock()
        result = work()
        seconds = clock() - began
        self._kind, self._pace = kind, 0.25 * seconds + 0.75 * self._pace if self._kind == kind else seconds
        return result
