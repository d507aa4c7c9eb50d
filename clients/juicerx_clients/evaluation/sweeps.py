"""Sweeps over a scenario, with confidence intervals."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from juicerx import InvalidInput
from juicerx.seam.inputs import checks
from juicerx.seam.solver import DETECTOR_NAMES, WITH_OFFSETS, Hyperparameters, check_hyperparameters
from juicerx_clients import terminal
from juicerx_clients.children import safe_workers
from juicerx_clients.evaluation.intervals import rate_interval, summary_with_intervals
from juicerx_clients.evaluation.trials import LEVELS, Method, Outcome, curve_name, run_cell
from juicerx_clients.evaluation.user_detectors import UserDetector
from juicerx_clients.simulator import Scenario
from juicerx_clients.simulator.scenario import OFFSETS
from juicerx_clients.tables import write_csv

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

Detectors = Sequence[str] | Mapping[str, str | UserDetector]


@dataclass(frozen=True)
class Results:
    """`rows` holds a dict for each curve and value of `axis`. Columns ending in _low and _high bound 95% intervals."""

    axis: str
    rows: list[dict[str, Any]]

    def save(self, stem: str | Path) -> None:
        """Write `stem`.csv and `stem`.png."""
        from juicerx_clients.evaluation import figures  # matplotlib is slow to import

        Path(stem).parent.mkdir(parents=True, exist_ok=True)
        write_csv(Path(f"{stem}.csv"), self.rows)
        figures.draw_results(self.axis, AXES.get(self.axis), self.rows).savefig(f"{stem}.png")


@dataclass(frozen=True)
class _Point:
    """The conditions at one value of the swept axis."""

    scenario: Scenario
    hyperparameters: Hyperparameters

    def at(self, axis: str, value: float) -> "_Point":
        if axis != "iterations":
            change: dict[str, Any] = {axis: value}
            return replace(self, scenario=replace(self.scenario, **change))
        capped = {name: {**self.hyperparameters.get(name, {}), "max_iterations": value} for name in DETECTOR_NAMES}
        return replace(self, hyperparameters=check_hyperparameters(capped))

    def cell(self, number: int) -> Scenario:
        """A cell's seed depends on its number alone, so that the points and the workers all agree on it."""
        seed = np.random.default_rng([self.scenario.seed, number]).integers(2**62)
        return replace(self.scenario, seed=int(seed))


def sweep(
    axis: str,
    values: Iterable[float],
    detectors: Detectors,
    *,
    scenario: Scenario | None = None,
    trials: int = 200,
    hyperparameters: Hyperparameters | None = None,
    workers: int = -1,
    progress: bool = False,
) -> Results:
    """Each detector's error rates, SRR and NMSE at each value of `axis`, from `trials` blocks that all share.

    axis:      snr_db, active, antennas, ues, pilot_length, spread_deg, neighbours, neighbour_db, chain_spread_db, evm,
               near_far_db, max_delay, max_frequency_offset, delay_spread, or iterations. With neighbour_db, a scenario
               that has no neighbours is given 30. With one of the three offsets, a flat one is put on an OFDM grid.
    detectors: names such as "ep", "cov-admm+mmse", "oracle-ls" and "genie", or a mapping from labels to names and
               to your own functions `f(y, pilots, covariances, noise_variance)`. One returns the active UEs' ids, or
               a boolean or a confidence for every UE. It may return a pair, with its N x M estimate second;
               otherwise it is given the joint MMSE estimate. On an OFDM grid an estimate is N x pilot_length x M.
    workers:   joblib's n_jobs. It does not affect the result.
    """
    axis = checks.choice("axis", axis, AXES)
    scenario = scenario or Scenario()
    values = list(values)
    if axis == "neighbour_db" and not scenario.neighbours:
        scenario = replace(scenario, neighbours=_SWEPT_NEIGHBOURS)
    if axis in OFFSETS and scenario.waveform == "flat":
        scenario = replace(scenario, waveform="ofdm")
    base = _Point(scenario, check_hyperparameters(hyperparameters or {}))
    points = [base.at(axis, value) for value in checks.numbers("values", values).tolist()]
    found = _run(points, detectors, trials, workers, axis if progress else None)
    rows = [
        {"curve": curve, axis: value} | summary_with_intervals([outcome.score for outcome in outcomes])
        for value, by_curve in zip(np.asarray(values).tolist(), found, strict=True)
        for curve, outcomes in by_curve.items()
    ]
    return Results(axis, rows)


