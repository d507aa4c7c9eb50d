"""One simulated cell, and its blocks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from juicerx_clients.simulator.channels import Channels, Multipath, Replayed, gaussian
from juicerx_clients.simulator.scenario import Scenario
from juicerx_clients.simulator.traffic import active_ues

NOISE_WATTS = 2.3e-15  # 180 kHz at a 5 dB noise figure


@dataclass(frozen=True)
class Block:
    """`y` is for the receiver. The rest is the truth, for scoring only."""

    y: np.ndarray  # (pilot_length, M)
    active: np.ndarray  # (K,), sorted ids
    channels: np.ndarray  # (K, M), effective


class Simulation:
    """`channels`, of shape (UEs, snapshots, antennas), replaces the multipath model and the scenario's N and M."""

    def __init__(self, scenario: Scenario | None = None, channels: ArrayLike | None = None) -> None:
        scenario = scenario or Scenario()
        rng = np.random.default_rng([scenario.seed, 0])
        self._channels: Channels
        if channels is None:
            self._channels = Multipath.dropped(rng, scenario.ues, scenario.antennas, scenario.spread_deg)
        else:
            self._channels = Replayed(rng, channels)
        self.covariances = self._channels.covariances()
        ues, antennas, _ = self.covariances.shape
        self.scenario = replace(scenario, ues=ues, antennas=antennas)
        self.noise_variance = NOISE_WATTS
        gains = np.trace(self.covariances, axis1=1, axis2=2).real / antennas
        self.powers = NOISE_WATTS * 10 ** (scenario.snr_db / 10) / gains
        symbols = rng.integers(4, size=(scenario.pilot_length, ues))
        self.pilots = np.exp(0.5j * np.pi * (symbols + 0.5)) / np.sqrt(scenario.pilot_length)

    def cell(self) -> dict[str, Any]:
        """What a base station knows, as keyword arguments for `Receiver` or `Client.create_cell`."""
        known = {"pilots": self.pilots, "covariances": self.covariances, "powers": self.powers}
        return known | {"antennas": self.scenario.antennas, "noise_variance": self.noise_variance}

    def block(self, index: int) -> Block:
        """The same seed and index always give the same block."""
        rng, active = np.random.default_rng([self.scenario.seed, 2, index]), active_ues(self.scenario, index)
        channels = self._channels.draw(rng, active) * np.sqrt(self.powers[active, None])
        noise = np.sqrt(self.noise_variance) * gaussian(rng, self.scenario.pilot_length, self.scenario.antennas)
        return Block(self.pilots[:, active] @ channels + noise, active, channels)
