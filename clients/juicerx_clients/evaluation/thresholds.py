"""Misses and false alarms at each threshold on a statistic."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from juicerx_clients.evaluation.intervals import rate_interval

# Confidence levels for misses against false alarms, in steps of 0.5 in log-odds.
LEVELS = 1 / (1 + np.exp(-np.linspace(-10, 14, 49)))
_STEPS = 40  # thresholds for each kind of error: about ten per decade of its rate, in a run of the default size


class Tally(NamedTuple):
    """How often a statistic took each value."""

    values: np.ndarray  # rising
    counts: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Tally":
        return cls(*np.unique(values, return_counts=True))

    def up_to(self, thresholds: np.ndarray) -> np.ndarray:
        return np.append(0, self.counts.cumsum())[np.searchsorted(self.values, thresholds, side="right")]


class Tallies(NamedTuple):
    """Of one detector in one cell."""

    active: Tally
    silent: Tally


def rounded_to_levels(confidence: np.ndarray) -> np.ndarray:
    """Upward, which keeps each on its side of every level, and keeps a long run's tallies small."""
    return np.append(LEVELS, 1)[np.searchsorted(LEVELS, confidence)]


def thresholds_for(cells: Sequence[Tallies]) -> np.ndarray:
    """For a statistic of any scale: those at which each kind of error grows geometrically. Confidences keep LEVELS."""
    active, silent = (
        np.sort(np.concatenate([np.repeat(*tally) for tally in kind])) for kind in zip(*cells, strict=True)
    )
    chosen = [
        worst_first[np.geomspace(1, len(worst_first), _STEPS).round().astype(int) - 1]
        for worst_first in (active, silent[::-1])
        if len(worst_first)
    ]
    found = np.unique(np.concatenate(chosen))
    found = found[np.isfinite(found)]
    return np.union1d(found, LEVELS) if np.all((found >= 0) & (found <= 1)) else found


def error_rows(cells: Sequence[Tallies], thresholds: np.ndarray) -> list[dict[str, Any]]:
    """A UE is reported when its statistic is above the threshold."""
    transmissions = [int(cell.active.counts.sum()) for cell in cells]
    silences = [int(cell.silent.counts.sum()) for cell in cells]
    misses = np.transpose([cell.active.up_to(thresholds) for cell in cells])  # by threshold, and then by cell
    false_alarms = silences - np.transpose([cell.silent.up_to(thresholds) for cell in cells])
    return [
        {
            "min_confidence": threshold,
            "misses": sum(missed),
            "false_alarms": sum(raised),
            "miss_rate": sum(missed) / max(sum(transmissions), 1),
            "false_alarm_rate": sum(raised) / max(sum(silences), 1),
            **rate_interval("miss_rate", missed, transmissions),
            **rate_interval("false_alarm_rate", raised, silences),
        }
        for threshold, missed, raised in zip(thresholds.tolist(), misses.tolist(), false_alarms.tolist(), strict=True)
    ]
