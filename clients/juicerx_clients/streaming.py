"""The client's side of a cell's WebSocket."""

import asyncio
import itertools
import json
import time
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from websockets.asyncio.client import ClientConnection
from websockets.asyncio.client import connect as connect_async
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException
from websockets.frames import CloseCode
from websockets.http11 import Response
from websockets.protocol import State
from websockets.sync.client import connect

from juicerx.seam import codec
from juicerx.seam.inputs import checks
from juicerx_clients.errors import ServiceError

Document = dict[str, Any]

_MOST_IN_FLIGHT = 10_000  # blocks of a stream; their replies may all wait in memory
_FIRST_PAUSE_S = 0.1  # before a retry. It doubles each time, so that a service in trouble gets room to recover.
_LONGEST_PAUSE_S = 5
_READ_AHEAD_BYTES = 1 << 20  # that a service takes from a stream even while its replies are not read
_LEAST_MESSAGE_BYTES = 512  # that it counts a message as
_NOT_OPENED = OSError, WebSocketException


@dataclass(frozen=True)
class Endpoint:
    url: str  # http or https
    api_key: str = field(repr=False)
    timeout: float
    use_proxy: bool  # one that the environment names
    retries: int


def pause_before_retry(number: int) -> float:
    return min(_FIRST_PAUSE_S * 2**number, _LONGEST_PAUSE_S)


