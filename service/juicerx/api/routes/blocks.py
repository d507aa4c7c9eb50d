"""The main job: pilot blocks in, active UEs and channels out."""

import asyncio
import time
from functools import partial
from typing import Any

import numpy as np
from fastapi import APIRouter, Request, Response

from juicerx.api import metrics, schemas
from juicerx.api.exchange import cell_name, read, respond, snapshot_of
from juicerx.api.openapi import described
from juicerx.api.scheduler import Lane
from juicerx.cells.snapshots import Snapshot
from juicerx.errors import TooLarge
from juicerx.phy import checks
from juicerx.phy.options import LARGEST_INDEX

router = APIRouter(prefix="/v1/cells", tags=["Blocks"])


@router.post("/{cell}/blocks", **described(schemas.Reply, schemas.Block))
async def receive_block(request: Request) -> Response:
    """Who was active in one coherence block, and their channels. Their number is never an input."""
    state, name = request.app.state, cell_name(request)
    with state.scheduler.lane(name) as lane:
        body, snapshot = await read(request, schemas.Block), await snapshot_of(request, name)
        y = checks.array("y", body.y, snapshot.model.block_axes)
        return respond(request, await _answer(state, lane, snapshot, body, y, _first_index(body, 1)))


@router.post("/{cell}/batches", **described(schemas.Replies, schemas.Batch))
async def receive_batch(request: Request) -> Response:
    """Many consecutive blocks. If one is unusable, none is taken."""
    state, name, replies = request.app.state, cell_name(request), []
    with state.scheduler.lane(name) as lane:
        body, snapshot = await read(request, schemas.Batch), await snapshot_of(request, name)
        if body.y.size > (most := state.settings.max_batch) * snapshot.model.pilot_length * snapshot.model.antennas:
            raise TooLarge("y", f"got shape {body.y.shape}; expected at most {most} blocks (JUICERX_MAX_BATCH)")
        blocks = await asyncio.to_thread(checks.array, "y", body.y, {"blocks": None} | snapshot.model.block_axes)
        first = _first_index(body, len(blocks))
        for offset, y in enumerate(blocks):
            if (latest := state.station.snapshots.current.get(name, snapshot)).cell_id == snapshot.cell_id:
                snapshot = latest  # a long batch gains from what it teaches
            replies.append(await _answer(state, lane, snapshot, body, y, None if first is None else first + offset))
    return await asyncio.to_thread(respond, request, {"replies": replies})


def _first_index(body: schemas.Block, count: int) -> int | None:
    return None if body.index is None else checks.integer("index", body.index, 0, LARGEST_INDEX + 1 - count)


async def _answer(
    state: Any, lane: Lane, snapshot: Snapshot, body: schemas.Block, y: np.ndarray, index: int | None
) -> dict[str, Any]:
    began, options = (
        time.perf_counter(),
        snapshot.options.overridden(body.noise_variance, body.detector, body.estimator),
    )
    kind = snapshot.cell_id, options.detector, options.hyperparameters
    reply = await lane.solve(kind, partial(state.station.receive, snapshot, options, y, index))
    ended = time.perf_counter()
    metrics.count_block(reply, ended - began)
    state.activity.add(snapshot.cell_id, reply, began, ended)
    return reply
