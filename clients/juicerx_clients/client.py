"""A client for the service: NumPy in, NumPy out."""

import functools
import itertools
import os
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import httpx
from numpy.typing import ArrayLike

from juicerx_clients import calls, streaming
from juicerx_clients.attempts import Attempts, Connection, bearer_token
from juicerx_clients.calls import Call, CellCalls, Reply, read_reply
from juicerx_clients.errors import ServiceError

__all__ = ["Client", "RemoteCell", "Reply", "ServiceError", "bearer_token", "read_reply", "temporary_cell"]

P = ParamSpec("P")
T = TypeVar("T")


class Client:
    """A connection to the service at `url`. Close it, or use it in a `with` block.

    `api_key` defaults to JUICERX_API_KEY. A request is tried up to `retries` more times if it was never sent or was
    refused as too many, and after other failures only if a repeat can do no harm: reads, checks, PUT and PATCH, and
    blocks that carry an `index`.
    """

    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        *,
        api_key: str | None = None,
        timeout: float = 120,
        retries: int = 3,
        transport: httpx.BaseTransport | None = None,
    ) -> None:
        self._connection = Connection(url, api_key, timeout, retries)
        self._http = httpx.Client(**self._connection.for_httpx, transport=transport)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def create_cell(
        self,
        name: str,
        pilots: ArrayLike,
        *,
        antennas: int | None = None,
        covariances: ArrayLike | None = None,
        gains: ArrayLike | None = None,
        powers: ArrayLike | None = None,
        **options: Any,
    ) -> "RemoteCell":
        """Create or replace a cell. The arguments are those of `juicerx.Receiver`."""
        cell = self.cell(name)
        given = {"antennas": antennas, "covariances": covariances, "gains": gains, "powers": powers}
        self._send(cell._calls.create(pilots, **given, **options))
        return cell

    def load_cell(self, name: str, path: str | os.PathLike) -> "RemoteCell":
        """Create or replace a cell from a file that `Receiver.save` or `RemoteCell.save` wrote."""
        cell = self.cell(name)
        self._send(cell._calls.load(path))
        return cell

    def cell(self, name: str) -> "RemoteCell":
        """A handle on a cell that exists. It sends nothing yet."""
        return RemoteCell(self, name)

    def cells(self) -> list[str]:
        return self._send(calls.list_cells())

    def _send(self, call: Call[T]) -> T:
        attempts = Attempts(call, self._connection)
        while True:
            outcome: httpx.Response | httpx.TransportError
            try:
                outcome = self._http.request(**attempts.request)
            except httpx.TransportError as error:
                outcome = error
            if (pause := attempts.pause_after(outcome)) is None:
                return attempts.result(outcome)
            time.sleep(pause)


def _sent(make: Callable[Concatenate[CellCalls, P], Call[T]]) -> Callable[Concatenate["RemoteCell", P], T]:
    @functools.wraps(make, assigned=("__name__", "__doc__"))
    def method(self: "RemoteCell", /, *arguments: P.args, **keywords: P.kwargs) -> T:
        return self._client._send(make(self._calls, *arguments, **keywords))

    return method


class RemoteCell:
    """One cell on a service. Get it from `Client.create_cell`, `Client.load_cell` or `Client.cell`."""

    def __init__(self, client: Client, name: str) -> None:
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

    def stream(
        self,
        blocks: Iterable[ArrayLike],
        *,
        data: Iterable[ArrayLike | None] | None = None,
        index: int | None = None,
        in_flight: int = 32,
        **overrides: Any,
    ) -> Generator[Reply, None, None]:
        """The replies to consecutive blocks, in order, over one WebSocket. The first block has `index`.

        `blocks` may be endless: at most `in_flight` are taken ahead of their replies. A block that is refused raises
        `ServiceError` in place of its reply, and so does a broken connection. If the service is restarting, the stream
        is opened again, and the unanswered blocks are repeated.

        `data` has each block's data rows, or None for a block that has none. An item is taken right after its block.
        """
        numbered = zip(blocks, _data_of_each(data), calls.indices_from(index), strict=False)
        bodies = (calls.block_body(y, rows, number, overrides) for y, rows, number in numbered)
        stream = streaming.Stream(self._client._connection.endpoint, f"{self._calls.path}/stream", in_flight)
        return (read_reply(reply) for reply in streaming.exchange(stream, bodies))


def _data_of_each(data: Iterable[ArrayLike | None] | None) -> Iterator[ArrayLike | None]:
    yield from itertools.repeat(None) if data is None else data
    raise calls.data_ran_out()


@contextmanager
def temporary_cell(client: Client, purpose: str, known: dict[str, Any]) -> Iterator[RemoteCell]:
    """A cell under a name of its own, removed afterwards."""
    cell = client.create_cell(f"{purpose}-{uuid.uuid4().hex[:8]}", **known)
    try:
        yield cell
    finally:
        with suppress(ServiceError):
            cell.delete()
