"""`detect --offset auto` and `--save`, on captures whose every start is known."""

import json
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from air import Air
from drifting import captured
from juicerx import Receiver
from juicerx_clients.cli import app, flags
from reference import gaussian

PERIOD, FIRST, BLOCKS, NOISE = 2500, 1234.4, 80, 10**-2.2  # at 20 ppm, the clock slips four samples
PLAIN = {"data_length": 1, "payload_bits": None, "data_amplitude": 1e-9}  # `Air` always sends some data
LATE = {"sample_rate": 1e6, "max_delay": 3e-6, "max_frequency_offset": 5e3}
AUTO = ("--offset", "auto", "--period", PERIOD)


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(flags, "prepare_kernels", lambda detectors: None)


def record(stated, ppm, count=BLOCKS, first=FIRST, wander=0):
    """Writes cell.npz, and returns the samples and what was sent. A third of the blocks are empty, as is the first."""
    air = Air(stated, snr_db=200)
    sent = [air.block(n % 3) for n in range(count)]
    cell = air.cell | {"noise_variance": NOISE}
    has_data = cell["payload_bits"] is not None
    np.savez("cell.npz", **{name: value for name, value in cell.items() if has_data or name not in PLAIN})
    blocks = [np.vstack([block.y, block.data]) if has_data else block.y for block in sent]
    starts = first + PERIOD * (1 + ppm * 1e-6) * np.arange(count) + wander * np.linspace(0, 1, count) ** 2
    return captured(blocks, starts, ppm, int(starts[-1]) + 200, NOISE), sent


def detect(command, file, *more, setup="cell.npz"):
    summary = json.loads(command("detect", file, "--setup", setup, *more, "--output", "out.json", "--json"))
    return summary, json.loads(Path("out.json").read_text())


def actives(replies):
    return [reply["active"] for reply in replies]


def write(kind, samples):
    if kind == "a.npy":
        np.save(kind, samples)
    else:
        samples.astype("<c8").tofile(kind.replace("meta", "data"))
        overall = {"core:datatype": "cf32_le", "core:version": "1.2.0", "core:num_channels": samples.shape[1]}
        Path("a.sigmf-meta").write_text(json.dumps({"global": overall, "captures": [], "annotations": []}))
    return kind


@pytest.mark.parametrize(
    ("kind", "stated", "ppm"),
    [("a.cfile", PLAIN, 20), ("a.npy", PLAIN, -20), ("a.sigmf-meta", LATE, -20), ("a.cfile", PLAIN | LATE, 20)],
)
def test_a_clock_that_slips_loses_nothing(command, kind, stated, ppm):
    samples, sent = record(stated, ppm)
    summary, replies = detect(command, write(kind, samples), *AUTO)
    assert actives(replies) == [block.active.tolist() for block in sent]
    loose = "max_delay" in stated
    assert summary["offset"] == pytest.approx(FIRST, abs=0.4 if loose else 0.03)
    assert summary["drift_ppm"] == pytest.approx(ppm, abs=3 if loose else 0.3)
    if stated is LATE:
        assert [reply["payloads"] for reply in replies] == [block.payloads.tolist() for block in sent]


def test_a_clock_that_wanders_is_followed_past_louder_signals_and_damage(command):
    samples, sent = record(PLAIN, 20, wander=1.5)
    others = np.arange(len(samples)) % PERIOD < 500
    samples[others] += 3 * gaussian(np.random.default_rng(1), others.sum(), 8)
    samples[int(FIRST) + PERIOD + 5] = np.nan
    summary, replies = detect(command, write("a.npy", samples), *AUTO)
    assert actives(replies) == [[] if n == 1 else block.active.tolist() for n, block in enumerate(sent)]
    assert summary["warnings"]["damaged"] == 1


def test_a_steady_clock_gives_the_answers_of_a_stated_offset(command):
    file = write("a.npy", record(PLAIN, 0, 30, first=77)[0])
    found, stated = (detect(command, file, "--offset", offset, "--period", PERIOD)[1] for offset in ("auto", 77))
    assert [reply["channels"] for reply in found] == [reply["channels"] for reply in stated]
    printed = command("detect", file, "--setup", "cell.npz", *AUTO, "--output", "out.csv")
    assert "starts at sample 77.00, and the sample clock drifts by +0.00 ppm" in printed


def test_a_cell_that_has_learned_its_delays_keeps_its_time_zero(command):
    """The UEs all lie at one end of the range, so nothing else could show where a block starts."""
    air = Air(PLAIN | LATE | {"min_delay": 2.5e-6}, snr_db=200, ues=4)
    blocks = [air.block([0]).y] * 30
    cell = Receiver(air.pilots, antennas=8, noise_variance=NOISE, window=10, **LATE)
    rng = np.random.default_rng(0)
    cell.receive_batch(blocks + NOISE**0.5 * gaussian(rng, *np.shape(blocks)))
    cell.save("learned.npz")
    file = write("a.npy", captured(blocks, FIRST + PERIOD * np.arange(30), 0, 30 * PERIOD, NOISE))
    assert detect(command, file, *AUTO, setup="learned.npz")[0]["offset"] == pytest.approx(FIRST, abs=0.05)


def test_a_capture_without_blocks_at_that_period_is_refused(command):
    samples, _ = record(PLAIN, 20, 30)
    with pytest.raises(SystemExit, match="Is --period right"):
        detect(command, write("a.npy", samples), "--offset", "auto", "--period", 2400)
    for other in samples[:20000].conj(), 0 * samples[:999], gaussian(np.random.default_rng(0), 9999, 8):
        with pytest.raises(SystemExit, match="got no block in which the cell's pilots stand out"):
            detect(command, write("a.npy", other), *AUTO)
    with pytest.raises(SystemExit, match=r"--offset: got '-1'; expected .* or auto"):
        detect(command, "a.npy", "--offset=-1")


def test_samples_that_were_dropped_unannounced_are_named():
    """In a note, or in an error if the blocks that were followed are the few after the drop."""
    samples = np.delete(record(PLAIN, 20, 30)[0], range(25 * PERIOD, 25 * PERIOD + 40), axis=0)
    arguments = ["detect", write("a.npy", samples), "--setup", "cell.npz", *map(str, AUTO), "--output", "out.json"]
    result = CliRunner().invoke(app, arguments)
    assert "samples dropped?" in f"{result.stderr}{result.exception}"


@pytest.mark.parametrize("remote", [False, True])
def test_a_saved_cell_has_what_the_run_learned(command, request, remote):
    where = ["--url", request.getfixturevalue("service").url] if remote else []
    samples, sent = record(PLAIN, 20, 30)
    np.save("pilots.npy", np.load("cell.npz")["pilots"])
    run = [write("a.npy", samples), *AUTO, *where, "--save", "learned.npz"]
    detect(command, *run, setup="pilots.npy")
    _, replies = detect(command, *run, setup="learned.npz")
    assert actives(replies) == [block.active.tolist() for block in sent]

    cell, heard = Receiver.load("learned.npz"), np.concatenate([block.active for block in sent])
    cell.receive(sent[1].y, index=1000)  # which closes the window
    assert cell.describe_ue(int(np.bincount(heard).argmax()))["samples"] > 0
    assert cell.describe_ue(int(np.setdiff1d(range(40), heard)[0]))["covariance"] is None
    for taken in "cell.npz", "out.npz":
        with pytest.raises(SystemExit, match="--save: got"):
            command("detect", "a.npy", "--setup", "cell.npz", "--output", "out.npz", "--save", taken)
