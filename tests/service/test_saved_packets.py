"""A cell with packets in a file and in a store, and the format number that keeps it from older versions."""

import io
import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from juicerx import Receiver
from juicerx.cells import saved
from juicerx.cells.station import Station
from juicerx.phy.setup import UeInput
from packet_traffic import CELL, KINDS, PILOTS, UES, assert_delivered, sent

FIXTURES = Path(__file__).parent.parent / "fixtures"
COLD = CELL | {"gains": None, "noise_variance": None, "learn": True, "window": 16}


@pytest.fixture(scope="module", params=["grid", "capture"])
def learned(request):
    """The file of a cold cell inside its second window, and the next block."""
    receiver = Receiver(**COLD | KINDS[request.param])
    for seed in range(20):
        block = sent(seed, kind=request.param)
        receiver.receive(block.y, data=block.data)
    assert receiver.describe_noise()["source"] == "learned"
    return receiver, sent(20, kind=request.param)


def test_it_goes_through_a_file_a_pickle_and_a_service(learned, client, name, tmp_path):
    receiver, block = learned
    receiver.save(path := tmp_path / "cell.npz")
    remote = client.load_cell(name, path)
    remote.save(path)
    for other in pickle.loads(pickle.dumps(receiver)), remote, Receiver.load(path):
        assert_delivered(other.receive(block.y, data=block.data), block)
        np.testing.assert_array_equal(other.describe_noise()["covariance"], receiver.noise_covariance())


def test_it_survives_a_restart_and_goes_on_learning(learned, store):
    receiver, block = learned
    station = Station(store)
    station.store.put_state("c", before := saved.loads("file", receiver.__getstate__()))
    station.store.put_ue("c", 500, UeInput(PILOTS[::-1, 0]))
    station.stop()

    station = Station(store)
    snapshot = station.snapshots.refresh("c")
    assert_delivered(station.receive(snapshot, snapshot.options, block.y, None, data=block.data).reception, block)
    after = station.state_of("c")
    station.stop()
    assert after.waveform == before.waveform
    np.testing.assert_equal(after.history, before.history)
    for ue in block.active:
        assert not np.array_equal(after.memory.moments[ue], before.memory.moments.get(ue))


def format_of(data):
    with np.load(io.BytesIO(data)) as members:
        return json.loads(members["juicerx_cell"].item())["format"]


@pytest.mark.parametrize(
    ("fields", "background", "number"),
    [
        ({"sample_rate": 1e6, "max_delay": 1e-6, "activity_rate": 0.1}, {}, 1),
        ({"data_length": 8}, {}, 2),
        ({"sample_rate": 1e6, "min_delay": -1e-6}, {}, 2),
        ({"sample_rate": 1e6, "block_length": 20}, {}, 2),
        ({"activity_rate": np.full(UES, 0.1)}, {}, 2),
        ({}, {"heavy_tails": True}, 2),
        ({}, {"warning": "poor fit: in most blocks"}, 2),
    ],
)
def test_a_file_has_the_oldest_format_that_holds_its_cell(fields, background, number):
    state = saved.loads("file", Receiver(PILOTS, antennas=2, **fields).__getstate__())
    assert format_of(saved.dumps(replace(state, background=replace(state.background, **background)))) == number


def test_a_file_of_format_2_opens_whole():
    """It holds the grid's cell of `learned`, with rates, heavy tails and a warning added, and is never rewritten."""
    data = (FIXTURES / "cell-2.npz").read_bytes()
    assert (format_of(data), saved.loads("file", data).background.heavy_tails) == (2, True)
    receiver, block = Receiver.load(FIXTURES / "cell-2.npz"), sent(20)
    cell = receiver.describe()
    for field in KINDS["grid"].keys() | {"data_length", "modulation", "payload_bits", "scrambling_id"}:
        np.testing.assert_equal(cell[field], (CELL | KINDS["grid"])[field])
    assert cell["activity_rate"] == np.linspace(0.1, 0.2, UES).tolist()
    assert (cell["window_index"], cell["window_blocks"], cell["standing_warning"][:8]) == (1, 4, "offsets:")
    assert_delivered(receiver.receive(block.y, data=block.data), block)
