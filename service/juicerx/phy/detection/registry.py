"""The registry. A detector's keyword arguments are its hyperparameters."""

import inspect
from collections.abc import Mapping
from typing import Any

from juicerx.errors import InvalidInput
from juicerx.phy.detection import admm, amp, coordinate, ep, f_adm
from juicerx.phy.detection.result import Detector
from juicerx.phy.model import checks

DETECTORS: dict[str, Detector] = {
    "ep": ep.detect,
    "cov-admm": admm.cov_admm,
    "irw-admm": admm.irw_admm,
    "admm": admm.admm,
    "f-adm": f_adm.detect,
    "sparrow": coordinate.sparrow,
    "covariance-ml": coordinate.covariance_ml,
    "amp": amp.detect,
}

WITH_OFFSETS = "ep", "covariance-ml"  # those that can run in a cell with delays or frequency offsets

MOST_ITERATIONS = 10_000
_USUAL_RANGE = 1e-9, 1e6  # a positive number of moderate size, for any hyperparameter that is not listed below
_RANGES = {
    "damping": (0.01, 1),
    "margin": (1, 10),
    "dual_step": (0.01, 1),
    "beta2": (0, 1e6),
    "tolerance": (0, 1e6),
    "search_steps": (0, 1000),
    "max_iterations": (1, MOST_ITERATIONS),
    "inner_iterations": (1, MOST_ITERATIONS),
}


def hyperparameters_of(detector: str) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(DETECTORS[detector]).parameters
    return {name: parameter for name, parameter in parameters.items() if parameter.kind is parameter.KEYWORD_ONLY}


def check_hyperparameters(settings: Any) -> dict[str, dict[str, float]]:
    """Settings by detector, as in `{"cov-admm": {"rho": 0.5}}`."""
    if not isinstance(settings, Mapping) or not all(isinstance(values, Mapping) for values in settings.values()):
        example = '{"cov-admm": {"rho": 0.5}}'
        raise InvalidInput(
            "hyperparameters", f"got {checks.show(settings)}; expected settings by detector, as in {example}"
        )
    checked: dict[str, dict[str, float]] = {}
    for spelled, values in settings.items():
        detector = checks.choice("hyperparameters", spelled, DETECTORS)
        known = hyperparameters_of(detector)
        checked.setdefault(detector, {})
        for given, value in values.items():
            name = checks.choice(f"hyperparameters.{detector}", given, known)
            check: Any = checks.integer if known[name].annotation is int else checks.number
            checked[detector][name] = check(
                f"hyperparameters.{detector}.{name}", value, *_RANGES.get(name, _USUAL_RANGE)
            )
    return checked
