"""From the arrays that users give to checked UEs."""

from dataclasses import replace

from numpy.typing import ArrayLike

from juicerx.phy import checks
from juicerx.phy.model import Ue


def cell_ues(
    pilots: ArrayLike, antennas: int, covariances: ArrayLike | None, powers: ArrayLike | None
) -> dict[int, Ue]:
    """A whole cell. A UE's id is its column in `pilots`."""
    columns = checks.pilots("pilots", pilots, {"pilot_length": None, "ues": None})
    count = columns.shape[1]
    levels = checks.powers("powers", 1.0 if powers is None else powers, count)
    ues = {ue: Ue(columns[:, ue], float(levels[ue])) for ue in range(count)}
    if covariances is None:
        return ues
    stack = checks.covariances("covariances", covariances, antennas, count)
    return {ue: replace(ues[ue], covariance=stack[ue], source="given") for ue in ues}


def one_ue(pilot_length: int, pilot: ArrayLike, power: float) -> Ue:
    checked = checks.pilots("pilot", pilot, {"pilot_length": pilot_length})
    return Ue(checked, checks.number("power", power, 1 / checks.LARGEST, checks.LARGEST))


def with_covariance(ue: Ue, antennas: int, covariance: ArrayLike) -> Ue:
    return replace(ue, covariance=checks.covariances("covariance", covariance, antennas), source="given", samples=None)
