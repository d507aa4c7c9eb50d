"""One simulated cell, and its blocks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from juicerx.errors import InvalidInput
from juicerx_clients.simulator.channels import Channels, Multipath, Replayed, array_response, gaussian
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
        elif scenario.moving:
            raise InvalidInput("moving", "got moving UEs with replayed channels; expected one or the other")
        else:
            self._channels = Replayed(rng, channels)
        self.covariances = self._channels.covariances()
        ues, antennas, _ = self.covariances.shape
        self.scenario = replace(scenario, ues=ues, antennas=antennas)
        self.noise_variance = NOISE_WATTS
        gains = np.trace(self.covariances, axis1=1, axis2=2).real / antennas
        self.powers = NOISE_WATTS * 10 ** (scenario.snr_db / 10) / gains
        self.pilots = _qpsk(rng, scenario.pilot_length, ues)
        self._errors = 10 ** (scenario.power_error_db * rng.standard_normal(ues) / 10)
        self._turns = (
            np.deg2rad(scenario.turn_deg) * rng.choice([-1, 1], ues) * (rng.permutation(ues) < scenario.moving * ues)
        )
        self._tones = rng.random(scenario.tones), rng.uniform(0, np.pi, (scenario.tones, 1))  # frequencies and angles

    def cell(self) -> dict[str, Any]:
        """What a base station knows at the start, as keyword arguments for `Receiver` or `Client.create_cell`."""
        known: dict[str, Any] = {"pilots": self.pilots, "covariances": self.covariances, "powers": self.powers}
        if isinstance(self._channels, Replayed):
            known["covariance_samples"] = self._channels.samples
        return known | {
            "antennas": self.scenario.antennas,
            "noise_variance": self.noise_variance,
            "window": self.scenario.window,
        }

    def true_covariances(self, window: int = 0) -> np.ndarray:
        """Of the effective channels in that window. Truth, for oracles only."""
        return self._channels_in(window).covariances() * (self.powers * self._errors)[:, None, None]

    def block(self, index: int) -> Block:
        """The same seed and index always give the same block."""
        scenario = self.scenario
        rng, active = np.random.default_rng([scenario.seed, 2, index]), active_ues(scenario, index)
        channels = (
            self._channels_in(index // scenario.window).draw(rng, active)
            * np.sqrt(self.powers * self._errors)[active, None]
        )
        y = self.pilots[:, active] @ channels + np.sqrt(self.noise_variance) * gaussian(
            rng, scenario.pilot_length, scenario.antennas
        )
        return Block(y + self._interference(rng) if scenario.interferers or scenario.tones else y, active, channels)

    def _channels_in(self, window: int) -> Channels:
        if not isinstance(self._channels, Multipath):
            return self._channels
        return replace(self._channels, angles_rad=self._channels.angles_rad + window * self._turns)

    def _interference(self, rng: np.random.Generator) -> np.ndarray:
        """Neighbours' UEs arrive from within our own sector, where they are hardest to tell from ours."""
        scenario, (frequencies, angles) = self.scenario, self._tones
        neighbours = Multipath.dropped(rng, scenario.interferers, scenario.antennas, scenario.spread_deg)
        channels = neighbours.draw(rng, np.arange(scenario.interferers)) / np.sqrt(neighbours.gains[:, None])
        phases = np.outer(np.arange(scenario.pilot_length), frequencies) + rng.random(scenario.tones)
        tones = (
            np.exp(2j * np.pi * phases)
            @ array_response(angles, np.ones(1), scenario.antennas)
            / np.sqrt(scenario.pilot_length)
        )
        level = np.sqrt(self.noise_variance * 10 ** ((scenario.snr_db + scenario.interference_db) / 10))
        return level * (_qpsk(rng, scenario.pilot_length, scenario.interferers) @ channels + tones)


def _qpsk(rng: np.random.Generator, length: int, count: int) -> np.ndarray:
    return np.exp(0.5j * np.pi * (rng.integers(4, size=(length, count)) + 0.5)) / np.sqrt(length)
