"""Decides where and when each block is solved."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

T = TypeVar("T")

_QUICK_SECONDS = 0.008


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

    def __init__(self) -> None:
        self._lanes: dict[str, _Lane] = {}
        self._loop_turn = asyncio.Lock()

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
                return await asyncio.to_thread(timed, time.thread_time)  # which leaves out waits for the GIL
            async with self._loop_turn:
                await asyncio.sleep(0)  # sockets are read between any two solves
                return timed(time.perf_counter)  # which needs no system call
