"""The main job: pilot blocks in, active UEs and channels out."""

import asyncio
import time
from functools import partial
from typing import Any

from fastapi import APIRouter, Request, Response

from juicerx.api import metrics, schemas
from juicerx.api.exchange import cell_name, read, respond, snapshot_of
from juicerx.api.openapi import described
from juicerx.api.scheduler import Scheduler
from juicerx.cells.station import Station
from juicerx.errors import TooLarge
from juicerx.phy import checks
from juicerx.phy.options import LARGEST_INDEX

router = APIRouter(prefix="/v1/cells", tags=["Blocks"])


@router.post("/{cell}/blocks", **described(schemas.Reply, schemas.Block))
async def receive_block(request: Request) -> Response:
    """Who was active in one coherence block, and their channels. Their number is never an input."""
    return respond(request, (await _receive(request, schemas.Block))[0])


@router.post("/{cell}/batches", **described(schemas.Replies, schemas.Batch))
async def receive_batch(request: Request) -> Response:
    """Many consecutive blocks. If one is unusable, none is taken."""
    return await asyncio.to_thread(respond, request, {"replies": await _receive(request, schemas.Batch)})


async def _receive(request: Request, schema: type[schemas.Block]) -> list[dict[str, Any]]:
    state, name, replies = request.app.state, cell_name(request), []
    station: Station = state.station
    scheduler: Scheduler = state.scheduler
    with scheduler.place_in_queue(name):
        body = await read(request, schema)
        snapshot = await snapshot_of(request, name)
        axes: checks.Axes = {"pilot_length": snapshot.model.pilot_length, "antennas": snapshot.model.antennas}
        if schema is schemas.Block:
            blocks = checks.array("y", body.y, axes)[None]
        elif body.y.size > state.settings.max_batch * snapshot.model.pilot_length * snapshot.model.antennas:
            raise TooLarge(
                "y", f"got shape {body.y.shape}; expected at most {state.settings.max_batch} blocks (JUICERX_MAX_BATCH)"
            )
        else:
            blocks = await asyncio.to_thread(checks.array, "y", body.y, {"blocks": None} | axes)
        first = None if body.index is None else checks.integer("index", body.index, 0, LARGEST_INDEX + 1 - len(blocks))

        for offset, y in enumerate(blocks):
            began, latest = time.perf_counter(), station.snapshots.current.get(name, snapshot)
            snapshot = (
                latest if latest.cell_id == snapshot.cell_id else snapshot
            )  # a long batch gains from what it teaches
            options = snapshot.options.overridden(body.noise_variance, body.detector, body.estimator)
            work = partial(station.receive, snapshot, options, y, None if first is None else first + offset)
            replies.append(
                await scheduler.solve(name, (snapshot.cell_id, options.detector, options.hyperparameters), work)
            )
            ended = time.perf_counter()
            metrics.count_block(replies[-1], ended - began)
            state.activity.add(snapshot.cell_id, replies[-1], began, ended)
    return replies
