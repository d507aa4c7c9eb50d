import csv
import json
import os
from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest
from scipy.special import expit
from typer.testing import CliRunner

from juicerx import InvalidInput
from juicerx_clients.cli import app
from juicerx_clients.evaluation import sweep, tradeoff
from juicerx_clients.evaluation.oracles import Oracle
from juicerx_clients.simulator import Scenario, Simulation
from reference import effective_covariances, log_likelihood
from working_folder import trapped

SMALL = Scenario(ues=30, antennas=6, pilot_length=8, active=3, snr_db=6)


def juicerx(*arguments):
    """In this process, which has loaded the kernels."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_the_genie_is_the_bayes_rule_on_the_dense_likelihood():
    simulation = Simulation(SMALL)
    block, covariances = simulation.block(0), effective_covariances(simulation)

    def likelihood(ues):
        return log_likelihood(block.y, simulation.pilots[:, ues], covariances[ues], simulation.noise_variance)

    ratios = [
        likelihood(np.union1d(block.active, [ue])) - likelihood(np.setdiff1d(block.active, [ue])) for ue in range(30)
    ]
    np.testing.assert_allclose(
        Oracle(simulation).genie(block).confidence, expit(np.array(ratios) + np.log(3 / 27)), atol=0.01
    )


def test_oracle_ls_meets_its_closed_form_within_the_interval():
    """With one UE and a unit-norm pilot, the NMSE of least squares is 1 / SNR."""
    for row in sweep("snr_db", [0, 10], ["oracle-ls"], scenario=Scenario(ues=9, active=1), trials=400, workers=1).rows:
        assert row["nase_db_low"] < -row["snr_db"] < row["nase_db_high"] < row["nase_db_low"] + 0.8


@pytest.mark.parametrize(
    ("axis", "value", "added_noise"),
    [
        ("neighbours", 16, 16 * 0.1 * 10 / 8),
        ("neighbour_db", -7, 30 * 0.2 * 10 / 8),
        ("evm", 0.9, 0.81 * 10 / 8),
    ],
)
def test_a_swept_impairment_raises_the_error_of_least_squares_by_its_power(axis, value, added_noise):
    """`added_noise` is per sample and over the thermal noise, at an SNR of 10 after despreading 8 symbols."""
    scenario = Scenario(ues=30, antennas=6, pilot_length=8, active=1, snr_db=10)
    (row,) = sweep(axis, [value], ["oracle-ls"], scenario=scenario, trials=300, workers=1).rows
    assert row["nase_db"] == pytest.approx(10 * np.log10((1 + added_noise) / 10), abs=0.8)


def test_evaluate_sweeps_one_impairment_and_takes_the_others_as_flags(tmp_path):
    size = ["--ues", 30, "--antennas", 6, "--pilot-length", 8, "--active", 3, "--snr-db", 6]
    impairments = ["--neighbours", 4, "--neighbour-db", -3, "--evm", 0.1, "--near-far-db", 10]
    work = ["--detectors", "oracle-ls", "--trials", 5, "--workers", 1, "--output", tmp_path, "--json"]
    run = juicerx("evaluate", "--sweep", "chain-spread-db", *size, *impairments, *work)
    scenario = replace(SMALL, neighbours=4, neighbour_db=-3, evm=0.1, near_far_db=10)
    expected = sweep("chain_spread_db", [0, 5, 10, 20, 30], ["oracle-ls"], scenario=scenario, trials=5, workers=1)
    assert json.loads(run.stdout) == expected.rows
    assert (tmp_path / "chain-spread-db.png").read_bytes().startswith(b"\x89PNG")


def test_names_match_in_any_case_and_come_out_in_one_spelling(tmp_path):
    run = {"trials": 3, "workers": 1}
    loose = sweep("SNR-dB", [5], ["COV_ADMM+MMSE", "Oracle_LS"], scenario=replace(SMALL, traffic="Fixed"), **run)
    assert loose == sweep("snr_db", [5], ["cov-admm+mmse", "oracle-ls"], scenario=SMALL, **run)
    work = ["--ues", 30, "--active", 3, "--trials", 2, "--workers", 1, "--output", tmp_path]
    rows = json.loads(juicerx("evaluate", "--sweep", "TradeOff", "--detectors", "EP,Oracle_LS", *work, "--json").stdout)
    assert {row["curve"] for row in rows} == {"ep"}
    table = juicerx("evaluate", "--sweep", "SNR_dB", "--values", 30, "--detectors", "Genie", *work).stdout
    assert "0 [0, 4.6e-1]" in table  # no miss in 6 transmissions: 1 - 0.025 ** (1 / 6)
    assert (tmp_path / "snr-db.csv").exists()


def test_a_coin_has_its_own_bias_inside_both_intervals():
    rng = np.random.default_rng(0)
    coin = {"coin": lambda *_: (rng.random(30) < 0.2, np.zeros((30, 6)))}
    (row,) = sweep("snr_db", [10], coin, scenario=SMALL, trials=100, workers=1).rows
    assert 0.7 < row["miss_rate_low"] < 0.8 < row["miss_rate_high"] < 0.9
    assert 0.17 < row["false_alarm_rate_low"] < 0.2 < row["false_alarm_rate_high"] < 0.23


def test_results_do_not_depend_on_workers_or_on_the_other_detectors(tmp_path, monkeypatch):
    """The workers find the user's own module where their parent did, and run no file of the working folder."""
    (modules := tmp_path / "modules").mkdir()
    (modules / "own_detector.py").write_text("def first(*_):\n    return [0]")
    monkeypatch.syspath_prepend(modules)
    detectors = ["admm", "ep", import_module("own_detector").first]
    alone = sweep("active", [2, 4], ["ep"], scenario=SMALL, trials=25, workers=1).rows
    with trapped(tmp_path, monkeypatch):
        together = sweep("active", [2, 4], detectors, scenario=SMALL, trials=25, workers=2).rows
    assert "PYTHONSAFEPATH" not in os.environ
    for one, other in zip(alone, (row for row in together if row["curve"] == "ep"), strict=True):
        assert other == {key: pytest.approx(value) if isinstance(value, float) else value for key, value in one.items()}
    assert [row["transmissions"] for row in alone] == [50, 100]


