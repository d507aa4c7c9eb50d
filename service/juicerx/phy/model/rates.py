"""A stated `activity_rate`: its checks, and how one number per UE stays with that UE while others join and leave."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from juicerx.errors import InvalidInput
from juicerx.phy.model import checks

LEAST_RATE, MOST_RATE = 1e-9, 0.999  # short of 0 and 1, so that the odds are finite and a block can overrule them

_FIELD = "activity_rate"


@dataclass(frozen=True, eq=False)
class UeRates:
    """Checked and never changed. It is hashed by identity, so a block finds its prior at no cost per UE."""

    ids: np.ndarray  # rising
    rates: np.ndarray  # of those ids
    mean: float  # of the rates as they were stated, for every other id

    def of(self, ids: ArrayLike) -> np.ndarray:
        places = np.searchsorted(self.ids, ids)
        is_stated = np.append(self.ids, -1)[places] == ids
        return np.where(is_stated, np.append(self.rates, 0)[places], self.mean)

    def without(self, ue: int) -> "UeRates":
        kept = self.ids != ue
        return UeRates(self.ids[kept], self.rates[kept], self.mean)

    def stored(self) -> dict[str, Any]:
        return {"ids": self.ids.tolist(), "rates": self.rates.tolist(), "mean": self.mean}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "UeRates":
        """A saved file may come from anywhere, so this checks it."""
        ids, rates = np.array(stored["ids"], np.int64), np.array(stored["rates"], float)
        if ids.ndim != 1 or ids.shape != rates.shape or np.any(np.diff(ids, prepend=-1) <= 0):
            raise InvalidInput(_FIELD, f"got the ids {checks.show(stored['ids'])}; expected rising ones, one per rate")
        return cls(ids, _probabilities(rates, ids), checks.number(_FIELD, stored["mean"], 0, 1))


def checked_rates(value: Any, ids: ArrayLike | None = None) -> float | UeRates | None:
    """One number, or a row or a column with one for each of `ids`. Without those, the ids count from 0."""
    if value is None or isinstance(value, UeRates):
        return value
    if np.isscalar(value):
        return checks.number(_FIELD, value, LEAST_RATE, MOST_RATE)
    given = checks.numbers(_FIELD, value)
    if given.size == 1:
        return checks.number(_FIELD, given, LEAST_RATE, MOST_RATE)
    if given.size != max(given.shape):
        raise InvalidInput(_FIELD, f"got shape {given.shape}; expected one number, or a row or a column of them")
    own = np.arange(given.size) if ids is None else np.asarray(ids, np.int64)
    check_count(given.size, len(own))
    if not given.size:
        raise InvalidInput(_FIELD, "got no numbers; expected at least one")
    rates = _probabilities(given.ravel(), own)
    return UeRates(own, rates, float(rates.mean()))


def check_count(rates: int, ues: int) -> None:
    if rates != ues:
        expected = f"one number, or one for each of the {ues} UEs in order of id"
        raise InvalidInput(_FIELD, f"got {rates} numbers; expected {expected}")


def _probabilities(given: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """A copy, since it is kept and the caller may change the array."""
    is_good = (given.real >= 0) & (given.real <= 1) & (given.imag == 0)
    if not is_good.all():
        first = is_good.argmin()
        raise InvalidInput(_FIELD, f"got {given[first]} for UE {ids[first]}; expected a probability from 0 to 1")
    return given.real.astype(float)
