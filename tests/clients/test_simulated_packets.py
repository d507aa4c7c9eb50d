"""The simulator's data, and the scoring of packets."""

from dataclasses import replace

import numpy as np
import pytest

from juicerx import InvalidInput, packet_symbols
from juicerx_clients.evaluation import Score
from juicerx_clients.evaluation.oracles import Oracle
from juicerx_clients.simulator import Scenario, Simulation

SIZE = {"ues": 12, "antennas": 6, "pilot_length": 16, "active": 3}
FORMAT = {"data_length": 40, "modulation": "16qam", "scrambling_id": 9}
IMPAIRED = {"evm": 0.1, "interferers": 1, "tones": 1, "neighbours": 2, "chain_spread_db": 6, "near_far_db": 10}
OFFSETS = {"max_delay": 3e-6, "max_frequency_offset": 800}


def simulation(**changes):
    return Simulation(Scenario(**SIZE | FORMAT | {"payload_bits": 30} | changes))


def symbols(block):
    """(K, D), as loud as the pilots."""
    sent = block.bits if block.payloads is None else block.payloads
    return np.array([packet_symbols(ue, bits, **FORMAT) for ue, bits in zip(block.active, sent, strict=True)]) / 4


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-3 * np.abs(expected).max())


@pytest.mark.parametrize("waveform", ["flat", "ofdm", "samples"])
def test_data_change_nothing_of_the_pilots_but_what_they_spill(waveform):
    setting = IMPAIRED | {"waveform": waveform} | ({} if waveform == "flat" else OFFSETS | {"delay_spread": 2e-7})
    alone, followed = Simulation(Scenario(**SIZE, **setting)), simulation(**setting)
    before, block = alone.block(3), followed.block(3)
    assert before.data is None
    assert_close(block.y - (block.spill if waveform == "samples" else 0), before.y)
    assert_close(Oracle(followed).mmse(block), Oracle(alone).mmse(before))


@pytest.mark.parametrize("payload_bits", [30, None])
def test_flat_data_follow_the_channels_through_the_chains(payload_bits):
    block = simulation(snr_db=100, chain_spread_db=10, payload_bits=payload_bits, data_amplitude=0.5).block(0)
    assert_close(block.data, 2 * symbols(block).T @ block.channels)


def test_ofdm_data_fill_the_pilots_subcarriers_in_the_following_symbols():
    made = simulation(snr_db=100, waveform="ofdm", delay_spread=3e-7, **OFFSETS)
    block, cell, carriers = made.block(0), made.cell(), np.arange(40) % 8
    np.testing.assert_array_equal(cell["data_frequencies"], cell["frequencies"][carriers])
    np.testing.assert_allclose(cell["data_times"], 250e-6 + (1 + np.arange(40) // 8) * 500e-6 / 14)
    turned = symbols(block) * np.exp(2j * np.pi * np.outer(block.frequency_offsets, cell["data_times"]))
    assert_close(block.data, np.einsum("kd,kdm->dm", turned, block.responses[:, carriers]))


def test_a_capture_delays_the_whole_burst_as_one():
    made = simulation(snr_db=100, waveform="samples", **OFFSETS)
    block, rows = made.block(0), np.arange(16 + 3 + 40)
    burst = np.hstack([made.pilots[:, block.active].T, symbols(block)])
    pulses = np.sinc(rows[:, None] - np.arange(56) - 1e6 * block.delays[:, None, None])
    turning = np.exp(2j * np.pi * np.outer(block.frequency_offsets, rows / 1e6))
    assert block.y.shape == (19, 6)
    assert_close(
        np.vstack([block.y, block.data]), np.einsum("krs,ks,kr,km->rm", pulses, burst, turning, block.channels)
    )


@pytest.mark.parametrize("source", ["interferers", "tones", "neighbours"])
def test_a_foreign_sender_goes_on_from_the_same_direction_at_the_same_level(source):
    block = simulation(snr_db=100, active=0, **{source: 1}).block(0)
    _, strengths, _ = np.linalg.svd(np.vstack([block.y, block.data]))
    assert strengths[1] < 1e-3 * strengths[0]
    assert np.mean(np.abs(block.data) ** 2) == pytest.approx(np.mean(np.abs(block.y) ** 2), rel=1e-3)
    assert_close(block.noise_covariance, block.data.T @ block.data.conj() / 40)


def test_the_data_have_their_noise_and_their_transmit_error():
    silent = simulation(active=0, data_length=400)
    assert np.mean(np.abs(silent.block(0).data) ** 2) / silent.noise_variance == pytest.approx(1, rel=0.1)
    block = simulation(snr_db=100, evm=0.1).block(0)
    errors = block.data @ np.linalg.pinv(block.channels) - symbols(block).T
    assert 4 * np.sqrt(np.mean(np.abs(errors) ** 2)) == pytest.approx(0.1, rel=0.15)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"payload_bits": 64}, "payload_bits: got it without data_length"),
        ({"modulation": "16qam"}, "modulation: got it without data_length"),
        ({"data_length": 8, "payload_bits": 64}, "at least 75 coded bits"),
        ({"data_length": 0}, "data_length: got 0"),
    ],
)
def test_a_format_that_cannot_work_is_refused(fields, cause):
    with pytest.raises(InvalidInput, match=cause):
        Scenario(**fields)


def test_a_wrong_payload_is_both_lost_and_false():
    score = Score()
    reply = {
        "active": [1, 2, 3, 9],
        "delivered": [True, True, False, True],
        "payloads": [[0, 1], [1, 1], [0, 0], [1, 0]],
    }
    score.compare(reply, [4, 3, 2, 1], payloads=[[1, 1], [0, 0], [1, 0], [0, 1]])
    score.compare({"active": []}, [7], payloads=[True, False])
    score.compare({"active": [5], "delivered": True, "payloads": [1, 1]}, [], payloads=[])
    expected = {"packets": 5, "lost_packets": 4, "false_packets": 3, "packet_loss": 0.8}
    assert expected.items() <= score.summary().items()
    assert "packets" not in Score().summary()


def test_half_of_a_missed_ues_bits_count_as_wrong():
    score = Score()
    score.compare({"active": [1, 8], "llrs": [[3, -2, 1, 5], [1, 1, 1, 1]]}, [2, 1], bits=[[0, 0, 0, 0], [0, 1, 1, 0]])
    assert {"bits": 8, "bit_errors": 3, "bit_error_rate": 3 / 8}.items() <= score.summary().items()


@pytest.mark.parametrize(
    ("truth", "cause"),
    [
        ({"payloads": [[0, 1, 1]]}, "to match the reply"),
        ({"payloads": [[0, 2]]}, "zeros and ones"),
        ({"bits": [[0, 1]]}, "llrs=True"),
        ({"bits": [[0, 1]], "payloads": [[0, 1]]}, "beside payloads"),
    ],
)
def test_a_truth_that_does_not_suit_the_reply_is_refused(truth, cause):
    with pytest.raises(InvalidInput, match=cause):
        Score().compare({"active": [1], "delivered": [True], "payloads": [[0, 1]]}, [1], **truth)


def test_a_scenario_can_lose_its_data_again():
    assert replace(Scenario(data_length=8), data_length=None) == Scenario()
