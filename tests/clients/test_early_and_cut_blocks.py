"""`min_delay` and `block_length`, on their way through the library, the service, files and flags."""

import json
from contextlib import ExitStack

import numpy as np
import pytest
from typer.testing import CliRunner

from helpers import blocks_of, setup_of
from juicerx import InvalidInput, Receiver
from juicerx.cells import whole
from juicerx.cells.capacity import Capacity
from juicerx.cells.state import CellState
from juicerx.cells.station import Station
from juicerx_clients.cli import app
from juicerx_clients.recordings import export
from juicerx_clients.recordings.reader import Recording
from juicerx_clients.recordings.roles import Hints
from juicerx_clients.simulator import Scenario, Simulation

PILOTS = np.exp(2j * np.pi * np.random.default_rng(0).random((8, 5)))
GRID = {"frequencies": 30e3 * np.arange(8)}
SAMPLES = {"sample_rate": 1e6}
CUT = SAMPLES | {"min_delay": -2e-6, "max_delay": 3e-6, "block_length": 9}
WAVEFORM = ("frequencies", "times", "sample_rate", "min_delay", "max_delay", "block_length")
EARLY = Scenario(ues=20, antennas=6, pilot_length=16, active=2, waveform="samples", min_delay=-2e-6, max_delay=1e-6)


def read(path, setup=None, **hints):
    """The blocks' shape, the cell and the notes."""
    notes = []
    with ExitStack() as stack:
        recording = Recording(path, setup, Hints(**hints), stack, notes.append)
        blocks = recording.blocks_for(cell := recording.cell())
        return blocks.read(0, blocks.count).shape, cell, notes


@pytest.mark.parametrize(
    ("fields", "rows"),
    [
        (SAMPLES | {"min_delay": -2e-6, "max_delay": 3e-6}, 11),
        (SAMPLES | {"min_delay": -2e-6, "max_delay": -1e-6}, 8),
        (SAMPLES | {"min_delay": 1e-6, "max_delay": 1.5e-6}, 10),
        (CUT, 9),
        (CUT | {"block_length": 20.0}, 20),
        (SAMPLES | {"block_length": 12}, 12),
        (GRID | {"min_delay": -1e-6, "max_delay": 1e-6, "block_length": 8}, 8),
        ({}, 8),
    ],
)
def test_a_cell_takes_blocks_of_the_length_that_it_shows_and_takes_its_description_back(fields, rows):
    receiver = Receiver(PILOTS, antennas=2, noise_variance=1, **fields)
    described = receiver.describe()
    assert (described["block_length"], described["min_delay"]) == (rows, fields.get("min_delay"))
    assert receiver.receive(np.random.default_rng(0).standard_normal((rows, 2))).active.size == 0
    again = Receiver(PILOTS, antennas=2, noise_variance=1, **{name: described[name] for name in WAVEFORM})
    assert again.describe() == described


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"min_delay": -1e-6}, "min_delay: got it without frequencies or sample_rate"),
        (GRID | {"min_delay": 1e-6}, "min_delay: got 1e-06; expected at most max_delay, which is 0"),
        (GRID | {"min_delay": -1e-6, "max_delay": -2e-6}, "min_delay: got -1e-06; expected at most max_delay"),
        (GRID | {"max_delay": -1e-6}, "max_delay: got -1e-06; .* or a min_delay below it"),
        (GRID | {"min_delay": float("nan")}, "min_delay: got nan"),
        (SAMPLES | {"min_delay": -3}, "min_delay: .* Is it in seconds?"),
        (CUT | {"min_delay": -2e-3, "max_delay": 2.1e-3}, "max_delay: .* 4108 samples.* Is it in seconds?"),
        (GRID | {"block_length": 9}, "block_length: got 9 without sample_rate"),
        (CUT | {"block_length": 7}, "block_length: got 7; expected at least the pilot length, 8"),
        (CUT | {"block_length": 9.5}, "block_length: got 9.5; expected an integer"),
        (CUT | {"block_length": 5000}, "block_length: got 5000; expected an integer from 2 to 4096"),
    ],
)
def test_an_unusable_value_is_refused_with_its_cause(fields, cause):
    with pytest.raises(InvalidInput, match=cause):
        Receiver(PILOTS, antennas=2, **fields)


def test_both_survive_the_store_and_saved_files(client, name, tmp_path):
    client.create_cell(name, PILOTS, antennas=2, **CUT).save(tmp_path / "there.npz")
    loaded = Receiver.load(tmp_path / "there.npz")
    loaded.save(tmp_path / "here.npz")
    remote = client.load_cell(name, tmp_path / "here.npz")
    for cell in loaded, remote:
        assert cell.describe().items() >= CUT.items()
        assert cell.receive(np.zeros((9, 2))).delays.shape == (0,)


def test_a_long_block_counts_toward_the_limit_on_state(tmp_path):
    room = 2 * whole.size_of(CellState.new(setup_of(PILOTS, 2))).resident_bytes
    station = Station(str(tmp_path / "store.db"), Capacity(state_bytes=room))
    with ExitStack() as stack:
        stack.callback(station.stop)
        assert station.store.put_cell("cell", setup_of(PILOTS, 2, **SAMPLES))
        with pytest.raises(InvalidInput, match="JUICERX_MAX_STATE_BYTES"):
            station.store.put_cell("cell", setup_of(PILOTS, 2, **SAMPLES, block_length=4000))


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".sigmf-meta"])
def test_an_export_with_early_ues_reads_back(tmp_path, suffix):
    simulation, path = Simulation(EARLY), tmp_path / f"early{suffix}"
    shape, cell, _ = read(path, export.export(path, simulation, blocks_of(simulation, 3)))
    assert (shape, cell["min_delay"], cell["max_delay"]) == ((3, 17, 6), -2e-6, 1e-6)


def test_a_block_length_comes_from_a_flag_or_a_variable_that_suits(tmp_path):
    np.savez(path := tmp_path / "r.npz", y=np.ones((3, 9, 2)), pilots=PILOTS, **CUT)
    assert read(path)[0] == (3, 9, 2)
    np.savez(path, y=np.ones((3, 8, 2)), pilots=PILOTS, **SAMPLES, block_length=200)
    shape, cell, (note,) = read(path)
    assert (shape, "block_length" in cell) == ((3, 8, 2), False)
    assert note.startswith("block_length: got 200 beside y")
    with pytest.raises(InvalidInput, match="block_length: got 7"):
        read(path, block_length=7)
    np.ones(60, "<c8").tofile(raw := tmp_path / "air.cfile")
    assert read(raw, path, antennas=2, block_length=10)[0] == (3, 10, 2)


def test_the_commands_take_the_flags_and_print_the_notes(service, client, name, tmp_path):
    def run(*arguments):
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result

    path, found = tmp_path / "air.npz", tmp_path / "found.json"
    run("export", path, "--blocks", 2, "--ues", 12, "--active", 1, "--waveform", "samples", "--min-delay", "-1e-6")
    with np.load(path) as written:
        assert -1e-6 < np.nanmin(written["true_delays"]) <= np.nanmax(written["true_delays"]) < 0
    run("detect", path, "--output", found, "--max-delay", 2e-6, "--block-length", 20)
    assert len(json.loads(found.read_text())) == 2
    flags = ["--min-delay", "-3e-6", "--max-delay", 1e-6, "--block-length", 25, "--max-frequency-offset", 5]
    assert "max_frequency_offset: 5 Hz" in run("setup", path, "--url", service.url, "--cell", name, *flags).stderr
    assert client.cell(name).describe().items() >= {"min_delay": -3e-6, "block_length": 25}.items()
