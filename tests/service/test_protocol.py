import re
import socket
from urllib.parse import urlsplit

import pytest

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
