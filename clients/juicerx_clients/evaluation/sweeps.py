"""Sweeps over a scenario, with confidence intervals."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from juicerx import InvalidInput
from juicerx.seam.inputs import checks
from juicerx.seam.solver import DETECTOR_NAMES, WITH_OFFSETS, Hyperparameters, check_hyperparameters
from juicerx_clients.evaluation.intervals import rate_interval, summary_with_intervals
from juicerx_clients.evaluation.points import AXES, Point, run_cells
from juicerx_clients.evaluation.trials import LEVELS, Method, Outcome, curve_name, run_cell
from juicerx_clients.evaluation.user_detectors import UserDetector
from juicerx_clients.simulator import Scenario
from juicerx_clients.tables import write_csv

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
    axis, values = checks.choice("axis", axis, AXES), list(values)
    points = Point(scenario or Scenario(), check_hyperparameters(hyperparameters or {})).along(axis, values)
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
    point = Point(scenario, check_hyperparameters(hyperparameters or {}))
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
    points: list[Point], detectors: Detectors, trials: int, workers: int, label: str | None
) -> Iterator[dict[str, list[Outcome]]]:
    """For each point, each curve's outcome in each cell."""
    methods = _methods(detectors)
    if not methods or not points:
        raise InvalidInput("values" if methods else "detectors", "got none; expected at least one")
    if any(point.scenario.offsets for point in points):
        _check_for_offsets(methods.values())
    for point in points:
        if point.scenario.data_length:
            raise InvalidInput("scenario", "got one with data, which detectors do not use; expected it in packet_sweep")
    return run_cells(points, partial(run_cell, methods=methods), trials, workers, label)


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
