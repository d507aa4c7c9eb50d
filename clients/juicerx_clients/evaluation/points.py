"""The points of a sweep, and how their trials are shared among cells and workers."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import joblib
import numpy as np

from juicerx import InvalidInput
from juicerx.seam.inputs import checks
from juicerx.seam.solver import DETECTOR_NAMES, Hyperparameters, check_hyperparameters, one_blas_thread
from juicerx_clients import terminal
from juicerx_clients.children import safe_workers
from juicerx_clients.simulator import Scenario, Simulation
from juicerx_clients.simulator.own import Own
from juicerx_clients.simulator.scenario import OFFSETS

T = TypeVar("T")

AXES = {
    "snr_db": "SNR per UE and antenna, dB",
    "active": "Active UEs, K",
    "antennas": "Antennas, M",
    "ues": "Registered UEs, N",
    "pilot_length": "Pilot length",
    "spread_deg": "Angular spread, degrees",
    "neighbours": "Active UEs of the neighbouring cell",
    "neighbour_db": "Power per neighbour over a registered UE's, dB",
    "chain_spread_db": "Spread of the receive chains' gains, dB",
    "evm": "Transmit error, rms EVM",
    "near_far_db": "Spread of the UEs' received powers, dB",
    "max_delay": "Largest delay",
    "max_frequency_offset": "Largest frequency offset",
    "delay_spread": "Delay spread, rms",
    "iterations": "Iterations",
}
_BLOCKS_PER_CELL = 10  # few, so that a result averages over many draws of pilots and angles
_MOST_TRIALS = 10**8
_MOST_WORKERS = 10**6
# For a sweep of their power in a scenario that has none. At -10 dB they add up to three registered UEs.
_SWEPT_NEIGHBOURS = 30


@dataclass(frozen=True)
class Point:
    """The conditions at one value of the swept axis."""

    scenario: Scenario
    hyperparameters: Hyperparameters
    own: Own = field(default_factory=Own)

    @classmethod
    def of(cls, scenario: Scenario | None, hyperparameters: Any, channels: Any, pilots: Any) -> "Point":
        """From the arguments of a sweep."""
        own = Own.of(channels, pilots)
        return cls(own.fitted(scenario or Scenario()), check_hyperparameters(hyperparameters or {}), own)

    def along(self, axis: str, values: Sequence[float]) -> list["Point"]:
        """The scenario is given what the axis needs to have an effect."""
        scenario = self.scenario
        if axis == "spread_deg" and self.own.channels is not None:
            raise InvalidInput("axis", "got spread_deg, which your own channels fix; expected another")
        if axis == "pilot_length" and self.own.pilots is not None:
            raise InvalidInput("axis", "got pilot_length, which your own pilots fix; expected another")
        if axis == "neighbour_db" and not scenario.neighbours:
            scenario = replace(scenario, neighbours=_SWEPT_NEIGHBOURS)
        if axis in OFFSETS and scenario.waveform == "flat":
            scenario = replace(scenario, waveform="ofdm")
        return [replace(self, scenario=scenario).at(axis, value) for value in checks.numbers("values", values).tolist()]

    def at(self, axis: str, value: float) -> "Point":
        if axis != "iterations":
            change: dict[str, Any] = {axis: value}
            scenario = replace(self.scenario, **change)
            return replace(self, scenario=scenario, own=self.own.cut_to(scenario))
        capped = {name: {**self.hyperparameters.get(name, {}), "max_iterations": value} for name in DETECTOR_NAMES}
        return replace(self, hyperparameters=check_hyperparameters(capped))

    def cell(self, number: int) -> Simulation:
        """A cell's seed depends on its number alone, so that the points and the workers all agree on it."""
        seed = np.random.default_rng([self.scenario.seed, number]).integers(2**62)
        return Simulation(replace(self.scenario, seed=int(seed)), self.own.channels, self.own.pilots)


def run_cells(
    points: list[Point], run: Callable[..., dict[str, T]], trials: int, workers: int, label: str | None
) -> Iterator[dict[str, list[T]]]:
    """For each point, each curve's outcome in each cell, from `run(simulation, blocks, hyperparameters=...)`."""
    trials = checks.integer("trials", trials, 1, _MOST_TRIALS)
    sizes = [min(_BLOCKS_PER_CELL, trials - done) for done in range(0, trials, _BLOCKS_PER_CELL)]
    jobs = (
        joblib.delayed(_run_cell)(run, point, cell, blocks) for point in points for cell, blocks in enumerate(sizes)
    )
    workers = checks.integer("workers", workers, -1, _MOST_WORKERS) or 1
    with safe_workers() if workers != 1 else nullcontext():
        running = joblib.Parallel(workers, return_as="generator")(jobs)
        done = list(terminal.progress(running, label, len(points) * len(sizes)) if label else running)
    for start in range(0, len(done), len(sizes)):
        yield {name: [cell[name] for cell in done[start : start + len(sizes)]] for name in done[0]}


def _run_cell(run: Callable[..., dict[str, T]], point: Point, cell: int, blocks: int) -> dict[str, T]:
    with one_blas_thread:
        return run(point.cell(cell), blocks, hyperparameters=point.hyperparameters)
