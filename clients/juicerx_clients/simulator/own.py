"""A user's own channels and pilots, in place of those that a scenario would draw."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from juicerx import InvalidInput
from juicerx.seam.inputs import checks
from juicerx_clients.simulator.layouts import arranged
from juicerx_clients.simulator.scenario import Scenario


@dataclass(frozen=True, eq=False)
class Own:
    channels: np.ndarray | None = None  # (N, snapshots, M)
    pilots: np.ndarray | None = None  # (pilot_length, N), of unit norm

    @classmethod
    def of(cls, channels: Any = None, pilots: Any = None) -> "Own":
        """Checked. The pilots are scaled to unit norm, on which the SNR rests."""
        if channels is not None:
            channels = arranged(channels)
        if pilots is not None:
            ues = None if channels is None else len(channels)
            pilots = checks.pilots("pilots", pilots, {"pilot_length": None, "ues": ues})
            pilots /= np.linalg.norm(pilots, axis=0)
        return cls(channels, pilots)

    @property
    def sizes(self) -> dict[str, Any]:
        """The fields of a scenario that they settle."""
        sizes = {}
        if self.channels is not None:
            sizes["ues"], _, sizes["antennas"] = self.channels.shape
        if self.pilots is not None:
            sizes["pilot_length"], sizes["ues"] = self.pilots.shape
        return sizes

    def fitted(self, scenario: Scenario) -> Scenario:
        return replace(scenario, **self.sizes)

    def cut_to(self, scenario: Scenario) -> "Own":
        """Their first UEs and antennas, as many as the scenario has."""
        for name, size in self.sizes.items():
            if (wanted := getattr(scenario, name)) > size:
                raise InvalidInput(name, f"got {wanted}; expected at most the {size} of your own channels or pilots")
        return Own(
            None if self.channels is None else self.channels[: scenario.ues, :, : scenario.antennas],
            None if self.pilots is None else self.pilots[:, : scenario.ues],
        )
