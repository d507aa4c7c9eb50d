"""Packets, from files and flags to results."""

import csv
import json
from contextlib import ExitStack

import numpy as np
import pytest
import scipy.io

from helpers import blocks_of
from juicerx import InvalidInput
from juicerx_clients.recordings import export
from juicerx_clients.recordings.reader import Recording
from juicerx_clients.recordings.roles import Hints
from juicerx_clients.recordings.truth import Sent
from juicerx_clients.simulator import Scenario, Simulation

SIZE = {"ues": 20, "antennas": 6, "pilot_length": 16, "active": 2, "snr_db": 30}
FORMAT = {"data_length": 24, "modulation": "16qam", "payload_bits": 28, "scrambling_id": 5}
FLAT = Simulation(Scenario(**SIZE, **FORMAT))
OFDM = Simulation(Scenario(**SIZE, **FORMAT, waveform="ofdm", max_delay=2e-6, data_amplitude=0.5))
SAMPLES = Simulation(Scenario(**SIZE, **FORMAT, waveform="samples", max_delay=2e-6))
BLOCKS = blocks_of(FLAT, 3)
Y, DATA = np.array([block.y for block in BLOCKS]), np.array([block.data for block in BLOCKS])
PAYLOADS = np.concatenate([block.payloads for block in BLOCKS])
KNOWN = {name: FLAT.cell()[name] for name in ("pilots", "covariances", "powers", "noise_variance")}
FLAGS = [f"--{name.replace('_', '-')}={value}" for name, value in FORMAT.items()]


def read(path, setup=None, **hints):
    """The blocks, their data, the cell, the truth and the notes."""
    with ExitStack() as stack:
        recording = Recording(path, setup, Hints(**hints), stack, (notes := []).append)
        blocks = recording.blocks_for(cell := recording.cell())
        truth = recording.truth(blocks, Sent("payloads", 28))
        return *blocks.split(blocks.read(0, blocks.count)), cell, truth, " ".join(notes)


@pytest.fixture
def sample(tmp_path):
    export.export(tmp_path / "sample.npz", FLAT, BLOCKS)
    return tmp_path / "sample.npz"


@pytest.mark.parametrize("suffix", [*export.SUFFIXES, ".v73.mat"])
@pytest.mark.parametrize("simulation", [FLAT, OFDM, SAMPLES], ids=["flat", "ofdm", "samples"])
def test_every_export_reads_back_with_its_packets(tmp_path, simulation, suffix):
    blocks, path = blocks_of(simulation, 3), tmp_path / f"sample{suffix}"
    y, data, cell, truth, _ = read(path, export.export(path, simulation, blocks, v73="v73" in suffix))
    np.testing.assert_allclose(y, [block.y for block in blocks], rtol=1e-6)
    np.testing.assert_allclose(data, [block.data for block in blocks], rtol=1e-6)
    np.testing.assert_array_equal(truth.block(2).payloads, blocks[2].payloads)
    for name in *FORMAT, "data_amplitude", "data_frequencies", "data_times":
        np.testing.assert_array_equal(cell.get(name), simulation.cell().get(name))


def test_a_struct_may_hold_the_format_and_the_data(tmp_path):
    run = {"y": np.moveaxis(Y, 0, -1), "data": np.moveaxis(DATA, 0, -1)}
    scipy.io.savemat(tmp_path / "run.mat", {"run": run, "p": FORMAT | {"modulation": "16QAM"}, "Phi": FLAT.pilots})
    _, data, cell, *_ = read(tmp_path / "run.mat")
    np.testing.assert_array_equal(data, DATA)
    assert (FORMAT | {"antennas": 6}).items() <= cell.items()


@pytest.mark.parametrize(("samples", "has_data"), [(np.concatenate([Y, DATA], axis=1), True), (Y, False)])
def test_data_follow_an_annotated_pilot_if_there_is_room(tmp_path, samples, has_data):
    setup = export.export(path := tmp_path / "air.sigmf-meta", FLAT, BLOCKS)
    samples.astype("<c8").tofile(tmp_path / "air.sigmf-data")
    marks = [{"core:sample_start": n * samples.shape[1], "core:sample_count": 16} for n in range(3)]
    overall = {"core:datatype": "cf32_le", "core:num_channels": 6}
    path.write_text(json.dumps({"global": overall, "annotations": marks}))
    y, data, *_, notes = read(path, setup)
    np.testing.assert_allclose(y, Y, rtol=1e-6)
    assert (data is not None) == has_data == ("only pilots" not in notes)


@pytest.mark.parametrize(
    "stray", [{"data": [1, 2], "modulation": "8psk"}, {"data_length": 180, "modulation": "8psk"}, {"payload_bits": 8}]
)
def test_variables_that_merely_have_these_names_do_no_harm(tmp_path, stray):
    np.savez(tmp_path / "old.npz", y=Y, **KNOWN, **stray)
    _, data, cell, *_ = read(tmp_path / "old.npz")
    assert data is None
    assert not cell.keys() & FORMAT


