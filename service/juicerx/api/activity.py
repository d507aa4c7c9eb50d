"""The last blocks and windows of each cell, as far as this process answered them, for the live page."""

import time
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from juicerx.api.history import History
from juicerx.cells.reply import Reply

_BLOCKS_PER_CELL = 256  # a few pixels each across the page's raster
_MOST_CELLS = 256  # bounds the memory; the cell that has been silent for longest is forgotten


class RecentBlock(NamedTuple):
    block_index: int
    active: np.ndarray
    delivered: np.ndarray | None
    warnings: list[str]
    latency_seconds: float
    answered_at: float  # by `time.perf_counter`


class _Recent(NamedTuple):
    blocks: deque[RecentBlock]
    history: History


class Activity:
    def __init__(self) -> None:
        self._cells: dict[str, _Recent] = {}  # by cell id, with the most recently used cell last

    def add(self, cell_id: str, reply: Reply, latency_seconds: float, answered_at: float) -> None:
        reception = reply.reception
        recent = self._cells.pop(cell_id, None) or _Recent(deque(maxlen=_BLOCKS_PER_CELL), History())
        recent.history.add(reply)
        recent.blocks.append(
            RecentBlock(
                reply.index, reception.active, reception.delivered, reception.warnings, latency_seconds, answered_at
            )
        )
        self._cells[cell_id] = recent
        if len(self._cells) > _MOST_CELLS:
            del self._cells[next(iter(self._cells))]

    def windows(self, cell_id: str) -> list[dict[str, Any]]:
        return self._cells[cell_id].history.windows() if cell_id in self._cells else []

    def recent(self, cell_id: str) -> list[dict[str, Any]]:
        """Oldest first, each as `schemas.RecentBlock` describes it."""
        now = time.perf_counter()
        return [
            {
                "index": block.block_index,
                "active": block.active,
                "delivered": block.delivered,
                "warnings": block.warnings,
                "latency_ms": 1e3 * block.latency_seconds,
                "age_seconds": now - block.answered_at,
            }
            for block in (self._cells[cell_id].blocks if cell_id in self._cells else ())
        ]
