"""All the cells that one process serves."""

import time
from collections import defaultdict
from contextlib import suppress
from typing import Any

import numpy as np

from juicerx.cells.database import Database
from juicerx.cells.snapshots import Snapshot, Snapshots
from juicerx.cells.store import Store
from juicerx.errors import NotFound
from juicerx.phy import pipeline
from juicerx.phy.options import Options


class Station:
    def __init__(self, location: str) -> None:
        self._database = Database(location)
        self.store, self.snapshots = Store(self._database), Snapshots(self._database)
        self._next_index: dict[str, int] = defaultdict(int)

    def start(self) -> None:
        for name in self.snapshots.stale():
            with suppress(NotFound):
                self.snapshots.refresh(name)

    def stop(self) -> None:
        self._database.close()

    def receive(self, snapshot: Snapshot, options: Options, y: np.ndarray, index: int | None) -> dict[str, Any]:
        """The reply to one checked block. It waits on no write."""
        index = self._next_index[snapshot.cell_id] if index is None else index
        self._next_index[snapshot.cell_id] = index + 1
        began = time.perf_counter()
        reception = pipeline.receive(snapshot.model, options, y)
        solve_ms = 1e3 * (time.perf_counter() - began)
        position = {"index": index, "window_index": index // options.window, "state_version": snapshot.version}
        return position | vars(reception) | {"solve_ms": solve_ms}
