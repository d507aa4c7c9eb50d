"""A user's own channels, pilots and detectors."""

import json

import numpy as np
import pytest
import scipy.io
from scipy.stats import chi2

from juicerx import InvalidInput
from juicerx_clients.evaluation import packet_sweep, sweep, tradeoff
from juicerx_clients.recordings.channels import read_channels
from juicerx_clients.simulator import Scenario, Simulation
from juicerx_clients.simulator.layouts import arranged
from reference import gaussian

H = gaussian(np.random.default_rng(0), 12, 30, 4)  # UEs x snapshots x antennas
DFT = np.fft.fft(np.eye(16))[:, :12]  # orthogonal pilots, of norm 4
RUN = {"scenario": Scenario(active=3, snr_db=25), "channels": H, "pilots": DFT, "trials": 10, "workers": 1}
UPLINK = H.transpose(1, 2, 0)[:, None, :, :, None, None, None]
PATHS = np.concatenate([UPLINK - 1, np.ones_like(UPLINK)], axis=-2)
TRACED = H.transpose(2, 0, 1)[None, :, :, None, None, :]


@pytest.mark.parametrize(
    "given",
    [
        UPLINK,
        (PATHS, np.zeros((30, 1, 12, 2))),
        TRACED,
        (TRACED.real, TRACED.imag),
        H.transpose(0, 2, 1)[:, None, None, :, :, None],
        np.stack([H.real, H.imag], axis=-1),
    ],
    ids=["response", "paths", "ray tracer", "its parts", "downlink", "last axis of parts"],
)
def test_other_shapes_give_the_same_channels(given):
    np.testing.assert_allclose(arranged(given), H)


def test_shapes_that_say_too_little_are_refused():
    with pytest.raises(InvalidInput, match="2 receivers and 12 transmitters"):
        arranged(np.repeat(UPLINK, 2, axis=1))
    with pytest.raises(InvalidInput, match="--channel-axes"):
        arranged(H.reshape(12, 5, 6, 4))
    with pytest.raises(InvalidInput, match="transposed"):
        Simulation(channels=H, pilots=DFT.T)


def test_a_matlab_file_with_its_ues_last_is_settled_or_refused(tmp_path):
    scipy.io.savemat(path := tmp_path / "h.mat", {"H": H.T, "speed": 3})
    with pytest.raises(InvalidInput, match="4 UEs with 12 antennas or 12 UEs with 4; expected --channel-axes"):
        read_channels(path)
    notes = []
    np.testing.assert_array_equal(read_channels(path, ["antennas", "snapshots", "ues"], note=notes.append), H)
    np.testing.assert_array_equal(read_channels(path, sizes={"ues": 12}), H)
    assert "12 UEs x 30 snapshots x 4 antennas" in notes[0]
    assert "speed" in notes[1]
    np.savez(tmp_path / "cir.npz", a=PATHS, tau=np.zeros((30, 1, 12, 2)))
    np.testing.assert_allclose(read_channels(tmp_path / "cir.npz"), H)


def test_a_sweep_runs_on_the_channels_and_pilots_that_it_is_given():
    """Orthogonal pilots give least squares an NMSE of 1 / SNR. Channels of rank 1 give MMSE 1 / M of that."""
    run = RUN | {"channels": H[:, :, :1] * np.ones(4), "scenario": Scenario(active=10, snr_db=20), "trials": 40}
    rows = sweep("antennas", [1, 4], ["oracle-ls", "oracle-mmse"], **run).rows
    assert [row["nmse_db"] for row in rows] == pytest.approx([-20, -20, -20, -26], abs=1)
    (row,) = packet_sweep("ues", [6], ["joint"], **RUN | {"trials": 2}).rows
    assert (row["packets"], row["lost_packets"]) == (6, 0)


@pytest.mark.parametrize(
    ("axis", "cause"), [("antennas", "at most the 4"), ("spread_deg", "fix"), ("pilot_length", "fix")]
)
def test_a_sweep_refuses_what_they_cannot_give(axis, cause):
    with pytest.raises(InvalidInput, match=cause):
        sweep(axis, [8], ["ep"], **RUN)


