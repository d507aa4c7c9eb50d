"""One process's service, apart from any transport. Every block is answered by `Service.answer_block`."""

import asyncio
import math
import threading
import time
from functools import partial

from juicerx.api import metrics
from juicerx.api.activity import Activity
from juicerx.api.checking import Checker
from juicerx.api.computing import compute
from juicerx.api.limits import BodyLimits
from juicerx.api.scheduler import Scheduler, Workload
from juicerx.api.schemas import Batch, Block
from juicerx.api.settings import Settings
from juicerx.cells.backlog import Backlog, Place
from juicerx.cells.capacity import Capacity
from juicerx.cells.reply import Reply
from juicerx.cells.snapshots import Snapshot
from juicerx.cells.station import Station
from juicerx.errors import TooLarge
from juicerx.phy.model import checks
from juicerx.phy.model.rates import checked_rates
from juicerx.phy.options import LARGEST_INDEX

_BLOCKS_PER_TURN = 64  # of a batch: dropped ones wait for nothing, and this many hold the loop for about a millisecond


class Service:
    """A transport takes a place in the cell's queue, decodes a block, calls `answer_block` and encodes the reply."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.station = Station(settings.store, Capacity(settings.max_cells, settings.max_state_bytes))
        self.scheduler = Scheduler(settings.max_queue)
        self.activity = Activity()
        self.checker = Checker()
        self.body_limits = BodyLimits(settings.max_body_bytes)
        self.ready = threading.Event()  # set once the kernels are warm and the stored cells are loaded

    async def snapshot_of(self, name: str) -> Snapshot:
        """The cell's current state: from memory, unless another process has only just created the cell."""
        snapshots = self.station.snapshots
        return snapshots.current.get(name) or await asyncio.to_thread(snapshots.refresh, name)

    async def answer_block(
        self, snapshot: Snapshot, block: Block, arrived_at: float, place: Place | None = None
    ) -> Reply:
        """Check a decoded block, solve it in its turn against the cell state `snapshot`, and count it.

        The cell's deadline counts from `arrived_at`, by `time.perf_counter`. `place` is the block's in a backlog.
        """
        model = snapshot.model
        y = checks.array("y", block.y, model.block_axes)
        data = model.checked_data(block.data)
        index = _first_index(block.index, count=1)
        options = snapshot.options.overridden(vars(block), model.every_id)
        options.check_for(model.geometry)
        options.check_with(model, data)

        workload = Workload(snapshot.cell_id, options.detector, options.hyperparameters, data is not None)
        queue = self.scheduler.queue_of(snapshot.name)
        limit = queue.pressure.time_limit(options.deadline_ms, arrived_at)
        solve = partial(self.station.receive, snapshot, options, y, index, limit, place, data)
        queued_at = time.perf_counter()
        too_late = partial(queue.pressure.drops, options.deadline_ms, arrived_at) if options.deadline_ms else None
        reply = await queue.run(workload, solve, too_late)
        if reply is None:
            metrics.DROPS.inc()
            return self.station.drop(snapshot, options, index, with_data=data is not None)
        answered_at = time.perf_counter()

        latency_seconds = answered_at - queued_at
        metrics.count_block(reply, latency_seconds)
        self.activity.add(snapshot.cell_id, reply, latency_seconds, answered_at)
        return reply

    async def answer_batch(self, snapshot: Snapshot, batch: Batch, arrived_at: float) -> list[Reply]:
        """Consecutive blocks. All are checked before the first is answered, so if one is unusable, none is taken."""
        model = snapshot.model
        most = self.settings.max_batch
        if batch.y.size > most * math.prod(size or 0 for size in model.block_axes.values()):
            raise TooLarge("y", f"got shape {batch.y.shape}; expected at most {most} blocks (JUICERX_MAX_BATCH)")
        blocks = await compute(checks.array, "y", batch.y, {"blocks": None} | model.block_axes)
        data = None if batch.data is None else await compute(model.checked_data, batch.data, len(blocks))
        if data is not None and batch.llrs is not None and checks.flag("llrs", batch.llrs):
            self.body_limits.check_soft_bits(len(blocks), _soft_bits_per_block(snapshot))
        first_index = _first_index(batch.index, count=len(blocks))
        rates = checked_rates(batch.activity_rate, model.every_id)  # now, since UEs may join or leave meanwhile

        backlog, replies = Backlog(blocks), []
        for offset, y in enumerate(blocks):
            latest = self.station.snapshots.current.get(snapshot.name, snapshot)
            if latest.cell_id == snapshot.cell_id:
                snapshot = latest  # a long batch gains from what its earlier blocks have taught
            index = None if first_index is None else first_index + offset
            own = {"y": y, "data": None if data is None else data[offset], "index": index, "activity_rate": rates}
            block = batch.model_copy(update=own)
            replies.append(await self.answer_block(snapshot, block, arrived_at, partial(backlog.take, offset)))
            if offset % _BLOCKS_PER_TURN == 0:
                await asyncio.sleep(0)
        return replies


def _soft_bits_per_block(snapshot: Snapshot) -> int:
    """With one active UE for each pilot symbol, which is a full load."""
    return min(len(snapshot.model.ids), snapshot.shape.pilot_length) * snapshot.shape.waveform.coded_bits


def _first_index(given: object, count: int) -> int | None:
    """The index of the first of `count` blocks, checked so that the last one's is in range too."""
    if given is None:
        return None
    return checks.integer("index", given, 0, LARGEST_INDEX + 1 - count)
