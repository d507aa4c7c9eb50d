"""Close codes and pongs, while a stream's sender is far ahead of the service."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from urllib.parse import urlsplit

import numpy as np
import pytest
from websockets.asyncio.client import connect
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed

import servers
from helpers import eventually
from juicerx.api.inbox import Inbox
from juicerx.api.limits import BodyLimits
from juicerx.seam import codec
from juicerx_clients import AsyncClient, Client, ServiceError
from juicerx_clients.local_service import local_service

IN_FLIGHT = 2000


def test_both_clients_outlive_a_restart_with_a_backlog(service, client, name, paper):
    """nginx takes the service's port over, and leads to another."""
    y, stopped = paper.block(0).y, threading.Event()
    taken, indices = {"sync": 0, "async": 0}, {"sync": [], "async": []}

    def source(kind):
        while not stopped.is_set():
            taken[kind] += 1
            yield y

    def in_a_thread(url):
        with Client(url, retries=8) as sender:
            for reply in sender.cell(name).stream(source("sync"), index=0, in_flight=IN_FLIGHT):
                indices["sync"].append(reply.index)

    async def in_a_loop(url):
        async with AsyncClient(url, retries=8) as sender:
            async for reply in sender.cell(name).stream(source("async"), index=0, in_flight=IN_FLIGHT):
                indices["async"].append(reply.index)

    client.create_cell(name, **paper.cell(), deadline_ms=0.001)  # which drops the repeated blocks quickly
    with local_service() as first, Client(first.url) as owner, ThreadPoolExecutor() as pool:
        owner.create_cell(name, **paper.cell(), detector="cov-admm")
        streams = [pool.submit(in_a_thread, first.url), pool.submit(asyncio.run, in_a_loop(first.url))]
        try:
            eventually(lambda: indices["sync"] and taken["async"] - len(indices["async"]) > IN_FLIGHT / 2)
            first.process.terminate()
            assert first.process.wait(30) == 0
        finally:
            stopped.set()
        with servers.nginx([service.url] * 2, port=urlsplit(first.url).port):
            assert [stream.exception() for stream in streams] == [None, None]
    assert indices == {kind: list(range(count)) for kind, count in taken.items()}


def test_large_replies_do_not_lock_a_sender_that_is_far_ahead(client, name, paper):
    cell, replies = client.create_cell(name, **paper.cell(), learn=False), []
    stream = cell.stream([paper.block(0).y] * IN_FLIGHT, in_flight=IN_FLIGHT, responses=True)
    sender = threading.Thread(target=replies.extend, args=[(reply.index for reply in stream)], daemon=True)
    sender.start()
    sender.join(60)
    assert len(replies) == IN_FLIGHT


def test_an_oversized_message_ends_the_stream_with_1009(service, client, name, small):
    cell, oversized = client.create_cell(name, **small.cell()), np.zeros((9 << 10, 1 << 10), np.complex64)

    async def in_a_loop(url):
        async with AsyncClient(url) as sender:
            await anext(sender.cell(name).stream([oversized]))

    with pytest.raises(ServiceError, match="received 1009"):
        next(cell.stream([oversized]))
    with servers.nginx([service.url] * 2) as proxy, pytest.raises(ServiceError, match="received 1009"):
        asyncio.run(in_a_loop(proxy))


def test_a_peer_that_hangs_up_amid_a_large_block_gives_a_service_error():
    async def hang_up(connection):
        await connection.recv()
        connection.protocol.send_close(1012)
        connection.send_data()
        connection.transport.write_eof()
        await connection.wait_closed()

    async def run():
        async with (
            serve(hang_up, "127.0.0.1", 0, max_size=None) as server,
            AsyncClient(f"127.0.0.1:{server.sockets[0].getsockname()[1]}", retries=1) as sender,
        ):
            await anext(sender.cell("c").stream([np.zeros((1 << 10, 1 << 10), np.complex64)] * 4))

    with pytest.raises(ServiceError, match="unanswered"):
        asyncio.run(run())


def test_a_ping_does_not_wait_for_a_slow_backlog_to_be_answered(service, client, name, paper):
    slow = {"cov-admm": {"max_iterations": 10_000, "tolerance": 1e-12}}
    client.create_cell(name, **paper.cell(), detector="cov-admm", hyperparameters=slow, learn=False)
    body, replies = codec.dumps({"y": paper.block(0).y}, codec.MSGPACK), []

    async def read(stream):
        with suppress(ConnectionClosed):
            async for reply in stream:
                replies.append(reply)

    async def run():
        async with connect(f"{service.url.replace('http', 'ws')}/v1/cells/{name}/stream", proxy=None) as stream:
            reader = asyncio.create_task(read(stream))
            for _ in range(IN_FLIGHT):
                await stream.send(body)
            await (await stream.ping())
            assert 0 < len(replies) < IN_FLIGHT / 2
        await reader

    asyncio.run(run())
    assert "status" not in codec.loads(replies[0], codec.MSGPACK)


def test_slow_streams_share_a_bounded_room_and_give_it_back(monkeypatch):
    monkeypatch.setattr("juicerx.api.inbox._SLOW_SECONDS", 0)
    limits, message = BodyLimits(1 << 28), {"type": "websocket.receive", "bytes": bytes(1 << 16)}

    async def mib_read_by(streams):
        read = 0

        async def receive():
            nonlocal read
            read += 1
            return message

        inboxes = [Inbox(limits) for _ in range(streams)]
        readers = [asyncio.create_task(inbox.fill(receive)) for inbox in inboxes]
        for inbox in inboxes:
            await inbox.first()
            inbox.remove_first()
        await asyncio.sleep(0)
        for inbox, reader in zip(inboxes, readers, strict=True):
            reader.cancel()
            inbox.clear()
        return read // 16

    assert [asyncio.run(mib_read_by(streams)) for streams in (3, 1)] == [64 + 3, 64 + 1]