def test_a_users_detector_may_return_ids_a_mask_or_an_estimate(tmp_path):
    everyone = {
        "=mask $": lambda y, pilots, *_: np.ones(30, bool),
        "two ids": lambda y, pilots, *_: [3, 4],
        "zeros": lambda y, pilots, *_: (np.ones(30), np.zeros((30, 6))),
    }
    results = sweep("snr_db", [10], everyone, scenario=SMALL, trials=10, workers=1)
    mask, ids, zeros = results.rows
    assert (mask["false_alarms"], mask["srr"]) == (270, pytest.approx(0.1))
    assert ids["false_alarms"] + 30 - ids["misses"] == 20
    assert zeros["nase_db"] == pytest.approx(0)
    results.save(tmp_path / "out")
    assert next(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))["curve"] == "'=mask $"
    with pytest.raises(InvalidInput, match=r"mine: got \[99\]"):
        sweep("snr_db", [10], {"mine": lambda *_: [99]}, scenario=SMALL, trials=1, workers=1)


def test_raising_the_level_trades_false_alarms_for_misses():
    rows = tradeoff(["ep"], scenario=SMALL, trials=50, workers=1).rows
    misses, alarms = np.array([(row["misses"], row["false_alarms"]) for row in rows]).T
    assert (np.diff(misses) >= 0).all()
    assert (np.diff(alarms) <= 0).all()
    assert misses[-1] > misses[0]
    assert alarms[0] > alarms[-1]
    for rate in "miss_rate", "false_alarm_rate":
        assert all(row[f"{rate}_low"] <= row[rate] <= row[f"{rate}_high"] for row in rows)
        assert all(row[rate] < row[f"{rate}_high"] or row[rate] == 1 for row in rows)


def test_the_paper_command_writes_every_curve(tmp_path):
    run = juicerx("evaluate", "--paper", "--trials", 1, "--workers", 1, "--output", tmp_path, "--json")
    rows = json.loads(run.stdout)
    assert len({row["curve"] for row in rows}) == 12
    assert len((tmp_path / "paper.csv").read_text().splitlines()) == len(rows) + 1
    assert (tmp_path / "paper.png").read_bytes().startswith(b"\x89PNG")
