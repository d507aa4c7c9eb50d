import json

import numpy as np
import pytest

from helpers import as_json, cell_as_json
from juicerx_clients.simulator import Scenario, Simulation

SMALL = Simulation(Scenario(ues=6, antennas=3, pilot_length=4, active=1))
CELL, Y, R = cell_as_json(SMALL), SMALL.block(0).y, SMALL.covariances[0]

CASES = {
    "short block": ("POST", "/blocks", {"y": as_json(Y[:-1])}, 422, "y", "(3, 3)"),
    "NaN": ("POST", "/blocks", {"y": as_json(Y * np.nan)}, 422, "y", "nan"),
    "infinity": ("POST", "/blocks", {"y": as_json(Y + np.inf)}, 422, "y", "inf"),
    "ragged": ("POST", "/blocks", {"y": {"re": [[1], [1, 2]], "im": [[1], [1, 2]]}}, 422, "y", "different lengths"),
    "halves differ": ("POST", "/blocks", {"y": {"re": [[1, 2]], "im": [[1]]}}, 422, "y", "(1, 1)"),
    "text": ("POST", "/blocks", {"y": "hello"}, 422, "y", "hello"),
    "no block": ("POST", "/blocks", {}, 422, "y", "no value"),
    "not an object": ("POST", "/blocks", [1], 422, "body", "[1]"),
    "unknown field": ("POST", "/blocks", {"y": as_json(Y), "k": 3}, 422, "k", "'k'"),
    "negative index": ("POST", "/blocks", {"y": as_json(Y), "index": -1}, 422, "index", "-1"),
    "unknown detector": ("POST", "/blocks", {"y": as_json(Y), "detector": "oracle"}, 422, "detector", "oracle"),
    "one bad block": ("POST", "/batches", {"y": as_json([Y, Y * np.nan])}, 422, "y", "[1, 0, 0]"),
    "negative": ("PUT", "/ues/0/covariance", {"covariance": as_json(-R)}, 422, "covariance", "eigenvalue"),
    "not Hermitian": ("PUT", "/ues/0/covariance", {"covariance": as_json(np.triu(R))}, 422, "covariance", "transpose"),
    "unknown UE": ("PUT", "/ues/6/covariance", {"covariance": as_json(R)}, 404, "ue", "6"),
    "UE not a number": ("GET", "/ues/x", None, 422, "ue", "'x'"),
    "unknown cell": ("POST", "-2/blocks", {"y": as_json(Y)}, 404, "cell", "-2"),
    "odd cell name": ("PUT", "%00", CELL, 422, "cell", "x00"),
    "zero pilot": ("PUT", "/ues/0", {"pilot": [0, 0, 0, 0]}, 422, "pilot", "zero"),
    "zero column": ("PUT", "", CELL | {"pilots": as_json(SMALL.pilots * [1, 1, 0, 1, 1, 1])}, 422, "pilots", "UE 2"),
    "wrong antennas": ("PUT", "", CELL | {"antennas": 4}, 422, "covariances", "(6, 3, 3)"),
    "negative power": ("PUT", "", CELL | {"powers": [1, 1, 1, -2, 1, 1]}, 422, "powers", "UE 3"),
    "zero noise": ("PATCH", "", {"noise_variance": 0}, 422, "noise_variance", "0"),
    "NaN noise": ("PATCH", "", {"noise_variance": np.nan}, 422, "noise_variance", "nan"),
    "half good": ("PATCH", "", {"window": 5, "learn": "yes"}, 422, "learn", "yes"),
    "unknown setting": ("PATCH", "", {"hyperparameters": {"admm": {"x": 1}}}, 422, "hyperparameters.admm", "'x'"),
}


@pytest.mark.parametrize(("method", "path", "body", "status", "field", "quoted"), CASES.values(), ids=CASES)
def test_a_refusal_names_its_cause_and_changes_nothing(http, name, method, path, body, status, field, quoted):
    cell = f"/v1/cells/{name}"
    before = http.put(cell, json=CELL).json()
    response = http.request(method, cell + path, content=json.dumps(body), headers={"content-type": "application/json"})
    problem = response.json()
    assert response.headers["content-type"] == "application/problem+json"
    assert (response.status_code, problem["status"], problem["field"]) == (status, status, field)
    came, expected = problem["detail"].split("; expected ")
    assert quoted in came
    assert expected
    assert http.get(cell).json() == before
    assert http.post(f"{cell}/blocks", json={"y": as_json(Y)}).json()["index"] == 0


@pytest.mark.parametrize(
    ("kind", "body", "status"),
    [("application/json", b'{"y": ', 400), ("application/msgpack", b"\xc1", 400), ("text/csv", b"1", 415)],
)
def test_a_body_that_cannot_be_read(http, kind, body, status):
    response = http.post("/v1/cells/any/blocks", content=body, headers={"content-type": kind})
    assert (response.status_code, response.json()["status"]) == (status, status)
