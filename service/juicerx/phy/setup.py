"""From the arrays that users give to a checked cell, for the library and the service alike."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from juicerx.errors import InvalidInput
from juicerx.phy.learning.training import shrunk
from juicerx.phy.model import checks
from juicerx.phy.model.geometry import Geometry
from juicerx.phy.model.noise import Noise
from juicerx.phy.model.rates import UeRates, check_count
from juicerx.phy.model.ues import MOST_ANTENNAS, Ue, one_ue, with_covariances, with_gain, with_gains, with_pilots
from juicerx.phy.model.waveform import Waveform
from juicerx.phy.options import Options


@dataclass(frozen=True, kw_only=True)
class CellInput:
    """Unchecked, and named as in `Receiver`."""

    pilots: ArrayLike
    antennas: int | None = None
    covariances: ArrayLike | None = None
    covariance_samples: int | None = None
    gains: ArrayLike | None = None
    powers: ArrayLike | None = None
    noise_covariance: ArrayLike | None = None
    frequencies: ArrayLike | None = None
    times: ArrayLike | None = None
    sample_rate: float | None = None
    block_length: int | None = None
    min_delay: float | None = None
    max_delay: float | None = None
    max_frequency_offset: float | None = None
    delay_spread: float | None = None
    data_length: int | None = None
    modulation: str | None = None
    payload_bits: int | None = None
    scrambling_id: int | None = None
    data_amplitude: float | None = None
    data_frequencies: ArrayLike | None = None
    data_times: ArrayLike | None = None


@dataclass(frozen=True)
class CellSetup:
    """A new cell."""

    antennas: int
    ues: dict[int, Ue]  # by id, which is the column of its pilot
    noise: Noise
    options: Options
    waveform: Waveform

    @classmethod
    def of(cls, given: CellInput, options: Options) -> "CellSetup":
        antennas = _antennas(given)
        noise = Noise.stated(antennas, options.noise_variance, given.noise_covariance)
        ues = _ues(given, antennas)
        if isinstance(options.activity_rate, UeRates):
            check_count(len(options.activity_rate.ids), len(ues))
        setup = cls(antennas, dict(enumerate(ues)), noise, options, Waveform.checked(given, len(ues[0].pilot)))
        if geometry := setup.geometry:
            geometry.check_size(len(ues))
        options.check_for(geometry)
        return setup

    @property
    def pilot_length(self) -> int:
        return len(self.ues[0].pilot)

    @property
    def geometry(self) -> Geometry | None:
        return Geometry.of(self.waveform, self.pilot_length)


@dataclass(frozen=True)
class UeInput:
    """A UE that joins, not yet checked."""

    pilot: ArrayLike
    power: float = 1.0
    covariance: ArrayLike | None = None
    covariance_samples: int | None = None  # how many channel snapshots it averages; None if it is exact
    gain: float | None = None  # in place of a covariance

    def checked(self, pilot_length: int, antennas: int) -> Ue:
        ue = one_ue(pilot_length, self.pilot, self.power)
        return with_gain(with_covariance(ue, antennas, self.covariance, self.covariance_samples), self.gain)


def with_covariance(ue: Ue, antennas: int, covariance: ArrayLike | None, samples: int | None) -> Ue:
    checked = None if covariance is None else checks.covariances("covariance", covariance, antennas)[None]
    return shrunk(with_covariances([ue], checked, samples))[0]


def _antennas(given: CellInput) -> int:
    antennas = given.antennas
    if antennas is None:
        matrices = given.noise_covariance if given.covariances is None else given.covariances
        if matrices is None:
            raise InvalidInput("antennas", "got neither antennas nor covariances; expected one of them")
        antennas = checks.antennas_of(matrices)
    return checks.integer("antennas", antennas, 1, MOST_ANTENNAS)


def _ues(given: CellInput, antennas: int) -> list[Ue]:
    sizes = {"covariances": antennas**2, "powers": 1, "gains": 1}  # of one UE's
    several = any(
        getattr(given, name) is not None and checks.numbers(name, getattr(given, name)).size > size
        for name, size in sizes.items()
    )
    ues = with_pilots(given.pilots, given.powers, one_symbol=several)
    covariances = None
    if given.covariances is not None:
        matrices = checks.numbers("covariances", given.covariances)
        if matrices.shape in ((antennas, antennas), (1, antennas, antennas)):  # one for all UEs
            matrices = np.broadcast_to(matrices, (len(ues), antennas, antennas))
        covariances = checks.covariances("covariances", matrices, antennas, len(ues))
    ues = shrunk(with_covariances(ues, covariances, given.covariance_samples))
    return ues if given.gains is None else with_gains("gains", ues, given.gains)
