"""A service with an API key and small limits."""

import resource
import sys

import httpx
import msgpack
import numpy as np
import pytest

from helpers import as_json
from juicerx_clients import Client, ServiceError
from juicerx_clients.local_service import local_service

KEY, JSON, MSGPACK = "test-key", "application/json", "application/msgpack"
LIMIT = 8 << 20


@pytest.fixture(scope="module")
def guarded():
    """On Linux it may also map only 1 GiB more than it has when ready, most of which new threads reserve."""
    with local_service(settings={"api_key": KEY, "max_body_bytes": LIMIT, "max_batch": 5}) as service:
        with Client(service.url, api_key=KEY) as client:
            client.create_cell("c", np.eye(2), antennas=2, noise_variance=1.0)
        if sys.platform == "linux":
            with open(f"/proc/{service.process.pid}/statm") as statm:
                cap = int(statm.read().split()[0]) * resource.getpagesize() + (1 << 30)
            resource.prlimit(service.process.pid, resource.RLIMIT_AS, (cap, cap))
        with httpx.Client(base_url=service.url, trust_env=False, timeout=60) as http:
            yield http


def test_the_key_guards_everything_but_health_and_static_pages(guarded):
    for path, methods in guarded.get("/openapi.json").json()["paths"].items():
        for method in methods:
            for headers in {}, {"authorization": "Bearer wrong"}, {"authorization": KEY}:
                response = guarded.request(method, path.format(cell="c", ue=0), headers=headers)
                assert response.status_code == (200 if path.startswith("/health") else 401), path
    with Client(str(guarded.base_url)) as client, pytest.raises(ServiceError, match="JUICERX_API_KEY"):
        client.cells()


HUGE = {"shape": [2**20, 2**20], "dtype": "complex128", "data": b""}
CASES = {
    "too long": ("/blocks", JSON, lambda: bytes(LIMIT + 1), 413, "JUICERX_MAX_BODY_BYTES"),
    "too long, undeclared": (
        "/blocks",
        JSON,
        lambda: (bytes(1 << 20) for _ in range(9)),
        413,
        "JUICERX_MAX_BODY_BYTES",
    ),
    "deep JSON": ("/blocks", JSON, lambda: b'{"y":' + b"[" * 20_000 + b"]" * 20_000 + b"}", 400, "parse"),
    "four axes": ("/blocks", JSON, lambda: b'{"y":[[[[1]]]]}', 422, "three levels"),
    "deep MessagePack": ("/blocks", MSGPACK, lambda: b"\x91" * 20_000 + b"\x00", 400, "parse"),
    "many JSON lists": ("/blocks", JSON, lambda: b"[" + b"[]," * 2_500_000 + b"0]", 413, "separate values"),
    "many packed lists": ("/blocks", MSGPACK, lambda: msgpack.packb([[[]] * 1000] * 8000), 413, "separate values"),
    "declared list": ("/blocks", MSGPACK, lambda: b"\xdd\x7f\xff\xff\xff", 400, "parse"),
    "declared array": ("/blocks", MSGPACK, lambda: msgpack.packb({"y": HUGE}), 422, "0 bytes"),
    "one long string": (
        "/blocks",
        MSGPACK,
        lambda: msgpack.packb({"y": ["1" * 10**6] + [0] * 10**5}),
        422,
        "as an entry",
    ),
    "long batch": (
        "/batches",
        MSGPACK,
        lambda: msgpack.packb({"y": as_json(np.zeros((6, 2, 2)))}),
        413,
        "JUICERX_MAX_BATCH",
    ),
    "declared cell": (
        "",
        MSGPACK,
        lambda: msgpack.packb({"pilots": [[1] * 500], "antennas": 1024}),
        413,
        "JUICERX_MAX_STATE_BYTES",
    ),
    "antennas": ("", MSGPACK, lambda: msgpack.packb({"pilots": [[1]], "antennas": 10**9}), 422, "1024"),
    "long pilot": ("", MSGPACK, lambda: msgpack.packb({"pilots": [[1]] * 9999, "antennas": 1}), 413, "4096"),
    "iterations": (
        "",
        JSON,
        lambda: b'{"pilots":[[1]],"antennas":1,"hyperparameters":{"admm":{"max_iterations":1e9}}}',
        422,
        "10000",
    ),
}


@pytest.mark.parametrize(("route", "kind", "body", "status", "cause"), CASES.values(), ids=CASES)
def test_past_a_limit_comes_a_clear_refusal_and_the_cell_lives_on(guarded, route, kind, body, status, cause):
    key = {"authorization": f"Bearer {KEY}"}
    response = guarded.request(
        "POST" if route else "PUT", f"/v1/cells/c{route}", content=body(), headers=key | {"content-type": kind}
    )
    assert (response.status_code, cause in response.json()["detail"]) == (status, True), response.text
    assert guarded.post("/v1/cells/c/blocks", json={"y": [[0, 0], [50, 50]]}, headers=key).json()["active"] == [1]


def test_a_large_body_gives_back_its_share_of_the_limit_whether_answered_or_refused(guarded):
    key = {"authorization": f"Bearer {KEY}"}
    for body, status in [(b'{"y":[[0,0],[50,50]]}', 200), (b'{"y":[[0]]}', 422)] * 3:
        assert guarded.post("/v1/cells/c/blocks", content=body.ljust(LIMIT), headers=key).status_code == status
