"""Packet loss of the steps apart, of the receiver and of the genie."""

import csv

import numpy as np
import pytest

from juicerx import InvalidInput, packet_symbols
from juicerx_clients.evaluation import packet_sweep, sweep
from juicerx_clients.evaluation.links import Links
from juicerx_clients.evaluation.packet_yardsticks import Yardsticks
from juicerx_clients.simulator import Scenario, Simulation

SIZE = {"ues": 20, "antennas": 6, "pilot_length": 16, "active": 3, "data_length": 32, "payload_bits": 20}
WAVEFORMS = {
    "flat": {"modulation": "16qam", "neighbours": 1, "neighbour_db": -20, "chain_spread_db": 10},
    "bpsk": {"modulation": "bpsk", "data_length": 64},
    "ofdm": {"waveform": "ofdm", "max_delay": 2e-6, "max_frequency_offset": 500, "delay_spread": 2e-7},
    "samples": {"waveform": "samples", "max_delay": 2e-6, "max_frequency_offset": 1000},
    "turning": {"waveform": "samples", "max_frequency_offset": 1000},
}


@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_the_genies_links_give_back_the_symbols(waveform):
    scenario = Scenario(**SIZE | WAVEFORMS[waveform] | {"neighbours": 0, "snr_db": 100})
    simulation = Simulation(scenario)
    block = simulation.block(0)
    links = Links.true(simulation, block)
    stated = {"data_length": scenario.data_length, "modulation": scenario.modulation}
    sent = [packet_symbols(ue, bits, **stated) for ue, bits in zip(block.active, block.payloads, strict=True)]
    np.testing.assert_allclose(links.by_ue(np.linalg.solve(links.gram, links.matched[..., None])), sent, atol=0.01)


@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_all_three_deliver_loud_packets_and_none_delivers_faint_ones(waveform):
    rows = packet_sweep("snr_db", [-20, 22], scenario=Scenario(**SIZE | WAVEFORMS[waveform]), trials=3, workers=1).rows
    assert [row["lost_packets"] for row in rows] == [9, 9, 9, 0, 0, 0]
    assert not any(row["false_packets"] for row in rows)


def test_cancelling_takes_the_genie_beyond_a_linear_equaliser():
    simulation = Simulation(Scenario(**SIZE | {"active": 9, "snr_db": 30}))
    block, yardsticks = simulation.block(0), Yardsticks(simulation.scenario)
    delivered, payloads = yardsticks.iterative(links := Links.true(simulation, block), block.active)
    np.testing.assert_array_equal(payloads, block.payloads)
    assert yardsticks.linear(links, block.active)[0].sum() < delivered.sum()


def test_joining_the_steps_lies_between_the_yardsticks(tmp_path):
    results = packet_sweep("snr_db", [6], trials=10, workers=1)
    apart, joint, genie = results.rows
    assert apart["packet_loss_low"] > joint["packet_loss_high"]
    assert joint["lost_packets"] >= genie["lost_packets"]
    results.save(tmp_path / "loss")
    assert [row["packets"] for row in csv.DictReader((tmp_path / "loss.csv").read_text().splitlines())] == ["100"] * 3
    assert (tmp_path / "loss.png").stat().st_size > 10_000


def test_each_kind_of_sweep_refuses_the_others_scenario():
    with pytest.raises(InvalidInput, match="no code"):
        packet_sweep("snr_db", [6], scenario=Scenario(data_length=8))
    with pytest.raises(InvalidInput, match="packet_sweep"):
        sweep("snr_db", [6], ["ep"], scenario=Scenario(data_length=8))
