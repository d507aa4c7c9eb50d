"""The paper's two measures, with misses and false alarms beside them."""

import math
from dataclasses import dataclass, field

import numpy as np

from juicerx_clients.simulator import Block


@dataclass
class Score:
    """A row a block: transmissions, misses, false alarms, squared error, channel energy."""

    rows: list[tuple[int, int, int, float, float]] = field(default_factory=list)

    def add(self, truth: Block, active: np.ndarray, channels: np.ndarray) -> None:
        """A missed UE counts its whole channel as error, and a false alarm its whole estimate."""
        _, sent, found = np.intersect1d(truth.active, active, assume_unique=True, return_indices=True)
        errors = np.array(channels, complex).reshape(len(active), truth.channels.shape[1])
        errors[found] -= truth.channels[sent]
        squared = _energy(errors) + _energy(np.delete(truth.channels, sent, axis=0))
        count = len(truth.active)
        self.rows.append((count, count - len(sent), len(active) - len(sent), squared, _energy(truth.channels)))

    def recoveries(self) -> np.ndarray:
        """|S and S^| / (|S xor S^| + K) for each block; 1 for a silent block answered with silence."""
        sent, misses, alarms = np.array(self.rows).reshape(-1, 5).T[:3]
        whole = misses + alarms + sent
        return np.where(whole > 0, (sent - misses) / np.maximum(whole, 1), 1)

    def summary(self) -> dict[str, float | None]:
        """SRR is the mean recovery. NASE is summed squared error over summed energy; None if nothing was sent."""
        sent, misses, alarms, squared, energy = np.array(self.rows).reshape(-1, 5).T
        return {
            "blocks": len(sent),
            "transmissions": int(sent.sum()),
            "misses": int(misses.sum()),
            "false_alarms": int(alarms.sum()),
            "srr": float(self.recoveries().mean()) if len(sent) else None,
            "nase_db": 10 * math.log10(squared.sum() / energy.sum()) if energy.sum() and squared.sum() else None,
        }


def _energy(array: np.ndarray) -> float:
    return float(np.vdot(array, array).real)
