import json
import re
import subprocess
import sys
from importlib.metadata import version

import numpy as np
import pytest

from juicerx_clients.cli import app, demo
from reference import gaussian


@pytest.fixture
def juicerx(command):
    return command


def test_the_version_is_the_installed_one(juicerx):
    assert juicerx("--version") == f"juicerx {version('juicerx')}\n"


def test_every_command_takes_h_for_help(juicerx):
    for command in [[], *([command.callback.__name__] for command in app.registered_commands)]:
        assert juicerx(*command, "-h").startswith(" ".join(["Usage: juicerx", *command]))


def test_no_summary_of_a_command_is_cut_short(juicerx, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    summaries = juicerx("--help").partition("Commands:\n")[2].splitlines()
    assert len(summaries) == len(app.registered_commands)
    assert [summary for summary in summaries if summary.endswith("...")] == []


def test_demo_scores_both_detectors_on_the_same_traffic(juicerx):
    reports = json.loads(juicerx("demo", "--blocks", 30, "--json"))
    assert reports["ep"]["transmissions"] == reports["cov-admm"]["transmissions"] > 200
    assert reports["ep"]["srr"] > 0.99
    assert reports["ep"]["nase_db"] < reports["ep"]["oracle_nase_db"] + 0.5
    assert reports["packets"]["packets"] > 200
    assert reports["packets"]["packet_loss"] < 0.02


def test_the_realistic_demo_learns_from_a_cold_start(monkeypatch, juicerx):
    smaller = {"ues": 12, "antennas": 8, "active": 3, "neighbours": 8, "window": 60}
    monkeypatch.setattr(demo, "_REALISTIC", demo._REALISTIC | smaller)
    monkeypatch.setattr(demo, "_PACKET_BLOCKS", 3)
    first, _, last = json.loads(juicerx("demo", "--scenario", "Realistic", "--blocks", 180, "--json"))["ep"]["windows"]
    assert last["srr"] > 0.9
    assert 0 < last["nase_db"] - last["oracle_nase_db"] < first["nase_db"] - first["oracle_nase_db"]


def test_simulate_replays_a_channel_file_and_removes_its_cell(juicerx, service, client, tmp_path):
    np.savez(tmp_path / "h.npz", channels=gaussian(np.random.default_rng(0), 40, 64, 8))
    before = client.cells()
    run = juicerx("simulate", "--url", service.url, "--channels", tmp_path / "h.npz", "--blocks", 20, "--active", 3)
    assert "NMSE of oracle MMSE" in run
    assert "False-alarm rate" in run
    assert client.cells() == before


def test_simulate_shows_a_cold_cell_learning_through_churn(juicerx, service, tmp_path):
    size = ["--ues", 30, "--antennas", 12, "--active", 4, "--window", 150, "--blocks", 600, "--power-error-db", 2]
    run = juicerx(
        "simulate", "--url", service.url, *size, "--cold", "--churn", 0.1, "--json", "--plot", tmp_path / "w.png"
    )
    first, *_, last = (row["nase_db"] - row["oracle_nase_db"] for row in json.loads(run)["windows"])
    assert last < 1 < first
    assert (tmp_path / "w.png").stat().st_size > 10_000


LOUD = ["--ues", 20, "--antennas", 8, "--active", 2, "--snr-db", 35, "--data-length", 32]


@pytest.mark.parametrize("transport", [[], ["--stream"]], ids=["rest", "stream"])
def test_simulate_and_load_count_packets_or_else_bits(juicerx, service, transport):
    there = ["--url", service.url, *LOUD, *transport]
    assert re.search(r"sent +10\s+Packets lost +0\s", juicerx("simulate", *there, "--blocks", 5, "--payload-bits", 24))
    assert re.search(r"sent +640\s+Bit errors +0\s", juicerx("simulate", *there, "--blocks", 5))
    report = json.loads(juicerx("load", *there, "--rate", 50, "--seconds", 0.1, "--payload-bits", 24, "--json"))
    assert (report["packets"], report["lost_packets"], report["false_packets"]) == (10, 0, 0)


def test_evaluate_draws_packet_loss(juicerx, tmp_path):
    run = ["--sweep", "active", "--values", "0,3", "--trials", 2, "--workers", 1, "--output", tmp_path]
    assert re.search(r"genie +3 +6 +0 +0", juicerx("evaluate", "--packets", *LOUD, "--payload-bits", 24, *run))
    assert (tmp_path / "packets-active.png").exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["simulate", "--active", 300], "active: got 300"),
        (["simulate", "--evm", 17.5], "evm: got 17.5"),
        (["simulate", "--channels", "nowhere.npz"], "nowhere.npz"),
        (["simulate", "--sample-rate", 2e6], "--sample-rate: got it with the waveform flat"),
        (["simulate", "--payload-bits", 64], "payload_bits: got it without data_length"),
        (["evaluate", "--data-length", 64], "expected --packets"),
        (["evaluate", "--packets", "--detectors", "ep"], "expected one of apart, joint, genie"),
        (["serve", "--port", 99999], "--port: got 99999"),
    ],
)
def test_a_mistake_gets_one_line(juicerx, arguments, cause):
    with pytest.raises(SystemExit, match=cause) as stop:
        juicerx(*arguments)
    assert len(stop.value.code.splitlines()) == 1


def test_commands_that_only_talk_to_a_service_do_not_load_numba(juicerx, service, tmp_path):
    recording = tmp_path / "sample.npz"
    juicerx("export", recording, "--blocks", 2, "--ues", 30, "--active", 3)
    on_service = ["--url", service.url, "--cell", "light"]
    for arguments in (
        ["--help"],
        ["setup", recording, *on_service],
        ["detect", recording, *on_service, "--output", tmp_path / "found.json"],
    ):
        command = [sys.executable, "-X", "importtime", "-m", "juicerx_clients.cli", *arguments]
        imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        assert "juicerx.seam" in imports
        assert "numba" not in imports
        assert "fastapi" not in imports
        assert ("numpy" in imports) == (arguments != ["--help"])
