import asyncio
import re
import socket
import threading
from contextlib import closing
from urllib.parse import urlsplit

import httpx
import pytest
import uvicorn
from fastapi import Request, Response

from helpers import cell_as_json, eventually
from juicerx.api import codec, scheduler
from juicerx.api.app import create_app
from juicerx.api.protocol import Protocol
from juicerx.api.settings import Settings
from juicerx_clients import Client
from juicerx_clients.load.wire import Connection
from juicerx_clients.local_service import local_service

LIVE = b"GET /health/live HTTP/1.1\r\nhost: test\r\n"


@pytest.fixture
def wire(service):
    with socket.create_connection(("127.0.0.1", urlsplit(service.url).port), timeout=30) as connection:
        yield connection


def test_a_small_reply_comes_whole(wire):
    for _ in range(200):
        wire.sendall(LIVE + b"\r\n")
        assert wire.recv(4096).endswith(b'\r\n\r\n{"status":"live"}')


def test_a_write_with_nothing_after_it_is_not_held_back(wire):
    wire.sendall(
        b"POST /v1/cells/none/blocks HTTP/1.1\r\nhost: test\r\nexpect: 100-continue\r\ncontent-length: 2\r\n\r\n"
    )
    assert wire.recv(4096) == b"HTTP/1.1 100 Continue\r\n\r\n"


@pytest.mark.parametrize(
    ("sent", "statuses"),
    [
        (LIVE + b"\r\nHEAD /nowhere HTTP/1.1\r\n\r\n" + LIVE + b"connection: close\r\n\r\n", [b"200", b"404", b"200"]),
        (b"not HTTP\r\n\r\n", [b"400"]),
    ],
)
def test_every_reply_leaves_in_order_before_the_connection_closes(wire, sent, statuses):
    wire.sendall(sent)
    with wire.makefile("rb") as replies:
        assert re.findall(rb"HTTP/1.1 (\d+)", replies.read()) == statuses


class Echo:
    """Says which way a body came. It declines to answer at once for the cell `busy`."""

    def answer_at_once(self, cell, headers, body):
        return None if cell == "busy" else (b"<at once %s>" % body, "text/plain")

    async def __call__(self, scope, receive, send):
        await Response(b"<route %s>" % await Request(scope, receive).body())(scope, receive, send)


@pytest.fixture
def echo():
    server = uvicorn.Server(
        uvicorn.Config(
            Echo(), http=Protocol, lifespan="off", proxy_headers=False, timeout_keep_alive=0.3, log_config=None
        )
    )
    with socket.create_server(("127.0.0.1", 0)) as listener:
        (thread := threading.Thread(target=server.run, args=[[listener]])).start()
        eventually(lambda: server.started)
        with socket.create_connection(listener.getsockname(), timeout=30) as connection:
            yield connection
        server.should_exit = True
        thread.join()


def post(body, cell=b"c", headers=b""):
    return b"POST /v1/cells/%s/blocks HTTP/1.1\r\n%scontent-length: %d\r\n\r\n%s" % (cell, headers, len(body), body)


@pytest.mark.parametrize(
    ("sent", "ways"),
    [
        ([post(b"a") + post(b"b")], [b"at once a", b"at once b"]),
        ([post(b"a") + post(b"b", b"busy") + post(b"c")], [b"at once a", b"route b", b"route c"]),
        ([post(b"a") + post(b"bc")[:-1], b"c"], [b"at once a", b"route bc"]),
        ([post(b"a", b"busy"), post(b"b")], [b"route a", b"at once b"]),
        ([post(b"a", headers=b"connection: close\r\n")], [b"route a"]),
        ([post(b"a").replace(b"1.1", b"1.0")], [b"route a"]),
        ([post(b"a").replace(b"POST", b"PUT")], [b"route a"]),
    ],
)
def test_only_a_whole_block_on_an_idle_connection_skips_the_route(echo, sent, ways):
    """Reading to the end also shows that an idle connection is closed, whichever way its last reply went."""
    replies = b""
    for part in sent:
        echo.sendall(part)
        replies += echo.recv(4096)
    with echo.makefile("rb") as rest:
        assert re.findall(rb"<(.*?)>", replies + rest.read()) == ways


def test_a_block_fares_the_same_either_way(small):
    """httpx asks here for the connection to be closed, which takes the route; `Connection` sends whole requests."""
    good = {"y": small.block(0).y, "index": 7}
    with (
        local_service(settings={"api_key": "k", "max_body_bytes": 60_000}) as service,
        Client(service.url, api_key="k") as client,
    ):
        client.create_cell("c", **small.cell(), learn=False).receive(**good)
        for key, media_type, body, status in [
            ("k", codec.MSGPACK, codec.dumps(good, codec.MSGPACK), 200),
            ("k", codec.JSON, codec.dumps(good, codec.JSON), 200),
            ("wrong", codec.JSON, codec.dumps(good, codec.JSON), 401),
            ("k", codec.JSON, codec.dumps(good | {"index": -1}, codec.JSON), 422),
            ("k", codec.JSON, codec.dumps(good, codec.JSON).ljust(60_001), 413),
        ]:
            headers = {
                "authorization": f"Bearer {key}",
                "content-type": media_type,
                "accept": media_type,
                "connection": "close",
            }
            routed = httpx.post(f"{service.url}/v1/cells/c/blocks", content=body, headers=headers, trust_env=False)
            with closing((whole := Connection(service.url, key)).socket):
                whole.post("/v1/cells/c/blocks", body, media_type)
                eventually(whole.read)
            assert whole.status == routed.status_code == status
            one, other = (codec.loads(reply, media_type) | {"solve_ms": 0} for reply in (whole.body, routed.content))
            assert one == other
        text = httpx.get(f"{service.url}/metrics", headers={"authorization": "Bearer k"}, trust_env=False).text
        assert "juicerx_blocks_total 5.0" in text


def test_the_application_answers_at_once_when_such_blocks_have_been_quick(tmp_path, small, monkeypatch):
    monkeypatch.setattr(scheduler, "_QUICK_SECONDS", 1000)
    front, block = create_app(Settings(store=str(tmp_path / "store.db"))), small.block(0)
    body = codec.dumps({"y": block.y}, codec.JSON)

    async def before_and_after():
        async with httpx.AsyncClient(transport=httpx.ASGITransport(front), base_url="http://test") as http:
            await http.put("/v1/cells/c", json=cell_as_json(small))
            before = front.answer_at_once("c", [], body)
            await http.post("/v1/cells/c/blocks", content=body)
        return before, front.answer_at_once("c", [], body)

    before, (reply, media_type) = asyncio.run(before_and_after())
    front._app.state.station.stop()
    assert (before, codec.loads(reply, media_type)["active"]) == (None, block.active.tolist())


def test_only_a_few_solves_skip_the_queue_in_one_turn_of_the_loop():
    async def turns():
        budget = scheduler.Scheduler(1)
        for _ in range(3):
            assert sum(budget.take_time(0.003) for _ in range(20)) == 3
            await asyncio.sleep(0)

    asyncio.run(turns())