class Stream:
    """What the two clients' streams share: how one is opened, and what its failures mean."""

    def __init__(self, endpoint: Endpoint, path: str, in_flight: int) -> None:
        self.endpoint = endpoint
        self.in_flight = checks.integer("in_flight", in_flight, 1, _MOST_IN_FLIGHT)
        self.unanswered: deque[bytes] = deque()
        self._unanswered_bytes = 0
        self._reopenings = 0  # since the last reply
        self.settings: dict[str, Any] = {
            "uri": "ws" + endpoint.url.removeprefix("http").rstrip("/") + path,
            "additional_headers": {"authorization": f"Bearer {endpoint.api_key}"} if endpoint.api_key else None,
            "proxy": True if endpoint.use_proxy else None,
            "open_timeout": endpoint.timeout,
            "compression": None,
            "ping_interval": None,  # a ping would wait behind the blocks, and each reply has a timeout anyway
            "max_size": None,
            "max_queue": None,  # replies are read as they come; `in_flight` bounds them
        }

    def add(self, body: Document) -> bytes:
        self.unanswered.append(message := codec.dumps(body, codec.MSGPACK))
        self._unanswered_bytes += max(len(message), _LEAST_MESSAGE_BYTES)
        return message

    def is_full(self) -> bool:
        """For a connection that reads nothing while it waits to write. Any further, both sides could wait for ever."""
        return len(self.unanswered) == self.in_flight or self._unanswered_bytes >= _READ_AHEAD_BYTES

    def answer(self, message: bytes) -> Document:
        self._unanswered_bytes -= max(len(self.unanswered.popleft()), _LEAST_MESSAGE_BYTES)
        self._reopenings = 0
        document = codec.loads(message, codec.MSGPACK)
        if "status" in document:
            raise ServiceError(document.get("field"), document.get("detail"), document["status"])
        return document

    def pause_after(self, error: Exception) -> float:
        """Before the stream is opened again and its unanswered blocks are repeated. Raises `error` if it is not to be.

        That is done only for a service that has said that it is restarting, as a replica does in a rollout.
        """
        restarting = isinstance(error, ConnectionClosed) and getattr(error.rcvd, "code", 0) == CloseCode.SERVICE_RESTART
        if not (restarting or self._reopenings) or self._reopenings >= self.endpoint.retries:
            raise error
        self._reopenings += 1
        return pause_before_retry(self._reopenings - 1)

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Around opening and reading."""
        url = self.endpoint.url
        try:
            yield
        except InvalidStatus as refusal:
            raise refusal_of(refusal.response) from None
        except TimeoutError:
            raise ServiceError(None, f"no answer from {url} in {self.endpoint.timeout:g} s") from None
        except ConnectionClosed as error:
            raise ServiceError(None, f"the stream to {url} ended with blocks unanswered: {error}") from error
        except _NOT_OPENED as error:
            raise ServiceError(None, f"no answer from {url}: {error}. Is `juicerx serve` running?") from error


def exchange(stream: Stream, bodies: Iterable[Document]) -> Iterator[Document]:
    """The reply to each body. Those that have come are handed on before the next body is taken."""
    with stream.explained():
        connection = connect(**stream.settings).__enter__()

    def send(*messages: bytes) -> None:
        with suppress(ConnectionClosed):  # reading reports it, after the replies that came before it
            for message in messages:
                connection.send(message)

    def reply(wait: bool) -> Document:
        """Empty if none has come, and it was not to `wait`."""
        nonlocal connection
        while True:
            try:
                return stream.answer(connection.recv(stream.endpoint.timeout if wait else 0, decode=False))
            except TimeoutError:
                if wait:
                    raise
                return {}
            except ConnectionClosed as error:
                time.sleep(stream.pause_after(error))
                with suppress(*_NOT_OPENED):
                    connection = connect(**stream.settings).__enter__()
                    send(*stream.unanswered)

    try:
        for body in itertools.chain(bodies, [None]):
            if body is not None:
                send(stream.add(body))
            while stream.unanswered:
                with stream.explained():
                    document = reply(wait=body is None or stream.is_full())
                if not document:
                    break
                yield document
    finally:
        connection.close()


async def exchange_async(stream: Stream, bodies: AsyncIterable[Document]) -> AsyncGenerator[Document, None]:
    """The same, with a task that sends."""
    room = asyncio.Semaphore(stream.in_flight - 1)
    sent: asyncio.Queue[bool] = asyncio.Queue()  # true for each body, and false at the end
    sending = asyncio.Lock()  # so that no new block gets in among repeated ones
    with stream.explained():
        connection = await connect_async(**stream.settings)

    async def send(*messages: bytes) -> None:
        with _unless_closed(connection):
            for message in messages:
                await connection.send(message)

    async def send_all() -> None:
        try:
            async for body in bodies:
                async with sending:
                    await send(stream.add(body))
                sent.put_nowait(True)
                await room.acquire()
        finally:
            sent.put_nowait(False)

    async def reply() -> Document:
        nonlocal connection
        while True:
            try:
                return stream.answer(await asyncio.wait_for(connection.recv(decode=False), stream.endpoint.timeout))
            except ConnectionClosed as error:
                await asyncio.sleep(stream.pause_after(error))
                async with sending:
                    with suppress(*_NOT_OPENED):
                        connection = await connect_async(**stream.settings)
                        await send(*stream.unanswered)

    sender = asyncio.create_task(send_all())
    try:
        while await sent.get():
            with stream.explained():
                document = await reply()
            room.release()
            yield document
        await sender  # which raises whatever `bodies` did
    finally:
        sender.cancel()
        with _unless_closed(connection):
            await connection.close()


@contextmanager
def _unless_closed(connection: ClientConnection) -> Iterator[None]:
    """Around writing. Reading reports the end of a connection, after the replies that came before it."""
    try:
        yield
    except (ConnectionClosed, AttributeError):  # the second is asyncio's, if the peer hung up while data was unsent
        if connection.state is not State.CLOSED:
            raise


def refusal_of(response: Response) -> ServiceError:
    """For an answer to the handshake that opened no stream."""
    status = response.status_code
    if response.headers.get("content-type") == "application/problem+json":
        problem = json.loads(response.body)
        return ServiceError(problem.get("field"), problem.get("detail"), status)
    return ServiceError(None, f"got {status} in place of a stream; expected a juicerx that has one", status)
