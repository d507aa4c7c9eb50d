"""All the cells that one process serves, and the background work that keeps them in step with the store."""

import logging
import threading
import time
from contextlib import suppress

import numpy as np

from juicerx.cells import journal, noise_renewal, publishing
from juicerx.cells.arrivals import ArrivalBuffer
from juicerx.cells.backlog import Ahead, Place
from juicerx.cells.capacity import Capacity
from juicerx.cells.database import Database
from juicerx.cells.periodic import PeriodicTask
from juicerx.cells.reply import DROPPED, Reply
from juicerx.cells.snapshots import Snapshot, Snapshots
from juicerx.cells.state import CellState
from juicerx.cells.store import Store
from juicerx.cells.window import fingerprint
from juicerx.errors import NotFound, Unavailable
from juicerx.phy import pipeline
from juicerx.phy.checking.description import Description
from juicerx.phy.checking.watch import Watch
from juicerx.phy.diagnosis.fit import misdescribes
from juicerx.phy.learning import noise as noise_learning
from juicerx.phy.model.time_limit import NO_LIMIT, TimeLimit
from juicerx.phy.options import Options

log = logging.getLogger("juicerx")

_FOLLOW_SECONDS = 0.25  # between looks for other processes' writes
_STORE_SECONDS = 1.0  # of traffic that a crash can cost
_NOISE_SECONDS = 1.0  # between looks at the sampled blocks, unless a sampler asks for one sooner
_STOP_SECONDS = 2.0  # to wait for each task at shutdown, so that a hung store cannot hold it up
_CELLS_AT_ONCE = 50  # per transaction: few commits, and none that keeps an operator's write waiting for long
_GRACE_SECONDS = 0.05  # for other processes to store their part of a window that has ended
_OVERLOAD_SECONDS = 1.5  # that publishing waits while blocks are dropped, so that several windows share its cost
_ORPHAN_SECONDS = 10.0  # after which anyone publishes a window that its own process has not
_NO_FINGERPRINT = 0  # of a dropped block, whose samples may yet be learned from if they are sent again


