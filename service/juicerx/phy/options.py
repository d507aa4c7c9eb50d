"""A cell's options, checked in one place for the library and the service alike."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from juicerx.errors import InvalidInput
from juicerx.phy.detection.registry import DETECTORS, WITH_OFFSETS, check_hyperparameters
from juicerx.phy.estimation.channels import ESTIMATORS
from juicerx.phy.model import checks
from juicerx.phy.model.cell import Model
from juicerx.phy.model.code import Code, checked_code
from juicerx.phy.model.geometry import Geometry
from juicerx.phy.model.noise import Noise, Variance, checked_variance
from juicerx.phy.model.prior import Rates
from juicerx.phy.model.rates import UeRates, checked_rates

LONGEST_WINDOW = 10**9
LARGEST_INDEX = 2**53 - 1  # the last integer that JSON and MATLAB carry exactly
_DEADLINES_MS = (1e-6, 1e9)  # from one that no block meets to one that every block does
_WISHES = "responses", "scores", "llrs"
_OF_ONE_BLOCK = *_WISHES, "code"
PER_BLOCK = "noise_variance", "activity_rate", "detector", "estimator", *_OF_ONE_BLOCK  # what a block may bring


@dataclass(frozen=True)
class Options:
    noise_variance: Variance | None = None
    activity_rate: Rates = None
    min_confidence: float = 0.5
    window: int = 1000
    learn: bool = True
    detector: str = "ep"
    estimator: str = "mmse"
    hyperparameters: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    deadline_ms: float | None = None  # for callers with a clock; the pipeline sees only a `TimeLimit`
    # For one block only.
    responses: bool = False
    scores: bool = False
    llrs: bool = False
    code: Code | None = None  # in place of the cell's

    def __post_init__(self) -> None:
        plain = vars(self)
        for name in "learn", *_WISHES:
            plain[name] = checks.flag(name, plain[name])
        plain["detector"] = checks.choice("detector", self.detector, DETECTORS)
        plain["estimator"] = checks.choice("estimator", self.estimator, ESTIMATORS)
        plain["min_confidence"] = checks.number("min_confidence", self.min_confidence, 1e-4, 1 - 1e-9)
        plain["window"] = checks.integer("window", self.window, 1, LONGEST_WINDOW)
        plain["hyperparameters"] = check_hyperparameters(self.hyperparameters)
        if self.noise_variance is not None:
            plain["noise_variance"] = checked_variance(self.noise_variance)
        if self.activity_rate is not None:
            plain["activity_rate"] = checked_rates(self.activity_rate)
        if self.code is not None:
            checked_code(self.code)
        if self.deadline_ms is not None:
            plain["deadline_ms"] = checks.number("deadline_ms", self.deadline_ms, *_DEADLINES_MS)

    @property
    def noise_level(self) -> float | None:
        """The noise variance that a block is solved with; None to estimate it. Follows `under`."""
        assert not isinstance(self.noise_variance, list)
        return self.noise_variance

    def under(self, noise: Noise) -> "Options":
        """These options for blocks. A learned noise has taken the place of a stated variance."""
        return replace(self, noise_variance=noise.variance if noise.source == "given" else None)

    def overridden(self, own: Mapping[str, Any], ids: ArrayLike) -> "Options":
        """With those of `PER_BLOCK` that a block brings to the cell of these `ids`. None is as good as absent."""
        given = {name: own[name] for name in PER_BLOCK if own.get(name) is not None}
        if "noise_variance" in given:
            given["noise_variance"] = checks.number("noise_variance", given["noise_variance"])
        return self._with(given, ids) if given else self

    def updated(self, changes: Mapping[str, Any], ids: ArrayLike) -> "Options":
        known = self.of_the_cell()
        for name in changes.keys() - known.keys():
            raise InvalidInput(name, f"got an option that cannot be changed; expected only {', '.join(known)}")
        return self._with(changes, ids)

    def _with(self, changes: Mapping[str, Any], ids: ArrayLike) -> "Options":
        rates = checked_rates(changes.get("activity_rate", self.activity_rate), ids)
        return replace(self, **{**changes, "activity_rate": rates})

    def without_ue(self, ue: int) -> "Options":
        """A UE that leaves takes its rate with it, so that the next one of its id does not inherit that."""
        rates = self.activity_rate
        return replace(self, activity_rate=rates.without(ue)) if isinstance(rates, UeRates) else self

    def of_the_cell(self) -> dict[str, Any]:
        """As they are stored."""
        found = {name: value for name, value in asdict(self).items() if name not in _OF_ONE_BLOCK}
        rates = self.activity_rate
        return found | {"activity_rate": rates.stored()} if isinstance(rates, UeRates) else found

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> "Options":
        """From what `of_the_cell` gave."""
        found = {name: value for name, value in stored.items() if name not in _OF_ONE_BLOCK}
        if isinstance(found.get("activity_rate"), dict):
            found["activity_rate"] = UeRates.restored(found["activity_rate"])
        return cls(**found)

    def shown(self, ids: ArrayLike) -> dict[str, Any]:
        """As a user would state them for the cell of these `ids`."""
        found, rates = self.of_the_cell(), self.activity_rate
        return found | {"activity_rate": rates.of(ids).tolist()} if isinstance(rates, UeRates) else found

    def check_for(self, geometry: Geometry | None) -> None:
        """A detector that knows nothing of offsets would answer as if there were none."""
        if geometry is None:
            return
        if self.detector not in WITH_OFFSETS:
            got = f"{self.detector}, which assumes synchronised UEs, for a cell with offsets"
            raise InvalidInput("detector", f"got {got}; expected {' or '.join(WITH_OFFSETS)}")
        if self.responses and geometry.sampled:
            raise InvalidInput("responses", "got true for a cell with a sample_rate; expected an OFDM grid")

    def check_with(self, model: Model, data: np.ndarray | None) -> None:
        """For one block, whose `data` have been checked."""
        if data is None and (self.llrs or self.code):
            raise InvalidInput("llrs" if self.llrs else "code", "got it for a block without data; expected data too")
        if self.code and model.frame:
            self.code.checked(model.frame.waveform.coded_bits)