def test_evaluate_takes_files_as_sweep_takes_arrays(command, tmp_path):
    scipy.io.savemat(tmp_path / "both.mat", {"H": H.T, "Phi": DFT})
    np.save(tmp_path / "h.npy", UPLINK)
    np.save(tmp_path / "p.npy", DFT)
    work = ["--active", 3, "--snr-db", 25, "--trials", 10, "--workers", 1, "--output", tmp_path, "--json"]
    expected = sweep("antennas", [4], ["amp"], **RUN).rows
    for files in [tmp_path / "both.mat"], [tmp_path / "h.npy", "--pilots", tmp_path / "p.npy"]:
        rows = json.loads(command("evaluate", "--sweep", "antennas", "--detectors", "amp", *work, "--channels", *files))
        assert rows == [pytest.approx(row) for row in expected]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--ues", 5], "--ues: got 5, but your own channels or pilots set it to 12"),
        (["--antennas", 5], "--antennas: got 5"),
        (["--channel-axes", "ues,antennas"], "got no snapshots"),
        (["--spread-deg", 5], "--spread-deg has no effect"),
        (["--turn-deg", 5], "--turn-deg has no effect without --moving"),
        (["--churn", 0.1], "--churn has no effect before the first window ends"),
    ],
)
def test_a_flag_that_simulate_cannot_follow_gets_a_message(command, capsys, tmp_path, flags, message):
    np.save(tmp_path / "h.npy", H)
    with pytest.raises(SystemExit) as stop:  # at the latest for the plot's name, before any service is asked
        command("simulate", "--channels", tmp_path / "h.npy", "--plot", "x.txt", *flags)
    assert message in capsys.readouterr().err + stop.value.code


def energy(y, pilots, covariances, noise_variance):
    return np.sum(np.abs(pilots.conj().T @ y) ** 2, axis=1) / noise_variance


def test_a_detectors_answer_scores_the_same_in_every_form():
    def form(of):
        def detector(y, pilots, *rest):
            sent = energy(y, pilots, *rest) > 25
            return of(sent, np.flatnonzero(sent)[::-1], pilots.conj().T @ y)

        return detector

    forms = {
        "ids and K rows": form(lambda sent, ids, x: (ids, x[ids])),
        "mask and K rows": form(lambda sent, ids, x: (sent.tolist(), x[sent])),
        "set and N rows": form(lambda sent, ids, x: (set(ids), x)),
        "doubles and N rows": form(lambda sent, ids, x: (ids[:, None] * 1.0, x)),
        "N rows alone": form(lambda sent, ids, x: x * sent[:, None]),
        "ls": "oracle-ls",
    }
    *rows, ls = sweep("active", [3], forms, **RUN).rows
    assert [(row["srr"], row["nmse_db"]) for row in rows] == [(1, pytest.approx(ls["nmse_db"], abs=1e-3))] * 5
    assert {row["false_alarms"] for row in sweep("active", [0], forms, **RUN).rows} == {0}
    plain = {"nonzero": form(lambda sent, ids, x: np.nonzero(sent)), "tuple": form(lambda sent, ids, x: tuple(ids))}
    assert {row["srr"] for row in sweep("active", [2, 12], plain, **RUN).rows} == {1}


@pytest.mark.parametrize(
    ("detector", "cause"),
    [
        (energy, "this statistic in tradeoff"),
        (lambda *_: np.ones((3, 4)), r"the pair \(ids, estimate\)"),
        (lambda *_: ([1, 2], np.ones((3, 4))), "the 2 reported"),
        (lambda *_: [12], "count from 0"),
        (lambda *_: np.full(12, np.nan), "NaN"),
    ],
)
def test_an_answer_that_decides_nothing_is_refused(detector, cause):
    with pytest.raises(InvalidInput, match=cause):
        sweep("active", [3], {"mine": detector}, **RUN)


def test_a_tradeoff_rests_on_the_order_of_a_statistic_alone():
    """On orthogonal pilots, twice a silent UE's energy is chi-squared with 2 M degrees of freedom."""
    detectors = {"energy": energy, "log": lambda *given: np.log(energy(*given)) - 50}
    rows = tradeoff(detectors, **RUN | {"scenario": Scenario(active=3, snr_db=3), "trials": 200}).rows
    plain, logged = ([row for row in rows if row["curve"] == name] for name in detectors)
    assert [(r["misses"], r["false_alarms"]) for r in plain] == [(r["misses"], r["false_alarms"]) for r in logged]
    assert len(plain) > 40
    for row in plain:
        assert row["false_alarm_rate"] == pytest.approx(chi2.sf(2 * row["min_confidence"], 8), abs=0.04)
