"""The main job, over a WebSocket: each message is a block, and gets its reply or its problem document, in order."""

import asyncio
from functools import partial
from typing import Any

from fastapi import APIRouter, WebSocket, WebSocketDisconnect

from juicerx.api import codec, problems, subprotocols
from juicerx.api.exchange import cell_name, decode, service_of
from juicerx.api.inbox import Inbox, Letter
from juicerx.api.schemas import Block
from juicerx.api.service import Service
from juicerx.cells.backlog import Backlog, Place
from juicerx.errors import JuicerxError

router = APIRouter(prefix="/v1/cells")

_ANSWERS_PER_TURN = 18  # refusals and drops wait for nothing; this many hold the event loop for under a millisecond


@router.websocket("/{cell}/stream")
async def stream_blocks(websocket: WebSocket) -> None:
    service = service_of(websocket)
    try:
        name = cell_name(websocket)
        await service.snapshot_of(name)
    except JuicerxError as error:
        return await websocket.send_denial_response(problems.response_to(error))
    await websocket.accept(subprotocols.chosen(websocket.scope))

    inbox = Inbox(service.body_limits)
    reader = asyncio.create_task(inbox.fill(websocket.receive))
    try:
        while await inbox.first() and await _answer_oldest(websocket, name, inbox):
            await asyncio.sleep(0)
    finally:
        reader.cancel()
        inbox.clear()


async def _answer_oldest(websocket: WebSocket, name: str, inbox: Inbox) -> bool:
    """A few, which are decoded first so that they can be solved together. Returns whether the stream is still open."""
    service = service_of(websocket)
    letters = inbox.oldest(_ANSWERS_PER_TURN)
    blocks = [await _decoded(service, letter) for letter in letters]
    backlog = Backlog([block.y if isinstance(block, Block) else None for block in blocks])
    for number, (letter, block) in enumerate(zip(letters, blocks, strict=True)):
        document = await _answer(service, name, block, letter.arrived_at, partial(backlog.take, number))
        if inbox.is_closed or not await _send(websocket, document, letter.binary):
            return False
        inbox.remove_first()
    return True


async def _decoded(service: Service, letter: Letter) -> Block | Exception:
    try:
        media = codec.MSGPACK if letter.binary else codec.JSON
        return letter.refusal or await decode(letter.body, media, Block, service.body_limits)
    except Exception as error:
        return error


async def _answer(
    service: Service, name: str, block: Block | Exception, arrived_at: float, place: Place
) -> dict[str, Any]:
    if isinstance(block, Exception):
        return problems.document_of(block)
    try:
        with service.scheduler.queue_of(name):
            snapshot = await service.snapshot_of(name)
            return (await service.answer_block(snapshot, block, arrived_at, place)).as_document()
    except Exception as error:
        return problems.document_of(error)


async def _send(websocket: WebSocket, document: dict[str, Any], binary: bool) -> bool:
    """Waits while the client does not read. Returns whether the stream is still open."""
    body = codec.dumps(document, codec.MSGPACK if binary else codec.JSON)
    try:
        await (websocket.send_bytes(body) if binary else websocket.send_text(body.decode()))
    except (WebSocketDisconnect, RuntimeError):  # uvicorn raises the second if it has closed the stream itself
        return False
    return True
