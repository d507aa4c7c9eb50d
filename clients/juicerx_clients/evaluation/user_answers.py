"""Read what a user's own detector returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from juicerx import InvalidInput
from juicerx.seam.inputs import checks

_FORMS = "the active UEs' ids, one number or boolean for each of the {ues} UEs, or an estimate with {ues} rows"


@dataclass(frozen=True)
class UserAnswer:
    """Who was active, an estimate, or the pair of both. `label` names the detector in errors."""

    label: str
    activity: np.ndarray  # ids, or one number per UE, or an estimate that came alone
    given_estimate: Any
    ues: int

    @classmethod
    def of(cls, label: str, result: Any, ues: int) -> "UserAnswer":
        if isinstance(result, tuple) and len(result) == 1:  # as np.nonzero gives it
            (result,) = result
        is_pair = isinstance(result, tuple) and len(result) == 2 and not np.isscalar(result[1])
        first, estimate = result if is_pair else (result, None)
        activity = _numbers(label, first)
        if activity.ndim > 1 and activity.size in (0, max(activity.shape)) and activity.dtype.kind != "c":
            activity = activity.ravel()
        if activity.ndim > 1 and not is_pair:
            if len(activity) != ues:
                expected = f"{ues} rows, one for each UE, or the pair (ids, estimate) to say whose rows these are"
                raise InvalidInput(label, f"got an estimate of shape {activity.shape}; expected {expected}")
            estimate = activity
        elif activity.ndim > 1 or activity.dtype.kind == "c":
            raise InvalidInput(label, f"got {checks.show(first)} from the detector; expected {_FORMS.format(ues=ues)}")
        if np.isnan(activity).any():
            raise InvalidInput(label, "got NaN from the detector; expected numbers")
        return cls(label, activity, estimate, ues)

    def statistic(self) -> np.ndarray:
        """(N,), higher for UEs that are likelier to be active. That of an estimate is each row's energy."""
        if self.activity.ndim > 1:
            return np.linalg.norm(self.activity.reshape(self.ues, -1).astype(complex), axis=1) ** 2
        if self._has_one_per_ue:
            return self.activity.astype(float)
        return np.isin(range(self.ues), self._ids()).astype(float)

    def confidence(self) -> np.ndarray:
        """(N,), from 0 to 1. An estimate that came alone reports the UEs whose rows are not zero."""
        statistic = self.statistic()
        if self.activity.ndim > 1:
            return (statistic > 0).astype(float)
        if np.all((statistic >= 0) & (statistic <= 1)):
            return statistic
        if np.array_equal(np.sort(statistic), range(self.ues)):  # every UE's id
            return np.ones(self.ues)
        got = f"numbers from {statistic.min():.3g} to {statistic.max():.3g}, which decide nothing without a threshold"
        raise InvalidInput(self.label, f"got {got}; expected confidences from 0 to 1, or this statistic in tradeoff")

    def estimate(self, axes: checks.Axes) -> np.ndarray | None:
        """With a row of these `axes` for every UE. K rows follow the order of the ids that were returned."""
        if self.given_estimate is None:
            return None
        rows = _numbers(self.label, self.given_estimate)
        is_named = self.activity.ndim == 1 and not self._has_one_per_ue
        reported = self._ids() if is_named else np.flatnonzero(self.confidence() > 0.5)
        if len(rows) == self.ues or len(rows) != len(reported):
            count = f"ues (or the {len(reported)} reported)"
            return checks.array(self.label, rows, {count: self.ues, **axes})
        full = np.zeros((self.ues, *(size or 0 for size in axes.values())), complex)
        if len(reported):
            full[reported] = checks.array(self.label, rows, {"reported": len(reported), **axes})
        return full

    @property
    def _has_one_per_ue(self) -> bool:
        return self.activity.shape == (self.ues,)

    def _ids(self) -> np.ndarray:
        if not np.isin(self.activity, range(self.ues)).all() or len(np.unique(self.activity)) < len(self.activity):
            expected = f"{_FORMS.format(ues=self.ues)}. Ids are distinct, and count from 0"
            got = checks.show(self.activity.tolist())
            raise InvalidInput(self.label, f"got {got} from the detector; expected {expected}")
        return self.activity.astype(int)


def _numbers(label: str, value: Any) -> np.ndarray:
    """Booleans count as 0 and 1."""
    if isinstance(value, set | frozenset):
        value = sorted(value)
    if isinstance(value, list | tuple) and all(isinstance(entry, bool | np.bool_) for entry in value):
        value = np.array(value, bool)
    is_boolean = "bool" in str(getattr(value, "dtype", ""))  # in NumPy, PyTorch, JAX and TensorFlow alike
    return np.asarray(value, float) if is_boolean else checks.numbers(label, value)
