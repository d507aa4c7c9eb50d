"""The last blocks of each cell that this process answered, for the live page. It costs one append per block."""

import time
from collections import deque
from typing import Any, NamedTuple

import numpy as np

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


class Activity:
    def __init__(self) -> None:
        self._blocks: dict[str, deque[RecentBlock]] = {}  # by cell id, with the most recently used cell last

    def add(self, cell_id: str, reply: Reply, latency_seconds: float, answered_at: float) -> None:
        reception = reply.reception
        blocks = self._blocks.pop(cell_id, None) or deque(maxlen=_BLOCKS_PER_CELL)
        blocks.append(
            RecentBlock(
                reply.index, reception.active, reception.delivered, reception.warnings, latency_seconds, answered_at
            )
        )
        self._blocks[cell_id] = blocks
        if len(self._blocks) > _MOST_CELLS:
            del self._blocks[next(iter(self._blocks))]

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
            for block in self._blocks.get(cell_id, ())
        ]