class Station:
    """Solves blocks against cell state in memory. Four background threads do all its reading and writing:

    follower:       takes up other processes' writes
    recorder:       stores the blocks that were answered
    publisher:      turns ended windows into covariances
    noise learner:  renews the noise and the standing warning from sampled blocks
    """

    def __init__(self, location: str, capacity: Capacity | None = None) -> None:
        self._database = Database(location)
        self.store = Store(self._database, capacity or Capacity())
        self.snapshots = Snapshots(self._database)
        self._buffers: dict[str, ArrivalBuffer] = {}  # by cell id
        self._unsettled: set[str] = set()  # names of the cells that have something to publish
        self._has_dropped = False  # a block, since the publisher last ran
        self._storing = threading.Lock()
        self._follower = PeriodicTask("follow the store", self._follow, _FOLLOW_SECONDS)
        self._recorder = PeriodicTask("store window statistics", self.record, _STORE_SECONDS)
        self._publisher = PeriodicTask("publish covariances", self._publish_soon, _ORPHAN_SECONDS / 2)
        self._noise_learner = PeriodicTask("learn the noise", self.learn_noise, _NOISE_SECONDS)
        self._tasks = [self._follower, self._recorder, self._publisher, self._noise_learner]

    def start(self) -> None:
        """Load every stored cell, and take up windows that an earlier run left unpublished."""
        for task in self._tasks:
            task.start()
        with suppress(Exception):  # the follower reports it, and keeps trying
            self._unsettled.update(publishing.overdue(self._database, 0))
            self._publisher.wake()
            self._follow()

    def stop(self) -> None:
        for task in self._tasks:
            task.stop(_STOP_SECONDS)
        try:
            self.record()
        except Unavailable as error:
            log.error("The open windows' last statistics are lost: %s", error)
        self._database.close()

    def receive(
        self,
        snapshot: Snapshot,
        options: Options,
        y: np.ndarray,
        index: int | None,
        limit: TimeLimit = NO_LIMIT,
        place: Place | None = None,
        data: np.ndarray | None = None,
    ) -> Reply:
        """The reply to one checked block, solved against the cell state `snapshot`. It waits on no write."""
        model = snapshot.model
        y, data = model.split(y, data)
        ahead = place(model, options) if place else Ahead()
        began = time.perf_counter() - ahead.seconds
        reception, offer, observation, impression = pipeline.receive(model, options, y, limit, ahead.attempt, data)
        solve_ms = 1e3 * (time.perf_counter() - began)

        buffer = self._buffer_of(snapshot)
        numbered = buffer.add(snapshot, index, fingerprint(index, y), observation)
        if numbered.store_now:
            self._recorder.wake()
        if not numbered.repeated and buffer.watch.note(y, impression, model.warning):
            self._noise_learner.wake()
        if offer and not numbered.repeated and buffer.sampler.offer(offer, snapshot.background):
            self._noise_learner.wake()
        return Reply(
            index=numbered.block_index,
            window_index=numbered.block_index // options.window,
            state_version=snapshot.version,
            reception=reception,
            solve_ms=solve_ms,
        )

    def drop(self, snapshot: Snapshot, options: Options, index: int | None, with_data: bool = False) -> Reply:
        """The reply to a block that is too late to solve. If it has no index, it still takes its number."""
        self._has_dropped = True
        if index is None:
            numbered = self._buffer_of(snapshot).add(snapshot, None, _NO_FINGERPRINT, None)
            index = numbered.block_index
            if numbered.store_now:
                self._recorder.wake()
        reception = pipeline.nobody(snapshot.model, options, DROPPED, converged=False, with_data=with_data)
        return Reply(index, index // options.window, snapshot.version, reception, solve_ms=0.0)

    def record(self) -> None:
        """Store what has been answered since the last call, and take up the count that all processes share."""
        with self._storing:
            busy = [buffer for buffer in list(self._buffers.values()) if buffer.has_arrivals()]
            for start in range(0, len(busy), _CELLS_AT_ONCE):
                self._append(busy[start : start + _CELLS_AT_ONCE])
            self._follow_counts()

    def _follow_counts(self) -> None:
        """Also forgets the buffers of cells that have gone. They are listed first, so a new cell is not among them."""
        for snapshot in self.snapshots.current.copy().values():
            self._buffer_of(snapshot)
        buffers = self._buffers.copy()
        counts = journal.counts(self._database)
        for cell_id, buffer in buffers.items():
            if cell_id in counts:
                buffer.follow(counts[cell_id])
            else:
                del self._buffers[cell_id]

    def _append(self, buffers: list[ArrivalBuffer]) -> None:
        taken = {journal.CellKey(buffer.name, buffer.cell_id): buffer.take() for buffer in buffers}
        try:
            ended = journal.append(self._database, taken)
        except Unavailable:
            for key, arrivals in taken.items():
                self._buffers[key.cell_id].put_back(arrivals)
            raise
        if ended:
            self._unsettled.update(ended)
            self._publisher.wake()

    def _buffer_of(self, snapshot: Snapshot) -> ArrivalBuffer:
        """If two threads make one at once, `setdefault` gives both the same."""
        cell_id = snapshot.cell_id
        return self._buffers.get(cell_id) or self._buffers.setdefault(cell_id, ArrivalBuffer(snapshot))

    def publish(self) -> None:
        """Learn from the windows that have ended."""
        self._unsettled.update(publishing.overdue(self._database, _ORPHAN_SECONDS))
        while self._unsettled:
            name = self._unsettled.pop()
            with suppress(NotFound):
                publishing.settle(self._database, name)
                self.snapshots.refresh(name)

    def state_of(self, name: str) -> CellState:
        """With all that this process has seen. Other processes' last second of traffic may be missing."""
        self.record()
        publishing.settle(self._database, name)  # a window that has ended
        publishing.settle(self._database, name)  # and the open one
        return self.store.state_of(name)

    def learn_noise(self) -> None:
        """Review each cell's sampled blocks. The store is touched only if they call for a change."""
        for buffer in list(self._buffers.values()):
            snapshot = self.snapshots.current.get(buffer.name)
            if snapshot and snapshot.cell_id == buffer.cell_id:
                with suppress(NotFound):
                    if buffer.watch.is_due(snapshot.model.warning):
                        snapshot = self._review_fit(snapshot, buffer.watch)
                    if buffer.sampler.due and not misdescribes(snapshot.model.warning):
                        self._review_noise(snapshot, buffer.sampler)

    def _review_fit(self, snapshot: Snapshot, watch: Watch) -> Snapshot:
        stated = Description.of(snapshot.model, snapshot.shape.waveform, snapshot.shape.pilot_length)
        warning = watch.review(stated)
        if warning == snapshot.model.warning:
            return snapshot
        noise_renewal.set_warning(self._database, snapshot, warning)
        return self.snapshots.refresh(snapshot.name)

    def _review_noise(self, snapshot: Snapshot, sampler: noise_learning.Sampler) -> None:
        pending = sampler.take()
        reason = noise_learning.review(snapshot.background, snapshot.model, pending)
        if reason is None:
            return
        self.record()
        # Channel snapshots are summed under the noise that they were taken in.
        publishing.settle(self._database, snapshot.name)
        if noise_renewal.renew(self._database, snapshot, pending, reason):
            sampler.spent(pending, reason)
        self.snapshots.refresh(snapshot.name)

    def _publish_soon(self) -> None:
        time.sleep(_OVERLOAD_SECONDS if self._has_dropped else _GRACE_SECONDS)
        self._has_dropped = False
        self.publish()

    def _follow(self) -> None:
        """A cell that cannot be read does not hold up the others."""
        failure = None
        for name in self.snapshots.stale():
            try:
                self.snapshots.refresh(name)
            except NotFound:
                continue
            except Unavailable as error:
                failure = error
        if failure:
            raise failure
