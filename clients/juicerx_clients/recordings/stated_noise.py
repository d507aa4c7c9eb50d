"""The noise that a recording's flags and variables state."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from juicerx import InvalidInput
from juicerx.seam.inputs import checked_noise_covariance
from juicerx_clients.recordings.roles import Roles
from juicerx_clients.recordings.variables import long_axes, vector


def stated_noise(roles: Roles, antennas: int) -> dict[str, Any]:
    """A flag goes before a covariance, and a covariance that can be used before a variance."""
    if roles.hints.noise_variance is not None:
        return {"noise_variance": roles.hints.noise_variance}
    if roles.hints.noise_variance_name:
        return {"noise_variance": _noise_variance(roles, antennas)}
    try:
        covariance = _noise_covariance(roles, antennas)
    except InvalidInput as error:
        if not (variance := roles.find("noise_variance")):
            raise
        roles.note(f"{error}. {variance.label} is used instead.")
        covariance = None
    if covariance is None:
        return {"noise_variance": _noise_variance(roles, antennas)}
    with suppress(InvalidInput):
        if variance := roles.find("noise_variance"):
            roles.note(f"{variance.label} is left out, because noise_covariance is there too.")
    return {"noise_variance": None, "noise_covariance": covariance}


def _noise_variance(roles: Roles, antennas: int) -> Any:
    variable = roles.find("noise_variance")
    if variable is None or math.prod(variable.shape) == 1:
        return roles.number("noise_variance")
    return vector(variable, antennas, f"one number, or one for each of the {antennas} antennas")


def _noise_covariance(roles: Roles, antennas: int) -> np.ndarray | None:
    if (variable := roles.find("noise_covariance")) is None:
        return None
    if long_axes(variable.shape) != long_axes((antennas, antennas)):
        expected = f"{antennas} x {antennas}, since there are {antennas} antennas"
        raise InvalidInput(variable.label, f"got shape {variable.shape}; expected {expected}")
    return checked_noise_covariance(variable.label, variable.whole().reshape(antennas, antennas), antennas)


def antennas_of_noise(roles: Roles) -> int | None:
    """M, if the noise is a square matrix or has a variance per antenna."""
    for role, axes in ("noise_covariance", 2), ("noise_variance", 1):
        with suppress(InvalidInput):  # `stated_noise` reports it, if it is needed
            sizes = long_axes(variable.shape) if (variable := roles.find(role)) else []
            if sizes and sizes == [sizes[0]] * axes:
                return sizes[0]
    return None