def tradeoff(
    detectors: Detectors,
    *,
    scenario: Scenario | None = None,
    trials: int = 200,
    hyperparameters: Hyperparameters | None = None,
    workers: int = -1,
    progress: bool = False,
) -> Results:
    """Misses against false alarms as `min_confidence` varies. The arguments are those of `sweep`."""
    scenario = scenario or Scenario()
    point = _Point(scenario, check_hyperparameters(hyperparameters or {}))
    (by_curve,) = _run([point], detectors, trials, workers, "tradeoff" if progress else None)
    rows = []
    for curve, outcomes in by_curve.items():
        transmissions = [outcome.score.transmissions for outcome in outcomes]
        silences = [sum(block.silences or 0 for block in outcome.score.blocks) for outcome in outcomes]
        misses = np.transpose([outcome.misses for outcome in outcomes]).tolist()  # by level, and then by cell
        false_alarms = np.transpose([outcome.false_alarms for outcome in outcomes]).tolist()
        rows += [
            {
                "curve": curve,
                "min_confidence": level,
                "misses": sum(missed),
                "false_alarms": sum(raised),
                "miss_rate": sum(missed) / max(sum(transmissions), 1),
                "false_alarm_rate": sum(raised) / max(sum(silences), 1),
                **rate_interval("miss_rate", missed, transmissions),
                **rate_interval("false_alarm_rate", raised, silences),
            }
            for level, missed, raised in zip(LEVELS.tolist(), misses, false_alarms, strict=True)
        ]
    return Results("min_confidence", rows)


def _run(
    points: list[_Point], detectors: Detectors, trials: int, workers: int, label: str | None
) -> Iterator[dict[str, list[Outcome]]]:
    """For each point, each curve's outcome in each cell."""
    methods = _methods(detectors)
    if not methods or not points:
        raise InvalidInput("values" if methods else "detectors", "got none; expected at least one")
    if any(point.scenario.offsets for point in points):
        _check_for_offsets(methods.values())
    trials = checks.integer("trials", trials, 1, _MOST_TRIALS)
    sizes = [min(_BLOCKS_PER_CELL, trials - done) for done in range(0, trials, _BLOCKS_PER_CELL)]
    jobs = (
        joblib.delayed(run_cell)(point.cell(cell), blocks, methods, point.hyperparameters)
        for point in points
        for cell, blocks in enumerate(sizes)
    )
    workers = checks.integer("workers", workers, -1, _MOST_WORKERS) or 1
    with safe_workers() if workers != 1 else nullcontext():
        running = joblib.Parallel(workers, return_as="generator")(jobs)
        done = list(terminal.progress(running, label, len(points) * len(sizes)) if label else running)
    for start in range(0, len(done), len(sizes)):
        yield {name: [cell[name] for cell in done[start : start + len(sizes)]] for name in methods}


def _check_for_offsets(methods: Iterable[Method]) -> None:
    for method in methods:
        if method.detector in DETECTOR_NAMES and method.detector not in WITH_OFFSETS:
            got = f"{method.detector}, which assumes synchronised UEs, for a scenario with offsets"
            raise InvalidInput("detectors", f"got {got}; expected {', '.join(WITH_OFFSETS)} or a yardstick")


def _methods(detectors: Detectors) -> dict[str, Method]:
    """By label. A function that comes without one is labelled with its own name."""
    if isinstance(detectors, str):
        detectors = [detectors]
    if not isinstance(detectors, Mapping):
        detectors = {spec if callable(spec) else curve_name(spec): spec for spec in detectors}
    return {getattr(label, "__name__", label): Method.of(spec) for label, spec in detectors.items()}
