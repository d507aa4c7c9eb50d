"""Where channels come from: the paper's multipath model, or snapshots made elsewhere."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from juicerx import InvalidInput

PATHS = 200  # per channel: enough that their sum is close to Gaussian
_SECTOR_RAD = (np.pi / 3, 2 * np.pi / 3)
_NEAREST_KM = 0.035
_FURTHEST_KM = 0.25
# 3GPP's macro-cell path loss.
_LOSS_AT_1_KM_DB = 128.1
_LOSS_PER_DECADE_DB = 37.6
_GRID_DEVIATIONS = 7  # either side of the mean angle; the density beyond is below 1e-10 of its peak
_LEAST_GRID_POINTS = 64  # to resolve the density itself


class Channels(Protocol):
    def covariances(self) -> np.ndarray:
        """(N, M, M): what a receiver may be told."""

    def draw(self, rng: np.random.Generator, ues: np.ndarray) -> np.ndarray:
        """(K, M): the channels of these UEs in one block."""


def gaussian(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Circularly symmetric, with unit variance."""
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] * np.sqrt(0.5)


def qpsk(rng: np.random.Generator, length: int, count: int) -> np.ndarray:
    """Random pilots of unit norm, one per column."""
    return np.exp(0.5j * np.pi * (rng.integers(4, size=(length, count)) + 0.5)) / np.sqrt(length)


def array_response(angles: np.ndarray, weights: np.ndarray, antennas: int) -> np.ndarray:
    """sum_p weights[p] exp(-j pi m cos(angles[p])) over the last axis: a half-wavelength linear array."""
    turn = np.exp(-1j * np.pi * np.cos(angles))
    terms = np.broadcast_to(weights, angles.shape).astype(complex)
    response = np.empty((*angles.shape[:-1], antennas), complex)
    for m in range(antennas):
        response[..., m] = terms.sum(axis=-1)
        terms *= turn
    return response


@dataclass(frozen=True)
class Multipath:
    """The paper's equation 1, with path angles Gaussian about each UE's mean and independent Gaussian path gains."""

    angles_rad: np.ndarray  # (N,)
    gains: np.ndarray  # (N,), mean |h_m|^2
    spread_rad: float
    antennas: int

    @classmethod
    def dropped(cls, rng: np.random.Generator, ues: int, antennas: int, spread_deg: float) -> "Multipath":
        """UEs uniform over the sector from 60 to 120 degrees and 35 to 250 m, with 3GPP's macro-cell path loss."""
        angles = rng.uniform(*_SECTOR_RAD, ues)
        distances_km = np.sqrt(rng.uniform(_NEAREST_KM**2, _FURTHEST_KM**2, ues))
        losses_db = _LOSS_AT_1_KM_DB + _LOSS_PER_DECADE_DB * np.log10(distances_km)
        return cls(
            angles_rad=angles, gains=10 ** (-losses_db / 10), spread_rad=np.deg2rad(spread_deg), antennas=antennas
        )

    def covariances(self) -> np.ndarray:
        # The grid must resolve the fastest phase, pi M spread per standard deviation, or it aliases.
        points = _LEAST_GRID_POINTS + int(2 * _GRID_DEVIATIONS * self.antennas * self.spread_rad)
        grid = np.linspace(-_GRID_DEVIATIONS, _GRID_DEVIATIONS, points)
        density = np.exp(-(grid**2) / 2)
        first = array_response(
            self.angles_rad[:, None] + self.spread_rad * grid, density / density.sum(), self.antennas
        )
        lags = np.subtract.outer(np.arange(self.antennas), np.arange(self.antennas))
        by_lag = np.concatenate([first, first[:, :0:-1].conj()], axis=1) * self.gains[:, None]
        return np.ascontiguousarray(by_lag[:, lags])

    def draw(self, rng: np.random.Generator, ues: np.ndarray) -> np.ndarray:
        angles = self.angles_rad[ues, None] + self.spread_rad * rng.standard_normal((len(ues), PATHS))
        path_gains = gaussian(rng, len(ues), PATHS) * np.sqrt(self.gains[ues, None] / PATHS)
        return array_response(angles, path_gains, self.antennas)


class Replayed:
    """Half of each UE's snapshots make its sample covariance. Traffic uses the other half, at random phases."""

    def __init__(self, rng: np.random.Generator, snapshots: np.ndarray) -> None:
        if snapshots.shape[1] < 2:
            raise InvalidInput(
                "channels", "got one snapshot per UE; expected two or more, for covariances and for traffic"
            )
        self._training, self._traffic = np.array_split(snapshots[:, rng.permutation(snapshots.shape[1])], 2, axis=1)
        if (empty := np.flatnonzero(~self._training.any(axis=(1, 2)))).size:
            raise InvalidInput("channels", f"got only zeros for UE {empty[0]}; expected a channel")
        self.samples = self._training.shape[1]

    def covariances(self) -> np.ndarray:
        return self._training.transpose(0, 2, 1) @ self._training.conj() / self.samples

    def draw(self, rng: np.random.Generator, ues: np.ndarray) -> np.ndarray:
        chosen = self._traffic[ues, rng.integers(self._traffic.shape[1], size=len(ues))]
        return chosen * np.exp(2j * np.pi * rng.random((len(ues), 1)))
