"""Whatever a client sends, the answer is never a 500."""

import json
import subprocess
import sys
from pathlib import Path

import msgpack
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from juicerx.api import codec, schemas

QUICK = settings(
    max_examples=150, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
PACKETS = {"data_length": 16, "payload_bits": 20}
ROUTES = [
    ("PUT", "-2", schemas.NewCell, {"pilots": [[1, 0], [0, 1]], "antennas": 2}),
    ("PUT", "-2", schemas.PacketFormat, {"pilots": [[1, 0], [0, 1]], "antennas": 2} | PACKETS),
    ("POST", "/blocks", schemas.Block, {"y": [[1, 2], [3, 4]], "data": [[1, -2]] * 16, "llrs": True}),
    ("POST", "/batches", schemas.Batch, {"y": [[[1, 2], [3, 4]]], "data": [[[1, -2]] * 16]}),
    ("PATCH", "", schemas.CellOptions, {}),
    ("POST", "/blocks", schemas.Block, {"y": [[1, 2], [3, 4]]}),
    ("POST", "/batches", schemas.Batch, {"y": [[[1, 2], [3, 4]]]}),
    ("POST", "/check", schemas.Check, {"y": [[[1, 2], [3, 4]]]}),
    ("PUT", "/ues/2", schemas.NewUe, {"pilot": [1, 1]}),
    ("PUT", "/ues/0/covariance", schemas.NewCovariance, {"covariance": [[1, 0], [0, 1]]}),
    ("POST", "/ues/1/samples", schemas.Samples, {"samples": [[1, 2]]}),
]
NUMBERS = st.floats() | st.integers(-(2**63), 2**64 - 1) | st.sampled_from([0, 1, 2, 1e-29, 1e29])
KEYS = st.sampled_from(["re", "im", "shape", "dtype", "data", "ep", "admm", "rho", "complex64", "bpsk"])
ANYTHING = st.recursive(
    st.none() | st.booleans() | NUMBERS | KEYS | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
)
SQUARES = st.lists(st.lists(NUMBERS, min_size=2, max_size=2), min_size=2, max_size=2)
DATA = SQUARES.map(lambda square: square * 8)


@pytest.mark.parametrize("media_type", [codec.JSON, codec.MSGPACK])
@QUICK
@given(data=st.data())
def test_arrays_survive_a_round_trip_exactly(media_type, data):
    dtype = data.draw(st.sampled_from(["<c8", ">c8", "<c16", ">c16"]))
    array = data.draw(
        arrays(dtype, array_shapes(max_dims=3, max_side=4), elements={"allow_nan": False, "allow_infinity": False})
    ).T
    found = codec.read_array("y", codec.loads(codec.dumps({"y": array}, media_type), media_type)["y"])
    np.testing.assert_array_equal(found, array)


@pytest.mark.parametrize(
    ("media_type", "dump"), [(codec.JSON, lambda body: json.dumps(body).encode()), (codec.MSGPACK, msgpack.packb)]
)
def test_no_body_causes_a_server_error(http, client, name, media_type, dump):
    client.create_cell(name, np.eye(2), antennas=2, **PACKETS)

    @settings(QUICK, max_examples=400)
    @given(st.sampled_from(ROUTES), st.data())
    def send(route, data):
        method, path, schema, good = route
        body = dump(
            good
            | data.draw(
                st.dictionaries(
                    st.sampled_from(list(schema.model_fields)), SQUARES | DATA | NUMBERS | ANYTHING, max_size=2
                )
            )
        )
        if data.draw(st.integers(0, 4)) == 0:
            cut = data.draw(st.integers(0, len(body)))
            body = body[:cut] + data.draw(st.binary(max_size=3)) + body[cut + 1 :]
        response = http.request(method, f"/v1/cells/{name}{path}", content=body, headers={"content-type": media_type})
        assert response.status_code < 500, response.text
        assert response.is_error or "misfit" not in response.text or "null" not in response.text

    send()


def test_schemathesis_finds_no_server_error(service, tmp_path, thorough):
    checks = "not_a_server_error,content_type_conformance,response_schema_conformance"
    command = [
        Path(sys.executable).with_name("schemathesis"),
        "run",
        f"{service.url}/openapi.json",
        "--checks",
        checks,
        "--seed",
        "1",
    ]
    command += [
        "--max-examples",
        "200" if thorough else "6",
        "--phases",
        "examples,coverage,fuzzing" if thorough else "examples,fuzzing",
    ]
    run = subprocess.run([*command, "--suppress-health-check", "all"], cwd=tmp_path, capture_output=True, text=True)
    print(run.stdout[-1500:])
    assert run.returncode == 0, run.stdout[-6000:] + run.stderr
