"""Each UE's delay and frequency offset, and the taps that its delay spread gives it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial.laguerre import laggauss

from juicerx_clients.simulator.scenario import Scenario
from juicerx_clients.simulator.streams import Stream

_TAPS = 12  # which match the first 23 moments of an exponential profile


class Offsets(NamedTuple):
    delays: np.ndarray  # (N,), seconds: the mean of each UE's delay profile
    frequency_offsets: np.ndarray  # (N,), Hz


def offsets_in(scenario: Scenario, window: int) -> Offsets:
    """Uniform over the cell's ranges. The UEs take turns to jump, and a jump draws both afresh."""
    ues = scenario.ues
    laps, ahead = divmod(window * round(scenario.timing_jumps * ues), ues)
    shares = Stream.OFFSETS.rng(scenario.seed, laps).random((ues, 2))
    if ahead:
        shares[:ahead] = Stream.OFFSETS.rng(scenario.seed, laps + 1).random((ahead, 2))
    delays = scenario.min_delay + (scenario.max_delay - scenario.min_delay) * shares[:, 0]
    return Offsets(delays, scenario.max_frequency_offset * (2 * shares[:, 1] - 1))


@dataclass(frozen=True)
class DelayProfile:
    """Exponential, as taps at the Gauss-Laguerre nodes. Each tap fades on its own, with the UE's covariance."""

    delays: np.ndarray  # (taps,), seconds from the profile's mean
    powers: np.ndarray  # (taps,), which add up to 1

    @classmethod
    def of(cls, delay_spread: float) -> "DelayProfile":
        nodes, powers = laggauss(_TAPS if delay_spread else 1)
        return cls(delay_spread * (nodes - 1), powers)

    def taps(self, channels: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """(K, taps, M), given that they add up to `channels` (K, M). `draws` are further channels, one for each tap.

        So a UE's channel at frequency 0 is the same at every delay spread.
        """
        free = np.sqrt(self.powers)[:, None] * draws
        return free + self.powers[:, None] * (channels - free.sum(axis=1))[:, None]
