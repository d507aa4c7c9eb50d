"""Rivals take turns on one core, so that a noisy machine slows them alike."""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from juicerx import Receiver, Reception
from juicerx_clients.evaluation.score import Score
from juicerx_clients.simulator import Block, Simulation

_BLOCKS_AT_ONCE = 50  # simulated together, so that the simulator seldom evicts a rival from the cache


class Answer(NamedTuple):
    active: np.ndarray
    channels: np.ndarray
    reply: Reception | None = None  # for its packets


Rival = Callable[[Block], Answer]


@dataclass
class Timing:
    """One rival's time for each block, and its accuracy on the same blocks."""

    times_ms: list[float] = field(default_factory=list)
    score: Score = field(default_factory=Score)

    @property
    def median_ms(self) -> float:
        return float(np.median(self.times_ms))


def rival_of(receiver: Receiver, detector: str | None = None) -> Rival:
    def solve(block: Block) -> Answer:
        found = receiver.receive(block.y, data=block.data, detector=detector)
        return Answer(found.active, found.channels, found)

    return solve


def take_turns(
    rivals: Mapping[str, Rival], traffic: Simulation | Mapping[str, Simulation], seconds: float, turns: int = 5
) -> dict[str, Timing]:
    """Each rival gets `seconds` in all. Its answers are scored after its turn, so that scoring does not disturb it.

    `traffic` is one simulation for all, or one for each rival.
    """
    timings = {name: Timing() for name in rivals}
    made: dict[Simulation, list[Block]] = defaultdict(list)
    for turn in range(1, turns + 1):
        for name, solve in rivals.items():
            simulation = traffic if isinstance(traffic, Simulation) else traffic[name]
            blocks = made[simulation]
            times_ms = timings[name].times_ms
            first = len(times_ms)
            spent_ms = sum(times_ms)
            answers = []
            while spent_ms < 1e3 * seconds * turn / turns:
                if len(times_ms) == len(blocks):
                    blocks += map(simulation.block, range(len(blocks), len(blocks) + _BLOCKS_AT_ONCE))
                began = time.perf_counter()
                answers.append(solve(blocks[len(times_ms)]))
                times_ms.append(1e3 * (time.perf_counter() - began))
                spent_ms += times_ms[-1]
            for block, answer in zip(blocks[first:], answers, strict=False):
                timings[name].score.add(block, *answer)
    return timings