@pytest.mark.parametrize(
    ("changes", "hints", "cause"),
    [
        ({"data": DATA[:, :20]}, {}, "expected 3 x 24 x 6"),
        ({"modulation": 4}, {}, "expected one word of text"),
        ({}, {"payload_bits": 200}, "at least 211 coded bits"),
        ({}, {"data_name": "rx"}, "name it with --data-name"),
    ],
)
def test_data_that_do_not_fit_are_refused(tmp_path, changes, hints, cause):
    np.savez(tmp_path / "bad.npz", **KNOWN | FORMAT | {"y": Y, "data": DATA} | changes)
    with pytest.raises(InvalidInput, match=cause):
        read(tmp_path / "bad.npz", **hints)


def test_a_raw_capture_with_gaps_takes_its_format_from_flags(command, tmp_path):
    capture = np.pad(np.concatenate([Y, DATA], axis=1), ((0, 0), (7, 3), (0, 0)))
    capture[1, 40] = np.nan
    capture.astype("<c8").tofile(tmp_path / "air.cfile")
    np.savez(tmp_path / "cell.npz", **KNOWN)
    cut = ["--setup", tmp_path / "cell.npz", "--offset", 7, "--period", 50, *FLAGS]
    said = command("detect", tmp_path / "air.cfile", *cut, "--output", tmp_path / "found.csv")
    assert "4 packet(s) were decoded" in said
    rows = list(csv.DictReader((tmp_path / "found.csv").read_text().splitlines()))
    assert [row["delivered"] for row in rows] == ["1", "1", "", "1", "1"]
    expected = [f"0x{int(''.join(map(str, bits)), 2):07x}0" for bits in PAYLOADS[[0, 1, 4, 5]]]
    assert [row["payload"] for row in rows if row["ue"]] == expected


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".json"])
def test_detect_writes_the_payloads_and_their_soft_bits(command, sample, tmp_path, suffix):
    output = tmp_path / f"found{suffix}"
    summary = json.loads(command("detect", sample, "--output", output, "--llrs", "--json"))
    assert (summary["packets"], summary["score"]["packets"], summary["score"]["lost_packets"]) == (6, 6, 0)
    if suffix == ".json":
        replies = json.loads(output.read_text())
        found = {name: np.concatenate([reply[name] for reply in replies]) for name in ("payloads", "delivered", "llrs")}
    else:
        found = scipy.io.loadmat(output) if suffix == ".mat" else dict(np.load(output))
    np.testing.assert_array_equal(found["payloads"], PAYLOADS)
    assert found["delivered"].all()
    assert found["llrs"].shape == (6, 96)


def test_uncoded_data_are_scored_by_their_bits(command, tmp_path):
    command(
        "export", tmp_path / "raw.mat", "--blocks", 2, "--ues", 20, "--active", 2, "--snr-db", 40, "--data-length", 8
    )
    assert "0 of 64 bits wrong" in command("detect", tmp_path / "raw.mat", "--llrs", "--output", tmp_path / "f.npz")


def test_soft_bits_need_data_and_room(command, sample, tmp_path):
    with pytest.raises(SystemExit, match=r"--llrs: got it with a .*, which has no room"):
        command("detect", sample, "--llrs", "--output", tmp_path / "found.csv")
    np.savez(tmp_path / "pilots.npz", y=Y, **KNOWN, **FORMAT)
    with pytest.raises(SystemExit, match="--llrs: got it for blocks without data"):
        command("detect", tmp_path / "pilots.npz", "--llrs", "--output", tmp_path / "found.npz")


def test_a_mended_cell_keeps_its_format(command, tmp_path):
    setup = export.export(path := tmp_path / "air.sigmf", FLAT, blocks_of(FLAT, 8))
    assert "fits these 8 blocks" in command("check", path, "--setup", setup, "--mended", tmp_path / "mended.npz")
    said = command("detect", path, "--setup", tmp_path / "mended.npz", "--output", tmp_path / "found.csv")
    assert "16 packet(s) were decoded" in said


@pytest.mark.parametrize("deadline", [[], ["--deadline-ms", 60_000]], ids=["batch", "stream"])
def test_a_services_cell_delivers_a_recordings_packets(command, service, sample, tmp_path, name, deadline):
    there = ["--url", service.url, "--cell", name]
    assert "24 16qam data symbols, 28 payload bits" in command("setup", sample, *there, *deadline)
    said = command("detect", sample, *there, "--output", tmp_path / "found.csv")
    assert "6 of 6 packets delivered, 0 false" in said
