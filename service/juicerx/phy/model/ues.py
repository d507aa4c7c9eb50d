"""A UE as the cell stores it, and the checks on the arrays that users give for UEs."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from juicerx.errors import InvalidInput, TooLarge
from juicerx.phy.model import checks

Source = Literal["white", "gain", "given", "samples", "learned"]

MOST_ANTENNAS = 1024
LONGEST_PILOT = 4096  # PRACH formats 2 and 3 have 3356 rows
MOST_UES = 100_000
LARGEST_UE = 999_999
_MOST_SAMPLES = 10**12


@dataclass(frozen=True)
class Timing:
    """What has been learned of a UE's delay profile and frequency offset, in seconds and Hz."""

    delay: float  # the profile's mean
    delay_spread: float  # rms
    frequency_offset: float
    frequency_spread: float  # rms, from block to block
    samples: int  # transmissions that it rests on
    settled: bool  # they agree, so the UE needs no search


@dataclass(frozen=True)
class Ue:
    pilot: np.ndarray  # (pilot_length,), of any norm
    power: float = 1.0
    covariance: np.ndarray | None = None  # (antennas, antennas), E[h h^H]; None until one is given or learned
    source: Source = "white"
    samples: int | None = None  # behind the covariance; None when it is exact
    gain: float | None = None  # E|h_m|^2, of a UE that has this in place of a covariance
    timing: Timing | None = None

    @property
    def is_silent(self) -> bool:
        """Its channel is stated to be zero, so no block can show it."""
        return self.gain == 0 or (self.covariance is not None and not self.covariance.any())


def with_pilots(pilots: ArrayLike, powers: ArrayLike | None, one_symbol: bool) -> list[Ue]:
    """One UE per column. A flat list is one UE's pilot, or with `one_symbol` a symbol for each of several."""
    flat = checks.numbers("pilots", pilots).ndim == 1
    columns = checks.pilots("pilots", pilots, {"pilot_length": 1 if flat and one_symbol else None, "ues": None})
    length, count = columns.shape
    if length > LONGEST_PILOT or count > MOST_UES:
        expected = f"at most {LONGEST_PILOT} symbols and {MOST_UES} UEs"
        raise TooLarge("pilots", f"got shape {columns.shape}; expected {expected}")
    levels = checks.powers("powers", 1.0 if powers is None else powers, count)
    return [Ue(columns[:, ue], float(levels[ue])) for ue in range(count)]


def one_ue(pilot_length: int, pilot: ArrayLike, power: float) -> Ue:
    checked = checks.pilots("pilot", pilot, {"pilot_length": pilot_length})
    return Ue(checked, checks.number("power", power, 1 / checks.LARGEST, checks.LARGEST))


def with_covariances(ues: list[Ue], covariances: np.ndarray | None, samples: int | None) -> list[Ue]:
    """`covariances` have been checked. They were averaged from `samples` snapshots, or else they are exact."""
    if covariances is None:
        if samples is not None:
            raise InvalidInput("covariance_samples", "got a count of samples; expected it only beside covariances")
        return ues
    count = None if samples is None else checks.integer("covariance_samples", samples, 1, _MOST_SAMPLES)
    source: Source = "given" if count is None else "samples"
    return [
        replace(ue, covariance=covariance, source=source, samples=count, gain=None)
        for ue, covariance in zip(ues, covariances, strict=True)
    ]


def with_gains(field: str, ues: list[Ue], gains: ArrayLike) -> list[Ue]:
    if ues[0].covariance is not None:
        raise InvalidInput(field, "got it beside a covariance; expected one or the other")
    levels = checks.powers(field, gains, len(ues), checks.LARGEST**2, allow_zero=True).tolist()
    return [replace(ue, source="gain", gain=level) for ue, level in zip(ues, levels, strict=True)]


def with_gain(ue: Ue, gain: float | None) -> Ue:
    return ue if gain is None else with_gains("gain", [ue], checks.number("gain", gain, 0))[0]
