"""The client for asyncio. It has the methods of `Client` and `RemoteCell`, as coroutines."""

import asyncio
import functools
import itertools
import os
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Callable, Coroutine, Iterable
from contextlib import aclosing
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import httpx
from numpy.typing import ArrayLike

from juicerx_clients import calls, streaming
from juicerx_clients.attempts import Attempts, Connection
from juicerx_clients.calls import Call, CellCalls, Reply, read_reply

P = ParamSpec("P")
T = TypeVar("T")


class AsyncClient:
    """As `Client`. Close it, or use it in an `async with` block."""

    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        *,
        api_key: str | None = None,
        timeout: float = 120,
        retries: int = 3,
        transport: httpx.AsyncBaseTransport | None = None,
    ) -> None:
        self._connection = Connection(url, api_key, timeout, retries)
        self._http = httpx.AsyncClient(**self._connection.for_httpx, transport=transport)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._http.aclose()

    async def create_cell(self, name: str, pilots: ArrayLike, **fields: Any) -> "AsyncRemoteCell":
        """Create or replace a cell. The arguments are those of `juicerx.Receiver`."""
        cell = self.cell(name)
        await self._send(cell._calls.create(pilots, **fields))
        return cell

    async def load_cell(self, name: str, path: str | os.PathLike) -> "AsyncRemoteCell":
        """Create or replace a cell from a saved file."""
        cell = self.cell(name)
        await self._send(await asyncio.to_thread(cell._calls.load, path))
        return cell

    def cell(self, name: str) -> "AsyncRemoteCell":
        """A handle on a cell that exists. It sends nothing yet."""
        return AsyncRemoteCell(self, name)

    async def cells(self) -> list[str]:
        return await self._send(calls.list_cells())

    async def _send(self, call: Call[T]) -> T:
        attempts = Attempts(call, self._connection)
        while True:
            outcome: httpx.Response | httpx.TransportError
            try:
                outcome = await self._http.request(**attempts.request)
            except httpx.TransportError as error:
                outcome = error
            if (pause := attempts.pause_after(outcome)) is None:
                return attempts.result(outcome)
            await asyncio.sleep(pause)


def _sent(
    make: Callable[Concatenate[CellCalls, P], Call[T]],
) -> Callable[Concatenate["AsyncRemoteCell", P], Coroutine[Any, Any, T]]:
    @functools.wraps(make, assigned=("__name__", "__doc__"))
    async def method(self: "AsyncRemoteCell", /, *arguments: P.args, **keywords: P.kwargs) -> T:
        return await self._client._send(make(self._calls, *arguments, **keywords))

    return method


class AsyncRemoteCell:
    """As `RemoteCell`."""

    def __init__(self, client: AsyncClient, name: str) -> None:
        self.name = name
        self._client = client
        self._calls = CellCalls(name)

    receive = _sent(CellCalls.receive)
    receive_batch = _sent(CellCalls.receive_batch)
    check = _sent(CellCalls.check)
    describe = _sent(CellCalls.describe)
    update = _sent(CellCalls.update)
    delete = _sent(CellCalls.delete)
    save = _sent(CellCalls.save)
    describe_noise = _sent(CellCalls.describe_noise)
    set_noise = _sent(CellCalls.set_noise)
    join = _sent(CellCalls.join)
    leave = _sent(CellCalls.leave)
    describe_ue = _sent(CellCalls.describe_ue)
    set_covariance = _sent(CellCalls.set_covariance)
    add_samples = _sent(CellCalls.add_samples)

    async def stream(
        self,
        blocks: Iterable[ArrayLike] | AsyncIterable[ArrayLike],
        *,
        data: Iterable[ArrayLike | None] | AsyncIterable[ArrayLike | None] | None = None,
        index: int | None = None,
        in_flight: int = 32,
        **overrides: Any,
    ) -> AsyncGenerator[Reply, None]:
        """As `RemoteCell.stream`, for `async for`. Replies keep coming while `blocks` waits for its next."""
        indices, rows = calls.indices_from(index), _data_of_each(data)
        bodies = (calls.block_body(y, await anext(rows), next(indices), overrides) async for y in _each(blocks))
        stream = streaming.Stream(self._client._connection.endpoint, f"{self._calls.path}/stream", in_flight)
        async with aclosing(streaming.exchange_async(stream, bodies)) as replies:
            async for reply in replies:
                yield read_reply(reply)


async def _data_of_each(data: Iterable[T | None] | AsyncIterable[T | None] | None) -> AsyncIterator[T | None]:
    async for rows in _each(itertools.repeat(None) if data is None else data):
        yield rows
    raise calls.data_ran_out()


async def _each(items: Iterable[T] | AsyncIterable[T]) -> AsyncIterator[T]:
    if isinstance(items, AsyncIterable):
        async for item in items:
            yield item
    else:
        for item in items:
            yield item
