"""The last blocks of each cell that this process answered, for the live page. It costs a block one append."""

import time
from collections import deque
from typing import Any

_KEPT, _CELLS = 256, 256  # blocks a cell, and cells: those that had a block most recently


class Activity:
    def __init__(self) -> None:
        self._blocks: dict[str, deque[tuple[float, float, int, Any, list[str]]]] = {}

    def add(self, cell_id: str, reply: dict[str, Any], began: float, ended: float) -> None:
        blocks = self._blocks[cell_id] = self._blocks.pop(cell_id) if cell_id in self._blocks else deque(maxlen=_KEPT)
        if len(self._blocks) > _CELLS:
            del self._blocks[next(iter(self._blocks))]
        blocks.append((began, ended, reply["index"], reply["active"], reply["warnings"]))

    def recent(self, cell_id: str) -> list[dict[str, Any]]:
        now = time.perf_counter()
        return [
            {
                "index": index,
                "active": active,
                "warnings": warnings,
                "latency_ms": 1e3 * (ended - began),
                "age_seconds": now - ended,
            }
            for began, ended, index, active, warnings in self._blocks.get(cell_id, ())
        ]
