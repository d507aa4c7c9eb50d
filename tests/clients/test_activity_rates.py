"""An `activity_rate` per UE, through the library, the service, the clients and recordings."""

import asyncio
import json

import numpy as np
import pytest
import scipy.io
from typer.testing import CliRunner

from juicerx import InvalidInput, Receiver
from juicerx_clients import AsyncClient, ServiceError
from juicerx_clients.cli import app, flags
from reference import gaussian

# Orthogonal pilots, and a block that shows each UE equally and doubtfully: only the prior can tell them apart.
PILOTS = np.eye(32)
CELL = {"pilots": PILOTS[:, :6], "antennas": 4, "gains": 4.0, "noise_variance": 1.0, "learn": False}
DOUBTFUL = gaussian(np.random.default_rng(0), 32, 4)
DOUBTFUL[:8] *= 3.1 / np.linalg.norm(DOUBTFUL[:8], axis=1, keepdims=True)  # a likelihood ratio of 3.5
RATES = [0.01, 0.9, 0.02, 0.03, 0.8, 0.04]
MEAN = 0.3


@pytest.fixture(params=["library", "service"])
def make(request, name):
    if request.param == "library":
        return Receiver
    return lambda **fields: request.getfixturevalue("client").create_cell(name, **fields)


def found(cell, **own):
    return cell.receive(DOUBTFUL, **own).active.tolist()


def rates_of(cell):
    described = cell.describe()
    return dict(zip(described["ues"], described["activity_rate"], strict=True))


def test_true_rates_make_fewer_errors_and_wrong_ones_more():
    rng = np.random.default_rng(1)
    pilots, rates = gaussian(rng, 16, 40) / 4, np.repeat([0.6, 0.01], [5, 35])
    sent = rng.random((150, 40)) < rates
    y = pilots @ (2 * gaussian(rng, 150, 40, 4) * sent[..., None]) + gaussian(rng, 150, 16, 4)
    receiver = Receiver(pilots, antennas=4, gains=4.0, noise_variance=1.0, learn=False)

    def errors(stated):
        replies = receiver.receive_batch(y, activity_rate=stated, scores=True)
        return np.sum((np.array([reply.scores for reply in replies]) > 0.5) != sent)

    assert 1.3 * errors(rates) < errors(rates.mean()) < errors(rates[::-1]) / 1.3


def test_the_confidences_follow_from_bayes_rule():
    odds = np.exp(3.1**2 * 4 / 5) / 5**4 * np.divide(RATES, np.subtract(1, RATES))
    scores = Receiver(**CELL, activity_rate=RATES).receive(DOUBTFUL, scores=True).scores
    assert scores == pytest.approx(odds / (1 + odds), abs=0.05)  # the share of active UEs is uncertain too


def test_a_block_may_bring_its_own_in_any_shape(make):
    cell = make(**CELL, activity_rate=np.array(RATES)[:, None])
    assert cell.describe()["activity_rate"] == RATES
    for own in [0.8, 0.03, 0.02, 0.9, 0.01, 0], np.array([[0.9, 0, 0, 1, 0, 0]], np.float32), (1, 0, 0, 1, 0, 0):
        assert found(cell, activity_rate=own) == [0, 3]
    assert found(cell, activity_rate=1e-3) == []
    assert [reply.active.tolist() for reply in cell.receive_batch([DOUBTFUL] * 2, activity_rate=PILOTS[2, :6])] == [
        [2]
    ] * 2
    assert found(cell) == [1, 4]
    assert cell.receive(10 * PILOTS[:, :1] * DOUBTFUL, activity_rate=np.zeros(6)).active.tolist() == [0]
    cell.update(activity_rate=None)
    assert cell.describe()["activity_rate"] is None


def test_they_stay_with_their_ues_through_joins_leaves_and_files(make, client, name, tmp_path):
    cell = make(**CELL | {"gains": [0, 4, 4, 4, 4, 4]}, activity_rate=RATES)  # UE 0 is silent, and still has a place
    cell.leave(1)
    cell.leave(2)
    for ue, column in (999_999, 7), (1, 1), (4, 4):  # a new id, one that has left, and a replacement
        cell.join(ue, PILOTS[:, column], gain=4.0)
    expected = pytest.approx({0: 0.01, 1: MEAN, 3: 0.03, 4: 0.8, 5: 0.04, 999_999: MEAN})
    assert rates_of(cell) == expected
    cell.save(tmp_path / "joined.npz")
    assert rates_of(Receiver.load(tmp_path / "joined.npz")) == expected

    assert found(cell, activity_rate=[1, 0, 0, 0, 1, 0]) == [5]
    cell.update(activity_rate=[0, 0, 0.9, 0, 0, 0.6])
    cell.leave(1)
    cell.update(window=50)
    cell.save(tmp_path / "cell.npz")
    for one in cell, Receiver.load(tmp_path / "cell.npz"), client.load_cell(f"{name}-loaded", tmp_path / "cell.npz"):
        one.join(2, PILOTS[:, 2], gain=0.0)
        assert rates_of(one) == pytest.approx({0: 0, 2: 0.25, 3: 0.9, 4: 0, 5: 0, 999_999: 0.6})
        assert found(one) == [3, 999_999]


