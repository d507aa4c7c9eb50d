"""The next cell's UEs, whose pilots our receiver does not know."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from juicerx_clients.simulator.channels import Multipath, qpsk
from juicerx_clients.simulator.scenario import Scenario


class Foreign(NamedTuple):
    """Unregistered transmitters in one block. Their symbols have the power of a pilot's."""

    rows: np.ndarray  # (rows + D, M), what they add
    channels: np.ndarray  # (senders, M)


@dataclass(frozen=True)
class NeighbouringCell:
    """A fixed population in our own sector, each received at unit gain. Every block draws its senders afresh."""

    channels: Multipath
    pilots: np.ndarray  # (rows, population), of unit norm over `pilot_length` rows
    active: int  # senders per block
    pilot_length: int

    @classmethod
    def dropped(cls, rng: np.random.Generator, scenario: Scenario, rows: int) -> "NeighbouringCell":
        """As large as our own cell, or as its load needs. It sends on all of a block's `rows`."""
        population = max(scenario.ues, scenario.neighbours)
        channels = Multipath.dropped(rng, population, scenario.antennas, scenario.spread_deg)
        return cls(
            channels=replace(channels, gains=np.ones(population)),
            pilots=qpsk(rng, rows, population) * np.sqrt(rows / scenario.pilot_length),
            active=scenario.neighbours,
            pilot_length=scenario.pilot_length,
        )

    def draw(self, rng: np.random.Generator, data: np.ndarray | None = None) -> Foreign:
        """What it adds to one block, if its senders follow their pilots with `data`, (D, senders)."""
        senders = rng.choice(self.pilots.shape[1], self.active, replace=False)
        sent = self.pilots[:, senders] if data is None else np.vstack([self.pilots[:, senders], data])
        channels = self.channels.draw(rng, senders)
        return Foreign(sent @ channels, channels)

    def covariance(self) -> np.ndarray:
        """(M, M): E[w w^H] of one row w of that. A pilot symbol has power 1 / pilot_length."""
        return self.channels.covariances().mean(axis=0) * (self.active / self.pilot_length)
