"""Sweeps over a scenario, with confidence intervals."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from juicerx import InvalidInput
from juicerx.seam.inputs import checks
from juicerx.seam.solver import DETECTOR_NAMES, WITH_OFFSETS, Hyperparameters
from juicerx_clients.evaluation.intervals import summary_with_intervals
from juicerx_clients.evaluation.points import AXES, Point, T, run_cells
from juicerx_clients.evaluation.thresholds import LEVELS, error_rows, thresholds_for
from juicerx_clients.evaluation.trials import Method, curve_name, score_cell, tally_cell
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
    channels: ArrayLike | None = None,
    pilots: ArrayLike | None = None,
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
               a boolean or a confidence for every UE. It may return a pair, with its K x M or N x M estimate second;
               otherwise it is given the joint MMSE estimate. An N x M estimate alone reports its rows that are not
               zero. On an OFDM grid, each UE's estimate is pilot_length x M.
    channels, pilots: your own, as `Simulation` takes them. A sweep over ues or antennas takes the first of them.
    workers:   joblib's n_jobs. It does not affect the result.
    """
    axis, values = checks.choice("axis", axis, AXES), list(values)
    points = Point.of(scenario, hyperparameters, channels, pilots).along(axis, values)
    found = _run(score_cell, points, _methods(detectors), trials, workers, axis if progress else None)
    rows = [
        {"curve": curve, axis: value} | summary_with_intervals(scores)
        for value, by_curve in zip(np.asarray(values).tolist(), found, strict=True)
        for curve, scores in by_curve.items()
    ]
    return Results(axis, rows)


def tradeoff(
    detectors: Detectors,
    *,
    scenario: Scenario | None = None,
    channels: ArrayLike | None = None,
    pilots: ArrayLike | None = None,
    trials: int = 200,
    hyperparameters: Hyperparameters | None = None,
    workers: int = -1,
    progress: bool = False,
) -> Results:
    """Misses against false alarms as `min_confidence` varies. The arguments are those of `sweep`.

    Your own function may also return any real statistic for every UE, higher for the likelier. Its thresholds are
    chosen from the values that it took, and are listed under `min_confidence`.
    """
    point, methods = Point.of(scenario, hyperparameters, channels, pilots), _methods(detectors)
    (by_curve,) = _run(tally_cell, [point], methods, trials, workers, "tradeoff" if progress else None)
    rows = [
        {"curve": curve} | row
        for curve, cells in by_curve.items()
        for row in error_rows(cells, thresholds_for(cells) if callable(methods[curve].detector) else LEVELS)
    ]
    return Results("min_confidence", rows)


def _run(
    run: Callable[..., dict[str, T]],
    points: list[Point],
    methods: dict[str, Method],
    trials: int,
    workers: int,
    label: str | None,
) -> Iterator[dict[str, list[T]]]:
    """For each point, each curve's outcome in each cell."""
    if not methods or not points:
        raise InvalidInput("values" if methods else "detectors", "got none; expected at least one")
    if any(point.scenario.offsets for point in points):
        _check_for_offsets(methods.values())
    for point in points:
        if point.scenario.data_length:
            raise InvalidInput("scenario", "got one with data, which detectors do not use; expected it in packet_sweep")
    return run_cells(points, partial(run, methods=methods), trials, workers, label)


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
