"""`juicerx check`, and how `juicerx detect` leads to it."""

import json
import shlex
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from helpers import as_json, blocks_of
from juicerx import InvalidInput, Receiver
from juicerx_clients.cli import app, flags
from juicerx_clients.recordings import export
from juicerx_clients.recordings.reader import Recording
from juicerx_clients.recordings.roles import Hints
from juicerx_clients.simulator import Scenario, Simulation

SIZE = {"ues": 30, "antennas": 8, "pilot_length": 16, "active": 3, "snr_db": 20}


@pytest.fixture(autouse=True)
def _in_a_folder_with_recordings(tmp_path, monkeypatch, small):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(flags, "prepare_kernels", lambda detectors: None)  # it only keeps loading out of solve_ms
    export.export(Path("right.npz"), small, blocks_of(small, 24))
    rewrite("right.npz", "wrong.npz", pilots=small.pilots.conj())


def rewrite(source, target, **changes):
    with np.load(source) as variables:
        np.savez(target, **dict(variables) | changes)


def run(*arguments, status=0):
    result = CliRunner().invoke(app, list(arguments), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def suggested(result):
    """The arguments of the command that its last line names."""
    return shlex.split(result.stdout.splitlines()[-1].partition(": juicerx ")[2])


def test_a_right_recording_fits_and_detect_does_not_doubt_it():
    report = json.loads(run("check", "right.npz", "--json").stdout)
    assert (report["fits"], report["changes"]) == (True, {})
    assert "juicerx check" not in run("detect", "right.npz", "--output", "found.json").output


@pytest.mark.parametrize("remote", [False, True], ids=["here", "on a service"])
def test_detect_leads_to_check_and_check_to_a_detect_that_is_right(request, remote):
    where = ["--url", request.getfixturevalue("service").url] if remote else []
    doubtful = run("detect", "wrong.npz", "--output", "found.json", "--layout", "first", "--no-learn", *where)
    assert suggested(doubtful)[:2] == ["check", "wrong.npz"]
    checked = run(*suggested(doubtful), "--mended", "mended.npz", status=1)
    assert "conjugate" in checked.stdout.lower()
    assert "Replace these arrays: pilots" in checked.stdout
    assert "Checking 24 blocks" in checked.stderr
    summary = json.loads(run(*suggested(checked), "--json").stdout)
    assert summary["score"]["misses"] + summary["score"]["false_alarms"] <= 1
    run("check", "wrong.npz", "--setup", "mended.npz", *where)


def test_json_holds_the_arrays_and_stays_json_when_detect_has_doubts(client, service, name, small):
    client.create_cell(name, **small.cell() | {"pilots": small.pilots.conj()})
    report = json.loads(run("check", "right.npz", "--url", service.url, "--cell", name, "--json", status=1).stdout)
    assert (report["fits"], report["changes"]["pilots"]) == (False, as_json(small.pilots))
    doubtful = run("detect", "wrong.npz", "--output", "found.json", "--json")
    assert json.loads(doubtful.stdout)["blocks"] == 24
    assert "Run: juicerx check wrong.npz" in doubtful.stderr


def test_numbers_are_shown_as_flags_that_mend_the_cell():
    simulation = Simulation(Scenario(**SIZE, waveform="ofdm", pilot_symbols=1, max_delay=4e-6))
    export.export(Path("late.npz"), simulation, blocks_of(simulation, 24))
    printed = run("check", "late.npz", "--max-delay", "0", status=1).stdout
    changes = printed.partition("Set these flags: ")[2].splitlines()[0].split()
    assert any(flag.startswith("--max-delay=") for flag in changes)
    run("check", "late.npz", *changes)


def test_blocks_of_zeros_and_damaged_ones_are_no_reason_for_a_check_and_do_not_stop_one(small):
    y = np.array([block.y for block in blocks_of(small, 60)])
    np.savez("gaps.npz", **small.cell(), y=y * np.resize([1, np.nan, 0], 60)[:, None, None])
    assert "juicerx check" not in run("detect", "gaps.npz", "--output", "found.json").output
    np.savez("gaps.npz", **small.cell(), y=y * np.resize([np.nan, 1], 60)[:, None, None])
    assert "30 damaged block(s) are left out" in run("check", "gaps.npz").stderr


def test_nothing_is_written_if_nothing_helps(small):
    other = Simulation(Scenario(**SIZE | {"pilot_length": 12}, seed=1))
    rewrite("right.npz", "hopeless.npz", pilots=other.pilots)
    assert "is not written" in run("check", "hopeless.npz", "--mended", "mended.npz", status=1).stderr
    assert not Path("mended.npz").exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("missing.npz", "missing.npz: No such file"),
        ("right.npz --min-delay -1e-6", "min_delay: got it without frequencies"),
        ("right.npz --mended right.npz", "--mended: got right.npz, which is an input"),
        ("right.npz --mended new.csv", "expected a name ending in .npz"),
        ("right.npz --setup saved.npz --mended new.npz", "--mended: got it for a cell that already exists"),
        ("lost.npz", "no block that is whole"),
    ],
)
def test_bad_input_has_a_status_of_its_own(small, arguments, cause):
    Receiver(**small.cell()).save("saved.npz")
    rewrite("right.npz", "lost.npz", y=np.full((3, 12, 8), np.nan))
    assert cause in run("check", *arguments.split(), status=2).stderr


def shape_read(path, setup=None, any_shape=True):
    """The cell's antennas, and the blocks' shape."""
    with ExitStack() as stack:
        recording = Recording(Path(path), setup, Hints(), stack, print, any_shape)
        blocks = recording.blocks_for(cell := recording.cell())
        return cell["antennas"], blocks.read(0, blocks.count).shape


@pytest.mark.parametrize("known", [{}, {"antennas": 4}], ids=["M unknown", "M known"])
@pytest.mark.parametrize("shape", [(30, 4, 12), (30, 14, 4), (30, 11, 4)])
def test_blocks_of_another_shape_are_read_as_they_are_for_a_check_only(shape, known):
    np.savez("odd.npz", y=np.ones(shape), pilots=np.eye(12), **known)
    assert shape_read("odd.npz") == (4, shape)
    with pytest.raises(InvalidInput, match="got shape"):
        shape_read("odd.npz", any_shape=False)


def test_annotations_of_another_length_mark_blocks_for_a_check_only():
    simulation = Simulation(Scenario(**SIZE, waveform="samples", max_delay=2e-6))
    setup = export.export(Path("air.sigmf-meta"), simulation, blocks_of(simulation, 3))
    rewrite(setup, "narrow.npz", max_delay=0)
    assert shape_read("air.sigmf-meta", Path("narrow.npz")) == (8, (3, 18, 8))
    with pytest.raises(InvalidInput, match="no annotation of 16 samples"):
        shape_read("air.sigmf-meta", Path("narrow.npz"), any_shape=False)
