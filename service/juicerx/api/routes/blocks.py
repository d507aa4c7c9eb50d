"""The main job: pilot blocks in, active UEs and channels out."""

import asyncio
from functools import partial
from typing import Any

from fastapi import APIRouter, Request, Response

from juicerx.api import schemas
from juicerx.api.exchange import cell_name, read, respond
from juicerx.api.openapi import described
from juicerx.cells.station import Station
from juicerx.phy import checks
from juicerx.phy.options import LARGEST_INDEX

router = APIRouter(prefix="/v1/cells", tags=["Blocks"])


@router.post("/{cell}/blocks", **described(schemas.Reply, schemas.Block))
async def receive_block(request: Request) -> Response:
    """Who was active in one coherence block, and their channels. Their number is never an input."""
    return respond(request, (await _receive(request, await read(request, schemas.Block)))[0])


@router.post("/{cell}/batches", **described(schemas.Replies, schemas.Batch))
async def receive_batch(request: Request) -> Response:
    """Many consecutive blocks. If one is unusable, none is taken."""
    return respond(request, {"replies": await _receive(request, await read(request, schemas.Batch))})


async def _receive(request: Request, body: schemas.Block) -> list[dict[str, Any]]:
    station: Station = request.app.state.station
    name = cell_name(request)
    snapshot = station.snapshots.current.get(name) or await asyncio.to_thread(station.snapshots.refresh, name)
    axes: checks.Axes = {"pilot_length": snapshot.model.pilot_length, "antennas": snapshot.model.antennas}
    blocks = (
        checks.array("y", body.y, {"blocks": None} | axes)
        if type(body) is schemas.Batch
        else checks.array("y", body.y, axes)[None]
    )
    first = None if body.index is None else checks.integer("index", body.index, 0, LARGEST_INDEX + 1 - len(blocks))
    options = snapshot.options.overridden(body.noise_variance, body.detector, body.estimator)
    scheduler, kind = request.app.state.scheduler, (snapshot.cell_id, options.detector, options.hyperparameters)
    return [
        await scheduler.solve(
            name, kind, partial(station.receive, snapshot, options, y, None if first is None else first + offset)
        )
        for offset, y in enumerate(blocks)
    ]
