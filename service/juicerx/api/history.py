"""What one cell's replies add up to in each of its last windows, for the live page."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from juicerx.cells.reply import Reply

_WINDOWS = 64  # a few pixels each across one of the page's charts


@dataclass(slots=True)
class _Totals:
    blocks: int = 0
    warned_blocks: int = 0
    packets: int = 0
    delivered: int = 0
    stated_error: float = 0.0  # squared, and summed over UEs and antennas
    energy: float = 0.0  # of the estimates

    @property
    def stated_nmse_db(self) -> float | None:
        ratio = self.stated_error / self.energy if self.energy else 0.0
        return 10 * math.log10(ratio) if 0 < ratio < math.inf else None


class History:
    def __init__(self) -> None:
        self._windows: dict[int, _Totals] = {}  # by window index, in the order of their first blocks

    def add(self, reply: Reply) -> None:
        if (totals := self._windows.get(reply.window_index)) is None:
            totals = self._windows[reply.window_index] = _Totals()
            if len(self._windows) > _WINDOWS:
                del self._windows[next(iter(self._windows))]
        reception, channels = reply.reception, reply.reception.channels
        totals.blocks += 1
        totals.warned_blocks += bool(reception.warnings)
        totals.stated_error += sum(reception.error_variance.tolist()) * channels.shape[1]
        totals.energy += float(np.vdot(channels, channels).real)
        if reception.delivered is not None:
            totals.packets += len(reception.delivered)
            totals.delivered += sum(reception.delivered.tolist())

    def windows(self) -> list[dict[str, Any]]:
        """Oldest first, each as `schemas.RecentWindow` describes it."""
        return [
            {
                "index": index,
                "blocks": totals.blocks,
                "warned_blocks": totals.warned_blocks,
                "packets": totals.packets,
                "delivered": totals.delivered,
                "stated_nmse_db": totals.stated_nmse_db,
            }
            for index, totals in self._windows.items()
        ]
