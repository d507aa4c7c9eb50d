"""What ordinary and hard traffic cost, in easy blocks of the same run: paper size, 10 UEs at 13 dB."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from juicerx import Receiver
from juicerx_clients.bench.solving import SIZES
from juicerx_clients.bench.turns import Timing, rival_of, take_turns
from juicerx_clients.simulator import Scenario, Simulation
from juicerx_clients.simulator.scenario import USUAL_PACKET

HEADLINE = "sporadic_13_db"
_EASY = "easy"
_TURNS = 10  # short ones, so that a machine's drift meets all cases
_SHARE = 0.5  # of the time for one measurement that each case gets, since there are many
_FIRST_UNTIMED = 10**6  # the index of the first block that a cell sees before it is timed
_NOISE_BLOCKS = 300  # enough to learn a neighbour's noise, and too few to end a window
_ERRORS = ("blocks", "misses", "false_alarms", "srr", "nase_db", "lost_packets", "false_packets")


@dataclass(frozen=True)
class _Case:
    scenario: Scenario
    changes: dict[str, Any] = field(default_factory=dict)  # to what the cell is told
    untimed_blocks: int = 1


_CASES = {
    HEADLINE: _Case(Scenario(traffic="sporadic")),
    "sporadic_8_db": _Case(Scenario(traffic="sporadic", snr_db=8)),
    "sporadic_5_db": _Case(Scenario(traffic="sporadic", snr_db=5)),
    _EASY: _Case(Scenario()),
    "18_active": _Case(Scenario(active=18)),
    "24_active": _Case(Scenario(active=24)),
    "medium": _Case(SIZES["medium"]),
    "cold": _Case(Scenario(), {"covariances": None, "learn": False}),  # or it would not stay cold
    "neighbour_learned": _Case(Scenario(neighbours=10), untimed_blocks=_NOISE_BLOCKS),
    "packets_13_db": _Case(Scenario(**USUAL_PACKET)),
    "packets_8_db": _Case(Scenario(**USUAL_PACKET, snr_db=8)),
}


def costs(seconds: float) -> dict[str, dict[str, float | None]]:
    """With default settings. Each case's mean and p99 are also given over an easy block's median."""
    simulations = {name: Simulation(case.scenario) for name, case in _CASES.items()}
    rivals = {name: rival_of(_receiver(case, simulations[name])) for name, case in _CASES.items()}
    timings = take_turns(rivals, simulations, _SHARE * seconds, _TURNS)
    return {name: _row(timing, timings[_EASY].median_ms) for name, timing in timings.items()}


def _receiver(case: _Case, simulation: Simulation) -> Receiver:
    receiver = Receiver(**simulation.cell() | case.changes)
    for index in range(_FIRST_UNTIMED, _FIRST_UNTIMED + case.untimed_blocks):
        block = simulation.block(index)
        receiver.receive(block.y, data=block.data)
    return receiver


def _row(timing: Timing, easy_ms: float) -> dict[str, float | None]:
    mean_ms, p99_ms = float(np.mean(timing.times_ms)), float(np.percentile(timing.times_ms, 99))
    summary = timing.score.summary()
    times = {
        "mean_ms": mean_ms,
        "p99_ms": p99_ms,
        "mean_over_easy": mean_ms / easy_ms,
        "p99_over_easy": p99_ms / easy_ms,
    }
    return times | {key: summary.get(key) for key in _ERRORS}