def test_the_mean_outlasts_every_ue_that_had_a_rate(make):
    cell = make(**CELL | {"pilots": PILOTS[:, :2]}, activity_rate=[1, 0.8])
    cell.leave(0)
    cell.leave(1)
    cell.join(9, PILOTS[:, 0], gain=4.0)
    assert rates_of(cell) == {9: 0.9}
    assert found(cell) == [9]


def test_unusable_rates_are_refused_with_their_cause_and_change_nothing(make):
    cell = make(**CELL, activity_rate=RATES)
    before = cell.describe()
    attempts = [
        lambda rates: make(**CELL, activity_rate=rates),
        lambda rates: cell.update(window=7, activity_rate=rates),
        lambda rates: cell.receive(DOUBTFUL, activity_rate=rates),
        lambda rates: cell.receive_batch([DOUBTFUL] * 2, activity_rate=rates),
    ]
    for rates, cause in [
        (RATES[:5], "got 5 numbers; expected one number, or one for each of the 6 UEs"),
        (np.reshape(RATES, (2, 3)), r"got shape \(2, 3\)"),
        ([0, 0, 1.5, 0, 0, 0], "got 1.5 for UE 2"),
        ([0, 0, 0, np.nan, 0, 0], "got nan for UE 3"),
        ([0, -0.1, 0, 0, 0, 0], "got -0.1 for UE 1"),
        (["often"] * 6, "often"),
        (0, "got 0"),
    ]:
        for attempt in attempts:
            with pytest.raises((InvalidInput, ServiceError), match=cause) as refusal:
                attempt(rates)
            assert (refusal.value.field, getattr(refusal.value, "status", 422)) == ("activity_rate", 422)
    assert cell.describe() == before


@pytest.mark.parametrize("fault", [{"ids": [5, 4, 3, 2, 1, 0]}, {"rates": [0.5]}, {"rates": [2] * 6}, {"mean": None}])
def test_a_file_with_damaged_rates_is_refused(fault, tmp_path):
    Receiver(**CELL, activity_rate=RATES).save(path := tmp_path / "cell.npz")
    with np.load(path) as file:
        arrays = dict(file)
    header = json.loads(arrays["juicerx_cell"].item())
    header["options"]["activity_rate"] |= fault
    np.savez(path, **arrays | {"juicerx_cell": json.dumps(header)})
    with pytest.raises(InvalidInput, match="fault in activity_rate"):
        Receiver.load(path)


def test_the_callers_array_is_not_kept():
    rates = np.array(RATES)
    receiver = Receiver(**CELL, activity_rate=rates)
    rates[:] = 0
    assert found(receiver) == [1, 4]


def test_json_and_both_streams_take_them(service, client, http, name):
    cell = client.create_cell(name, **CELL)
    assert http.patch(f"/v1/cells/{name}", json={"activity_rate": RATES}).json()["activity_rate"] == RATES
    stored_form = {"ids": [0], "rates": [1], "mean": 0}
    assert http.patch(f"/v1/cells/{name}", json={"activity_rate": stored_form}).status_code == 422
    assert [reply.active.tolist() for reply in cell.stream([DOUBTFUL], activity_rate=PILOTS[5, :6])] == [[5]]

    async def streamed():
        async with AsyncClient(service.url) as other:
            replies = other.cell(name).stream([DOUBTFUL], activity_rate=PILOTS[3, :6])
            return [reply.active.tolist() async for reply in replies]

    assert asyncio.run(streamed()) == [[3]]


@pytest.mark.parametrize(
    ("variables", "active", "note"),
    [
        ({"activity_rate": RATES}, [1, 4], ""),
        ({"known": {"activity_rate": RATES}}, [1, 4], "is read as activity_rate"),
        ({"activity_rate": 0.95}, [0, 1, 2, 3, 4, 5], ""),
        ({"activity_rate": RATES[:4]}, None, "each of the 6 UEs. It is left out"),
        ({"activity_rate": 10}, None, "It is left out"),
    ],
)
def test_a_recording_may_state_them(variables, active, note, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(flags, "prepare_kernels", lambda detectors: None)
    scipy.io.savemat("in.mat", CELL | {"gains": [4.0] * 6, "y": DOUBTFUL} | variables)
    result = CliRunner().invoke(app, ["detect", "in.mat", "--output", "out.json"], catch_exceptions=False)
    assert note in " ".join(result.stderr.split())
    (reply,) = json.loads((tmp_path / "out.json").read_text())
    assert reply["active"] == (found(Receiver(**CELL)) if active is None else active)
