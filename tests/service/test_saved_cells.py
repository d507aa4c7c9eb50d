"""A cell moves between the library, a file and a service, with all that it has learned."""

import copy
import io
import json
import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

from helpers import assert_same_to_rounding, blocks_of
from juicerx import InvalidInput, Receiver
from juicerx.cells import saved
from juicerx.cells.station import Station
from juicerx_clients import ServiceError
from juicerx_clients.simulator import Scenario, Simulation

FIXTURES = Path(__file__).parent.parent / "fixtures"
SMALL = {"ues": 12, "antennas": 6, "pilot_length": 12, "active": 3, "snr_db": 20, "window": 40}
OFDM = Simulation(Scenario(**SMALL, waveform="ofdm", max_delay=3e-6, max_frequency_offset=300))
BLOCKS = blocks_of(OFDM, 130)


@pytest.fixture
def learned():
    """A cold cell, caught inside its second window."""
    receiver = Receiver(**OFDM.cell() | {"covariances": None, "noise_variance": None})
    receiver.join(500, OFDM.pilots[::-1, 0], gain=2e-13)
    for block in BLOCKS[:61]:
        receiver.receive(block.y)
    assert (receiver.describe_noise()["source"], receiver.describe_ue(0)["source"]) == ("learned", "learned")
    return receiver


def assert_same_ues(one, other):
    for ue in one.describe()["ues"]:
        first, second = one.describe_ue(ue), other.describe_ue(ue)
        for changing in "age_seconds", "state_version":
            del first[changing], second[changing]
        np.testing.assert_equal(first, second)


def test_a_copy_goes_on_learning_exactly_as_its_original(learned, tmp_path):
    learned.save(tmp_path / "cell")
    copies = [Receiver.load(tmp_path / "cell"), pickle.loads(pickle.dumps(learned)), copy.copy(learned)]
    for block in BLOCKS[61:]:
        expected = learned.receive(block.y)
        for other in copies:
            np.testing.assert_equal(vars(other.receive(block.y)), vars(expected))
    assert_same_ues(learned, copies[0])
    copies[2].leave(0)
    assert 0 in learned.describe()["ues"]


def test_a_store_keeps_all_of_it(learned, store):
    station = Station(store)
    station.store.put_state("c", before := saved.loads("file", learned.__getstate__()))
    after = station.state_of("c")
    station.stop()
    for part in "options", "waveform", "window", "stamps", "noise_stamp":
        assert getattr(after, part) == getattr(before, part)
    np.testing.assert_equal([after.memory, after.history], [before.memory, before.history])
    np.testing.assert_equal(vars(after.background.noise), vars(before.background.noise))
    assert before.memory.moments
    assert before.history


def test_it_moves_to_a_service_and_back(learned, client, name, tmp_path):
    learned.save(path := tmp_path / "cell.npz")
    remote = client.load_cell(name, path)
    assert_same_ues(learned, remote)
    reply, expected = remote.receive(BLOCKS[61].y, scores=True), learned.receive(BLOCKS[61].y, scores=True)
    assert reply.index == 61
    assert_same_to_rounding(reply.channels, expected.channels)
    np.testing.assert_allclose(reply.scores, expected.scores, atol=1e-3)
    remote.save(path)
    assert Receiver.load(path).describe()["window_blocks"] == learned.describe()["window_blocks"] == 22


def test_a_file_of_format_1_opens_whole():
    """It holds the cell of `learned`, and is never rewritten."""
    receiver = Receiver.load(FIXTURES / "cell-1.npz")
    cell = receiver.describe()
    assert (cell["ues"], cell["window_index"], cell["window_blocks"]) == ([*range(12), 500], 1, 21)
    assert (receiver.describe_ue(500)["gain"], receiver.describe_noise()["source"]) == (2e-13, "learned")
    assert receiver.timing(0)["settled"]
    before = receiver.describe_ue(0)["samples"]
    for block in BLOCKS[61:]:
        assert receiver.receive(block.y).active.tolist() == block.active.tolist()
    assert receiver.describe_ue(0)["samples"] > before + 5


def rewritten(data, header=None, **arrays):
    with np.load(io.BytesIO(data)) as members:
        whole = dict(members) | arrays
    whole["juicerx_cell"] = np.array(json.dumps(json.loads(whole["juicerx_cell"].item()) | (header or {})))
    np.savez(file := io.BytesIO(), **whole)
    return file.getvalue()


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda data: data[: len(data) // 2], "cannot be read"),
        (lambda data: data[:5000] + bytes(50) + data[5050:], "cannot be read"),
        (lambda data: rewritten(data, {"format": 3}), "newer juicerx"),
        (lambda data: rewritten(data, {"antennas": 7}), "damaged"),
        (lambda data: rewritten(data, moments=np.zeros((12, 3))), "damaged"),
        (lambda data: rewritten(data, noise_covariance=-np.eye(6)), "positive semidefinite"),
        (lambda data: rewritten(data, pilots=np.array([print])), "cannot be read"),
    ],
)
def test_a_spoiled_file_is_refused_and_changes_nothing(spoil, cause, client, name, tmp_path):
    (path := tmp_path / "cell.npz").write_bytes(spoil((FIXTURES / "cell-1.npz").read_bytes()))
    with pytest.raises(InvalidInput, match=cause):
        Receiver.load(path)
    with pytest.raises(ServiceError, match=cause) as refusal:
        client.load_cell(name, path)
    assert (refusal.value.status, name in client.cells()) == (422, False)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "cell.npz").write_bytes(b"old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match=r"No space.*cell\.npz"):
        Receiver(np.eye(2), antennas=2).save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize(
    ("fixture", "cell", "file"),
    [
        ("store-0003.db", "timed", "cell-1.npz"),
        ("store-0004.db", "timed", "cell-1.npz"),
        ("store-0004.db", "packets", "cell-2.npz"),
    ],
)
def test_a_stored_cell_with_timing_opens_whole(fixture, cell, file, tmp_path):
    """From format 0003 on, a store's fixture also holds the saved cells of its time."""
    station = Station(shutil.copy(FIXTURES / fixture, str(tmp_path)))
    stored, expected = station.state_of(cell), saved.loads("file", (FIXTURES / file).read_bytes())
    station.stop()
    assert (stored.waveform, stored.options.of_the_cell()) == (expected.waveform, expected.options.of_the_cell())
    for part in "heavy_tails", "warning":
        assert getattr(stored.background, part) == getattr(expected.background, part)
    np.testing.assert_equal(stored.memory, expected.memory)
    np.testing.assert_equal(*({number: vars(ue) for number, ue in state.ues.items()} for state in (stored, expected)))


def test_saving_over_a_file_keeps_its_permissions(client, name, tmp_path):
    (path := tmp_path / "cell.npz").touch()
    remote = client.create_cell(name, np.eye(2), antennas=2)
    owner = (1234, 4321) if os.geteuid() == 0 else (path.stat().st_uid, path.stat().st_gid)
    os.chown(path, *owner)
    for cell, mode in (Receiver(np.eye(2), antennas=2), 0o600), (remote, 0o664):
        path.chmod(mode)
        cell.save(path)
        assert (path.stat().st_mode & 0o777, path.stat().st_uid, path.stat().st_gid) == (mode, *owner)
