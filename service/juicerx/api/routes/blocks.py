"""The main job, over HTTP: blocks in, and active UEs, channels and packets out."""

from functools import partial

from fastapi import APIRouter, Request, Response

from juicerx.api import schemas
from juicerx.api.computing import compute
from juicerx.api.exchange import cell_name, read, read_timed, respond, service_of
from juicerx.api.openapi import described

router = APIRouter(prefix="/v1/cells", tags=["Blocks"])


@router.post("/{cell}/blocks", **described(schemas.Reply, schemas.Block))
async def receive_block(request: Request) -> Response:
    """Who was active in one coherence block, their channels, and any packets. Their number is never an input."""
    service = service_of(request)
    name = cell_name(request)
    with service.scheduler.queue_of(name):
        block, arrived_at = await read_timed(request, schemas.Block)
        snapshot = await service.snapshot_of(name)
        reply = await service.answer_block(snapshot, block, arrived_at)
    return respond(request, reply.as_document())


@router.post("/{cell}/batches", **described(schemas.Replies, schemas.Batch))
async def receive_batch(request: Request) -> Response:
    """Many consecutive blocks. If one is unusable, none is taken."""
    service = service_of(request)
    name = cell_name(request)
    with service.scheduler.queue_of(name):
        batch, arrived_at = await read_timed(request, schemas.Batch)
        snapshot = await service.snapshot_of(name)
        replies = await service.answer_batch(snapshot, batch, arrived_at)

    def encode() -> Response:
        return respond(request, {"replies": [reply.as_document() for reply in replies]})

    return await compute(encode)


@router.post("/{cell}/check", **described(schemas.Report, schemas.Check))
async def check_blocks(request: Request) -> Response:
    """Whether the cell's description fits these blocks, and what would. It takes seconds, and changes nothing."""
    service = service_of(request)
    name = cell_name(request)
    body = await read(request, schemas.Check)
    report = await service.checker.run(partial(service.station.store.state_of, name), body.y)
    return await compute(respond, request, vars(report))
