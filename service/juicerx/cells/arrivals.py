"""The blocks of one cell that this process has answered and not yet stored."""

import threading
from collections import deque
from typing import NamedTuple

from juicerx.cells.journal import SharedCount
from juicerx.cells.rows import COMPLEX_BYTES
from juicerx.cells.snapshots import Snapshot
from juicerx.cells.window import REMEMBERED, Arrival, advanced
from juicerx.phy.checking.watch import Watch
from juicerx.phy.learning.noise import Sampler
from juicerx.phy.learning.snapshots import Observation

_MOST_BYTES = 32 << 20  # bounds a cell's memory while the store is down; the oldest blocks then make room
_FEWEST_BLOCKS = 8  # are kept however large a block is, so that such a cell still learns
_STORE_AT_FILL = 0.25  # of the capacity, which leaves the rest for blocks that come during the write
_RETRY_BLOCKS = 1024  # a retry is recognised for at least this long: a second at full rate, a client's usual pause


class Numbered(NamedTuple):
    """What became of a block that was added."""

    block_index: int  # the sender's, or else the service's own count
    store_now: bool  # a window has ended, or room is getting short
    repeated: bool  # this process has lately answered the same block


class ArrivalBuffer:
    """Numbers a cell's blocks, and holds them until they are stored. `sampler` and `watch` keep a few to learn from."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.name = snapshot.name
        self.cell_id = snapshot.cell_id
        self.sampler = Sampler()
        self.watch = Watch()
        block_bytes = COMPLEX_BYTES * snapshot.model.pilot_length * snapshot.model.antennas
        self._capacity = min(max(_MOST_BYTES // block_bytes, _FEWEST_BLOCKS), REMEMBERED)
        self._store_at = int(_STORE_AT_FILL * self._capacity)
        self._arrivals: deque[Arrival] = deque(maxlen=self._capacity)
        self._next_index = snapshot.next_index
        self._highest_index = 0
        self._newer: set[int] = set()  # fingerprints; when there are enough, they take the place of the older
        self._older: set[int] = set()
        self._lock = threading.Lock()

    def add(self, snapshot: Snapshot, index: int | None, fingerprint: int, observation: Observation | None) -> Numbered:
        """Take a block that was solved against the cell state `snapshot`."""
        length = snapshot.options.window
        with self._lock:
            open_window = self._highest_index // length
            block_index = self._count(index)
            window = block_index // length
            arrival = Arrival(
                index, fingerprint, on_time=window >= open_window, version=snapshot.version, observation=observation
            )
            self._arrivals.append(arrival)
            store_now = window > open_window or len(self._arrivals) == self._store_at
            return Numbered(block_index, store_now, self._repeats(fingerprint))

    def has_arrivals(self) -> bool:
        return bool(self._arrivals)

    def take(self) -> list[Arrival]:
        with self._lock:
            taken = list(self._arrivals)
            self._arrivals.clear()
            return taken

    def put_back(self, taken: list[Arrival]) -> None:
        with self._lock:
            self._arrivals = deque([*taken, *self._arrivals], self._capacity)

    def follow(self, shared: SharedCount) -> None:
        """Adopt the count that all processes share, moved on by what has arrived since `take`."""
        with self._lock:
            self._next_index = shared.next_index
            self._highest_index = shared.open_index or 0
            for arrival in self._arrivals:
                self._count(arrival.index)

    def _repeats(self, fingerprint: int) -> bool:
        seen = fingerprint in self._newer or fingerprint in self._older
        if len(self._newer) >= _RETRY_BLOCKS:
            self._older, self._newer = self._newer, set()
        self._newer.add(fingerprint)
        return seen

    def _count(self, index: int | None) -> int:
        """Move the count past one block, and return that block's index."""
        block_index = self._next_index if index is None else index
        self._next_index = advanced(self._next_index, index)
        self._highest_index = max(self._highest_index, block_index)
        return block_index
