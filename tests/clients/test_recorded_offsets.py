"""A cell's waveform, from files and flags to results."""

import csv
import json
from contextlib import ExitStack

import numpy as np
import pytest
import scipy.io
import sigmf

from helpers import assert_same_to_rounding, blocks_of, juicerx
from juicerx import InvalidInput, Receiver
from juicerx_clients.recordings import export, replay, results
from juicerx_clients.recordings.reader import Recording
from juicerx_clients.recordings.roles import Hints
from juicerx_clients.simulator import Scenario, Simulation

SIZE = {"ues": 20, "antennas": 6, "pilot_length": 16, "active": 2, "snr_db": 25}
OFDM = Simulation(Scenario(**SIZE, waveform="ofdm", max_delay=4e-6, max_frequency_offset=1000))
SAMPLES = Simulation(Scenario(**SIZE, waveform="samples", sample_rate=2e6, max_delay=1.2e-6))
BARE = {"y": np.ones((2, 4, 3)), "pilots": np.eye(4)}


def read(path, setup=None, **hints):
    with ExitStack() as stack:
        recording = Recording(path, setup, Hints(**hints), stack, print)
        cell = recording.cell()
        blocks = recording.blocks_for(cell)
        return blocks.read(0, blocks.count), cell


@pytest.mark.parametrize("suffix", export.SUFFIXES)
@pytest.mark.parametrize("simulation", [OFDM, SAMPLES], ids=["ofdm", "samples"])
def test_every_export_reads_back_with_its_waveform(tmp_path, simulation, suffix):
    blocks, path = blocks_of(simulation, 3), tmp_path / f"sample{suffix}"
    y, cell = read(path, export.export(path, simulation, blocks))
    np.testing.assert_allclose(y, [block.y for block in blocks], rtol=1e-6)
    for name in "frequencies", "times", "sample_rate", "max_delay", "max_frequency_offset":
        np.testing.assert_array_equal(cell.get(name), simulation.cell().get(name))


def test_sigmf_gives_the_sample_rate_unless_a_flag_does(tmp_path):
    np.arange(60, dtype="<c8").tofile(tmp_path / "air.sigmf-data")
    overall = {"core:datatype": "cf32_le", "core:sample_rate": 2e6}
    sigmf.SigMFFile(data_file=tmp_path / "air.sigmf-data", global_info=overall).tofile(tmp_path / "air")
    np.savez(tmp_path / "setup.npz", pilots=np.eye(4))
    files = tmp_path / "air.sigmf-meta", tmp_path / "setup.npz"
    y, cell = read(*files, max_delay=1e-6)
    assert (y.shape, cell["sample_rate"]) == ((10, 6, 1), 2e6)
    assert read(*files, max_delay=1e-6, sample_rate=1e6)[0].shape == (12, 5, 1)
    assert read(*files)[0].shape == (15, 4, 1)


def test_a_variable_that_only_shares_a_name_matters_only_with_offsets(tmp_path):
    np.savez(path := tmp_path / "old.npz", **BARE, times=[0.5, 1.5])
    assert "times" not in read(path)[1]
    with pytest.raises(InvalidInput, match=r"times in .*old\.npz: got shape \(2,\)"):
        read(path, max_frequency_offset=100)
    assert read(path, max_frequency_offset=100, times=[0, 1, 2, 3])[1]["times"] == [0, 1, 2, 3]
    np.savez(path, **BARE)
    with pytest.raises(InvalidInput, match="max_delay: got it without frequencies or sample_rate"):
        read(path, max_delay=1e-6)


def test_results_hold_the_true_offsets_and_responses(tmp_path):
    blocks = blocks_of(OFDM, 3)
    export.export(path := tmp_path / "sample.mat", OFDM, blocks)
    with ExitStack() as stack:
        recording = Recording(path, None, Hints(), stack, print)
        cell = recording.cell() | {"window": 1000, "learn": False}
        replies = list(replay.in_process(cell, recording.blocks_for(cell), responses=True))
    for suffix in results.SUFFIXES:
        results.write_replies(tmp_path / f"found{suffix}", replies)
    truth, found = scipy.io.loadmat(path), np.load(tmp_path / "found.npz")
    np.testing.assert_allclose(found["delays"], truth["true_delays"][found["active"], found["block"]], atol=2e-7)
    responses = np.concatenate([block.responses for block in blocks])
    assert np.linalg.norm(found["responses"] - responses) < 0.1 * np.linalg.norm(responses)
    np.testing.assert_array_equal(scipy.io.loadmat(tmp_path / "found.mat")["responses"], found["responses"])
    rows = csv.DictReader((tmp_path / "found.csv").read_text().splitlines())
    hertz = np.concatenate([block.frequency_offsets for block in blocks])
    np.testing.assert_allclose([float(row["frequency_offset"]) for row in rows], hertz, atol=80)


def test_detect_cuts_blocks_to_the_length_of_a_services_cell(service, client, name, tmp_path):
    blocks = blocks_of(SAMPLES, 3)
    export.export(path := tmp_path / "air.cfile", SAMPLES, blocks)
    client.create_cell(name, **SAMPLES.cell())
    run = juicerx("detect", path, "--url", service.url, "--cell", name, "--output", tmp_path / "found.json")
    assert run.returncode == 0, run.stderr
    for reply, block in zip(json.loads((tmp_path / "found.json").read_text()), blocks, strict=True):
        np.testing.assert_allclose(reply["delays"], block.delays, atol=3e-8)
        assert not {"frequency_offsets", "responses"} & reply.keys()


def test_the_client_returns_what_the_library_does(client, name):
    known = OFDM.cell() | {"learn": False}
    y = OFDM.block(0).y
    cell = client.create_cell(name, **known | {"times": tuple(known["times"])})
    expected = Receiver(**known).receive(y, responses=True)
    reply, silent = cell.receive_batch([y, 0 * y], responses=True)
    for member in "delays", "frequency_offsets", "responses":
        assert_same_to_rounding(getattr(reply, member), getattr(expected, member))
    assert (silent.delays.shape, silent.responses.shape) == ((0,), (0, 16, 6))
    assert cell.receive(y).responses is None


@pytest.mark.parametrize("stray", [{"max_delay": 3}, {"delay_spread": np.ones(4)}])
def test_an_offset_in_a_file_that_places_no_rows_is_passed_over(tmp_path, stray):
    np.savez(path := tmp_path / "r.npz", pilots=np.eye(4), y=np.ones((4, 2)), **stray)
    y, cell = read(path)
    assert (y.shape, stray.keys() & cell.keys()) == ((1, 4, 2), set())
