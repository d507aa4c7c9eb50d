"""Decides where and when each block is solved.

Handing a block to a thread costs a third of a quick solve, so quick ones run on the event loop itself. A block counts
as quick only if the same workload has just been. Anything new or slow goes to a thread, where the kernels release the
GIL, so health checks and other cells keep being answered.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from juicerx.api.errors import Busy
from juicerx.cells.deadline import Pressure

T = TypeVar("T")
TooLate = Callable[[], bool]  # whether a block has missed its deadline

_QUICK_SECONDS = 0.008  # the longest that a solve is expected to keep the event loop from its sockets
_TURN_SECONDS = 0.003  # a cell's waiting blocks follow each other for this long, and share their system calls
_NEWEST_WEIGHT = 0.25  # in the running mean of solve times: one slow block moves it, but does not decide it
_SOLVER_THREADS = 16  # so that a few slow cells leave threads for the others
_MOST_QUEUES = 20_000  # twice the default number of cells; beyond it idle queues, such as removed cells', are dropped


class Workload(NamedTuple):
    """What decides how long a solve takes."""

    cell_id: str
    detector: str
    hyperparameters: Mapping[str, object]
    has_data: bool = False


@dataclass(slots=True)
class _Pace:
    workload: Workload | None = None  # the last one
    seconds_per_block: float = 0.0  # a running mean, for that workload


class _Waiter(NamedTuple):
    verdict: asyncio.Future[bool]
    too_late: TooLate | None


class Scheduler:
    def __init__(self, most_waiting: int) -> None:
        self.most_waiting = most_waiting  # requests per cell
        self.kernels_loaded = False  # until then any solve may have to compile one, so none runs on the event loop
        self.loop_turn = asyncio.Lock()  # held for one turn of the event loop by the cell that solves on it
        self.threads = ThreadPoolExecutor(_SOLVER_THREADS, "solve")  # its own, so that a slow store cannot fill them
        self._queues: dict[str, CellQueue] = {}

    def queue_of(self, cell: str) -> "CellQueue":
        if cell not in self._queues:
            if len(self._queues) > _MOST_QUEUES:
                self._queues = {name: queue for name, queue in self._queues.items() if queue.waiting}
            self._queues[cell] = CellQueue(self)
        return self._queues[cell]


class CellQueue:
    """One cell's blocks, solved one at a time and in order of arrival.

    A request takes its place with `with`. Each cell has its own bound, so a flooded cell leaves room for the others.
    """

    def __init__(self, scheduler: Scheduler) -> None:
        self.waiting = 0
        self.pressure = Pressure()
        self._scheduler = scheduler
        self._loop = asyncio.get_running_loop()
        self._loop_turn_ends = 0.0  # while this cell has the event loop
        self._taken = False  # some block has the turn
        self._waiters: deque[_Waiter] = deque()
        self._paces = _Pace(), _Pace()  # without data and with them, since a sender may mix the two

    def __enter__(self) -> None:
        if self.waiting >= self._scheduler.most_waiting:
            raise Busy("cell", f"got a block while {self.waiting} wait for this cell; expected a lower rate")
        self.waiting += 1

    def __exit__(self, *_: object) -> None:
        self.waiting -= 1

    async def run(self, workload: Workload, solve: Callable[[], T], too_late: TooLate | None) -> T | None:
        """None if the block is `too_late` when its turn comes."""
        if self._taken:
            if not await self._wait(too_late):
                return None
        elif too_late and too_late():
            return None
        self._taken = True
        try:
            pace = self._paces[workload.has_data]
            quick = workload == pace.workload and pace.seconds_per_block <= _QUICK_SECONDS
            if quick and self._scheduler.kernels_loaded:
                return await self._run_on_loop(workload, solve, too_late)
            return await self._run_in_thread(workload, solve)
        finally:
            self._pass_turn()

    async def _wait(self, too_late: TooLate | None) -> bool:
        """Whether the block has got the turn, as opposed to being too late."""
        verdict = self._loop.create_future()
        self._waiters.append(_Waiter(verdict, too_late))
        try:
            return await verdict
        except asyncio.CancelledError:
            if not verdict.cancelled() and verdict.result():
                self._pass_turn()
            raise

    def _pass_turn(self) -> None:
        """All late blocks go at once. A lock would let one go per turn of the loop, while a flood brings in several."""
        while self._waiters:
            verdict, too_late = self._waiters.popleft()
            if not verdict.cancelled():
                verdict.set_result(not (too_late and too_late()))
                if verdict.result():
                    return
        self._taken = False

    async def _run_on_loop(self, workload: Workload, solve: Callable[[], T], too_late: TooLate | None) -> T | None:
        """A cell with a deadline takes one solve per turn, because a block's wait is not seen until it is read."""
        if too_late or time.perf_counter() > self._loop_turn_ends:
            await self._scheduler.loop_turn.acquire()
            if too_late and too_late():  # other cells had the loop meanwhile
                self._scheduler.loop_turn.release()
                return None
            self._loop_turn_ends = time.perf_counter() + _TURN_SECONDS
            self._loop.call_soon(self._end_loop_turn)  # so sockets are read between any two turns
        return self._timed(workload, solve, time.perf_counter)

    def _end_loop_turn(self) -> None:
        self._loop_turn_ends = 0.0
        self._scheduler.loop_turn.release()

    async def _run_in_thread(self, workload: Workload, solve: Callable[[], T]) -> T:
        # Thread time leaves out waits for the GIL, but its system call is too slow for solves on the loop.
        return await self._loop.run_in_executor(self._scheduler.threads, self._timed, workload, solve, time.thread_time)

    def _timed(self, workload: Workload, solve: Callable[[], T], clock: Callable[[], float]) -> T:
        began = clock()
        result = solve()
        seconds = clock() - began
        pace = self._paces[workload.has_data]
        if workload == pace.workload:
            pace.seconds_per_block += _NEWEST_WEIGHT * (seconds - pace.seconds_per_block)
        else:
            pace.workload, pace.seconds_per_block = workload, seconds
        return result
