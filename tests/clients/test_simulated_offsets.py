"""The simulator's offsets against the contract's formulas, and the oracles against dense ones."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from helpers import blocks_of, juicerx
from juicerx import InvalidInput
from juicerx_clients.evaluation import sweep
from juicerx_clients.evaluation.oracles import Oracle
from juicerx_clients.simulator import Scenario, Simulation
from juicerx_clients.simulator.offsets import offsets_in

FLAT = Scenario(ues=12, antennas=4, pilot_length=12, active=2, snr_db=100)
OFDM = replace(FLAT, waveform="ofdm", max_delay=4e-6, max_frequency_offset=1000)
SAMPLES = replace(FLAT, waveform="samples", max_delay=3e-6, max_frequency_offset=4e4)


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def over_rows(cell, delay, frequency_offset):
    """T of an exponential delay profile with this mean, in closed form."""
    turns = 2j * np.pi * np.subtract.outer(cell["frequencies"], cell["frequencies"])
    ramp = np.exp(2j * np.pi * frequency_offset * cell["times"])
    spread = cell["delay_spread"]
    return np.outer(ramp, ramp.conj()) * np.exp(-turns * (delay - spread)) / (1 + turns * spread)


def test_an_ofdm_block_follows_the_contract():
    simulation = Simulation(replace(OFDM, chain_spread_db=10))
    cell, block = simulation.cell(), simulation.block(3)
    cycles = np.outer(cell["times"], block.frequency_offsets) - np.outer(cell["frequencies"], block.delays)
    pilots = cell["pilots"][:, block.active]
    assert distance(block.y, pilots * np.exp(2j * np.pi * cycles) @ block.channels) < 1e-3
    assert distance(block.y, np.einsum("lk,klm->lm", pilots, block.responses)) < 1e-3
    assert distance(block.y, pilots @ block.channels) > 0.3


@pytest.mark.parametrize(("earliest", "latest", "rows"), [(0, 3e-6, 15), (-4e-6, -1e-6, 12)])
def test_samples_are_interpolated_and_nothing_wraps_round(earliest, latest, rows):
    simulation = Simulation(replace(SAMPLES, min_delay=earliest, max_delay=latest))
    block, instants = simulation.block(3), np.arange(rows)
    lags = instants[:, None, None] - np.arange(12)[:, None] - 1e6 * block.delays
    late = np.einsum("nlk,lk->nk", np.sinc(lags), simulation.pilots[:, block.active])
    turning = np.exp(2j * np.pi * np.outer(instants / 1e6, block.frequency_offsets))
    assert distance(block.y, late * turning @ block.channels) < 1e-3


def test_responses_have_the_covariance_of_an_exponential_profile():
    scenario = replace(OFDM, ues=1, active=1, delay_spread=1e-6)
    simulation = Simulation(scenario)
    blocks = blocks_of(simulation, 500)
    responses = np.array([block.responses.ravel() for block in blocks])
    rows = over_rows(simulation.cell(), blocks[0].delays[0], blocks[0].frequency_offsets[0])
    assert distance(responses.T @ responses.conj() / 500, np.kron(rows, simulation.true_covariances()[0])) < 0.12
    np.testing.assert_array_equal(blocks[0].channels, Simulation(replace(FLAT, ues=1, active=1)).block(0).channels)


def test_offsets_are_uniform_and_last_until_a_jump():
    scenario = replace(OFDM, ues=300, timing_jumps=0.4)
    windows = np.array([offsets_in(scenario, window) for window in range(5)])
    assert stats.kstest(windows[0, 0], stats.uniform(0, 4e-6).cdf).pvalue > 0.01
    early = offsets_in(replace(scenario, min_delay=-1e-6), 0).delays
    assert stats.kstest(early, stats.uniform(-1e-6, 5e-6).cdf).pvalue > 0.01
    assert stats.kstest(windows[0, 1], stats.uniform(-1000, 2000).cdf).pvalue > 0.01
    assert (np.count_nonzero(np.diff(windows, axis=0), axis=2) == 120).all()
    np.testing.assert_array_equal(offsets_in(replace(scenario, timing_jumps=0), 9), windows[0])


def test_interference_fills_a_longer_block_at_the_stated_power():
    simulation = Simulation(replace(SAMPLES, active=0, snr_db=15, max_delay=12e-6, neighbours=5, tones=1))
    rows = np.concatenate([block.y for block in blocks_of(simulation, 200)])
    assert distance(rows.T @ rows.conj() / len(rows), simulation.true_noise_covariance()) < 0.08


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"max_delay": 1e-6}, "waveform: got flat with max_delay"),
        ({"waveform": "ofdm", "max_delay": 2}, "max_delay: got 2"),
        ({"waveform": "ofdm", "min_delay": 1e-6}, "max_delay: got 0, which is below the min_delay"),
        ({"waveform": "samples", "min_delay": -0.01}, "min_delay: got one of 10000 samples"),
        ({"waveform": "samples", "max_delay": 0.01}, "max_delay: got one of 10000 samples"),
        ({"waveform": "ofdm", "max_frequency_offset": 9, "pilot_symbols": 1}, "pilot_symbols: got 1"),
        ({"waveform": "ofdm", "timing_jumps": 0.1}, "timing_jumps: got it alone"),
    ],
)
def test_fields_that_do_not_go_together_are_named(fields, cause):
    with pytest.raises(InvalidInput, match=cause):
        Scenario(**fields)


def test_the_oracles_are_the_dense_mmse_and_bayes_rule_under_delay_spread():
    scenario = replace(OFDM, snr_db=5, delay_spread=1e-6)
    simulation = Simulation(scenario)
    cell, block, oracle = simulation.cell(), simulation.block(0), Oracle(simulation)
    priors = [
        np.kron(over_rows(cell, *offsets), covariance)
        for *offsets, covariance in zip(*offsets_in(scenario, 0), simulation.true_covariances(), strict=True)
    ]
    pilots = np.repeat(simulation.pilots.T, 4, axis=1)

    def total(ues):
        return simulation.noise_variance * np.eye(48) + sum(
            np.outer(pilots[ue], pilots[ue].conj()) * priors[ue] for ue in ues
        )

    def likelihood(ues):
        return -np.vdot(block.y, np.linalg.solve(total(ues), block.y.ravel())).real - np.linalg.slogdet(total(ues))[1]

    filtered = np.linalg.solve(total(block.active), block.y.ravel())
    expected = [priors[ue] @ (pilots[ue].conj() * filtered) for ue in block.active]
    assert distance(oracle.mmse(block).reshape(2, -1), expected) < 0.02
    ratios = [likelihood({*block.active, ue}) - likelihood({*block.active} - {ue}) for ue in range(12)]
    np.testing.assert_allclose(oracle.genie(block).confidence, expit(np.array(ratios) + np.log(2 / 10)), rtol=0.1)


@pytest.mark.parametrize("scenario", [OFDM, SAMPLES], ids=["ofdm", "samples"])
def test_offsets_that_an_oracle_is_told_cost_a_lone_ue_nothing(scenario):
    (row,) = sweep("snr_db", [10], ["oracle-ls"], scenario=replace(scenario, active=1), trials=150, workers=1).rows
    assert row["nase_db"] == pytest.approx(-10, abs=0.7)


def test_a_users_own_responses_are_scored_and_a_synchronised_detector_is_refused():
    scenario = replace(OFDM, snr_db=20)
    mine = {"zeros": lambda *_: (np.ones(12), np.zeros((12, 12, 4))), "everyone": lambda *_: np.ones(12)}
    zeros, everyone = sweep("snr_db", [20], mine, scenario=scenario, trials=5, workers=1).rows
    assert everyone["nase_db"] < -3 < zeros["nase_db"] == pytest.approx(0)
    with pytest.raises(InvalidInput, match="detectors: got admm"):
        sweep("max_delay", [0, 1e-6], ["admm"], scenario=FLAT, trials=1, workers=1)


def test_evaluate_sweeps_delay_spread_with_the_detectors_that_allow_for_it(tmp_path):
    size = ["--ues", 20, "--antennas", 6, "--active", 2, "--snr-db", 15, "--max-delay", 2e-6]
    work = ["--values", "0,5e-7", "--trials", 10, "--workers", 1, "--output", tmp_path, "--json"]
    rows = json.loads(juicerx("evaluate", "--sweep", "delay-spread", *size, *work).stdout)
    spread = {row["curve"]: row for row in rows if row["delay_spread"]}
    assert list(spread) == ["ep", "covariance-ml+mmse", "oracle-mmse", "genie"]
    assert spread["ep"]["srr"] == 1
    assert spread["ep"]["nase_db"] == pytest.approx(spread["oracle-mmse"]["nase_db"], abs=1.5)
