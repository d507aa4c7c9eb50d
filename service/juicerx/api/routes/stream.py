"""The main job, over a WebSocket: each message is a block, and gets its reply or its problem document, in order."""

import asyncio
import itertools
from typing import Any

from fastapi import APIRouter, WebSocket, WebSocketDisconnect

from juicerx.api import codec, problems, subprotocols
from juicerx.api.exchange import cell_name, decode, service_of
from juicerx.api.inbox import Inbox, Letter
from juicerx.api.schemas import Block
from juicerx.api.service import Service
from juicerx.errors import JuicerxError

router = APIRouter(prefix="/v1/cells")

_ANSWERS_PER_TURN = 32  # refusals and drops wait for nothing; this many hold the event loop for about a millisecond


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
        for count in itertools.count(1):
            letter = await inbox.first()
            if letter is None or not await _send(websocket, await _answer(service, name, letter), letter.binary):
                break
            inbox.remove_first()
            if count % _ANSWERS_PER_TURN == 0:
                await asyncio.sleep(0)
    finally:
        reader.cancel()
        inbox.clear()


async def _answer(service: Service, name: str, letter: Letter) -> dict[str, Any]:
    if letter.refusal:
        return problems.document_of(letter.refusal)
    try:
        with service.scheduler.queue_of(name):
            block = await decode(
                letter.body, codec.MSGPACK if letter.binary else codec.JSON, Block, service.body_limits
            )
            snapshot = await service.snapshot_of(name)
            return (await service.answer_block(snapshot, block, letter.arrived_at)).as_document()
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
