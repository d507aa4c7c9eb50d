"""Packets, soft bits, and what the data do for the detection, the channels and the learning."""

from unittest import mock

import numpy as np
import pytest

from air import Air, outcome
from helpers import kinds
from juicerx import Code, InvalidInput, Receiver, joint_mmse, packet_symbols
from juicerx.phy.packets import loop
from reference import gaussian

CARRIERS = 30e3 * (np.arange(12) - 5.5)
COLD = {"covariances": None, "noise_variance": None}
CELLS = {
    "flat": {},
    "bpsk": {"modulation": "bpsk", "data_length": 96},
    "louder 16-QAM": {"modulation": "16qam", "data_amplitude": 0.6, "scrambling_id": 77},
    "frequency offsets": {"sample_rate": 1e6, "max_frequency_offset": 3e4},
    "long": {"sample_rate": 1e6, "max_frequency_offset": 3e4, "data_length": 200, "payload_bits": 150},
    "capture": {"sample_rate": 1e6, "max_delay": 2.5e-6, "max_frequency_offset": 2e4},
    "grid": {
        "frequencies": np.tile(CARRIERS[::2], 2),
        "times": np.repeat([0, 7e-5], 6),
        "data_frequencies": np.tile(CARRIERS, 4),
        "data_times": np.repeat(7e-5 * np.arange(2, 6), 12),
        "max_delay": 3e-6,
        "max_frequency_offset": 1000,
    },
}


def run(air, receiver, count, active=4, **keywords):
    blocks = [air.block(active) for _ in range(count)]
    return [(sent, receiver.receive(sent.y, data=sent.data, **keywords)) for sent in blocks]


def lost_and_false(pairs):
    return sum(outcome(*pair) for pair in pairs).tolist()


def misses(pairs, name, truth):
    """Of the UEs that are rightly reported."""
    return np.concatenate(
        [
            getattr(reply, name)[np.isin(reply.active, sent.active)] - truth(sent)[np.isin(sent.active, reply.active)]
            for sent, reply in pairs
        ]
    )


@pytest.mark.parametrize("told", [{}, COLD, {"covariances": None, "gains": 1}], ids=["known", "cold", "gains"])
@pytest.mark.parametrize("cell", CELLS)
def test_every_kind_of_cell_delivers_and_sharpens_its_channels(cell, told):
    air = Air(CELLS[cell], snr_db=20)
    receiver = Receiver(**air.cell | told)
    pairs = run(air, receiver, 8, active=3)
    lost, false = lost_and_false(pairs)
    assert (lost <= 1, false) == (True, 0)
    apart = [(sent, receiver.receive(sent.y)) for sent, _ in pairs]
    error, before = (
        np.mean(np.abs(misses(one, "channels", lambda sent: sent.channels)) ** 2) for one in (pairs, apart)
    )
    assert error < before / 2.5
    stated = np.concatenate([reply.error_variance[np.isin(reply.active, sent.active)] for sent, reply in pairs])
    errors = np.mean(np.abs(misses(pairs, "channels", lambda sent: sent.channels)) ** 2, axis=1)
    assert 0.5 < np.median(errors / stated) < 1.5
    if "max_frequency_offset" in CELLS[cell]:
        error, before = (
            np.median(abs(misses(one, "frequency_offsets", lambda sent: sent.hertz))) for one in (pairs, apart)
        )
        assert error < before / 3


def test_delivered_packets_give_the_mmse_estimate_of_a_long_pilot_by_either_way():
    air = Air(snr_db=20)
    receiver = Receiver(**air.cell)
    with mock.patch.object(loop.Loop, "run", autospec=True, side_effect=loop.Loop.run) as slow:
        pairs = run(air, receiver, 6)
    assert slow.call_count < 3
    for sent, quick in pairs:
        symbols = [
            packet_symbols(*one, data_length=48) / 12**0.5 for one in zip(sent.active, sent.payloads, strict=True)
        ]
        pilots = np.vstack([air.pilots[:, sent.active], np.transpose(symbols)])
        exact = joint_mmse(np.vstack(sent[:2]), pilots, air.cell["covariances"][sent.active], air.noise_variance)
        for reply in quick, receiver.receive(sent.y, data=sent.data, llrs=True):
            np.testing.assert_allclose(reply.channels, exact.channels, atol=0.02)
            np.testing.assert_allclose(reply.error_variance, exact.error_variance, rtol=0.05)
            np.testing.assert_array_equal(reply.payloads, sent.payloads)


def test_more_ues_than_pilot_symbols_are_delivered_without_a_warning():
    air = Air({"data_length": 96}, ues=100, antennas=12)
    pairs = run(air, Receiver(**air.cell), 5, active=20)
    lost, false = lost_and_false(pairs)
    assert (lost <= 1, false) == (True, 0)
    assert sum("overload" in kinds(reply) for _, reply in pairs) <= 1


def test_a_ue_that_the_pilots_missed_is_found():
    air = Air({"data_length": 128}, snr_db=8, ues=200)
    receiver = Receiver(**air.cell)
    pairs = run(air, receiver, 30, active=7)
    missed = [
        np.setdiff1d(sent.active, receiver.receive(sent.y, scores=True).scores.round(1).nonzero()) for sent, _ in pairs
    ]
    found = [np.isin(ues, reply.active[reply.delivered]) for ues, (_, reply) in zip(missed, pairs, strict=True)]
    assert np.concatenate(found).sum() >= 4


def test_scrambling_tells_ues_on_one_pilot_apart():
    air = Air(snr_db=20)
    air.pilots = air.pilots[:, np.arange(40) % 4] * np.exp(1j * np.arange(40))
    receiver = Receiver(**air.cell | {"covariances": None, "gains": 1})
    pairs = [run(air, receiver, 1, active=np.arange(3) + first)[0] for first in range(20, 30)]
    assert lost_and_false(pairs) == [0, 0]
    assert all(len(reply.active) == 3 for _, reply in pairs)
    sent = air.block([1], scrambling_id=1)
    assert receiver.receive(sent.y, data=sent.data, scores=True).scores.max() < 0.5


@pytest.mark.parametrize("data", ["scrambled for another cell", "noise", "zeros"])
def test_garbage_delivers_nothing(data):
    air = Air(snr_db=10)
    receiver = Receiver(**air.cell)
    for _ in range(15):
        sent = air.block(scrambling_id=1)
        rows = {"noise": gaussian(air.rng, 48, 8), "zeros": 0 * sent.data}.get(data, sent.data)
        reply = receiver.receive(sent.y, data=rows, llrs=True)
        assert not reply.delivered.any()
        assert not reply.payloads.any()
        assert np.isfinite(reply.llrs).all()


def test_a_wrong_packet_is_withdrawn_when_its_soft_bits_contradict_it():
    """This decoder's first answers are one bit off, which its code of four repetitions passes with a good margin."""
    calls = []

    def decode(llrs):
        calls.append(len(llrs))
        return (llrs.reshape(len(llrs), 4, 24).sum(axis=1) < 0) ^ ((np.arange(24) == 0) & (len(calls) == 1))

    air, code = Air(snr_db=13), Code(24, lambda payloads: np.tile(payloads, 4), decode)
    sent = air.block(1, code=code)
    reply = Receiver(**air.cell).receive(sent.y, data=sent.data, code=code)
    assert outcome(sent, reply).tolist() == [0, 0]
    assert len(calls) > 1


@pytest.mark.parametrize(("modulation", "snr_db"), [("bpsk", 4), ("qpsk", 8), ("16qam", 14), ("64qam", 20)])
def test_soft_bits_are_calibrated(modulation, snr_db):
    air = Air({"payload_bits": None, "modulation": modulation}, snr_db=snr_db)
    toward = []
    for sent, reply in run(air, Receiver(**air.cell), 40, llrs=True):
        assert reply.delivered is None
        right = sent.payloads[np.isin(sent.active, reply.active)]
        toward.append((reply.llrs[np.isin(reply.active, sent.active)] * (1 - 2 * right)).ravel())
    toward = np.concatenate(toward)
    assert 0.005 < np.mean(toward < 0) < 0.2
    assert np.mean(toward < 0) == pytest.approx(np.mean(1 / (1 + np.exp(np.abs(toward)))), rel=0.25)


def test_without_a_code_the_data_still_settle_who_sent():
    air = Air({"payload_bits": None}, snr_db=8, ues=200)
    receiver = Receiver(**air.cell)
    pairs = run(air, receiver, 60)
    errors = sum(len(np.setxor1d(sent.active, reply.active)) for sent, reply in pairs)
    assert errors < 0.8 * sum(len(np.setxor1d(sent.active, receiver.receive(sent.y).active)) for sent, _ in pairs)
    assert sum(np.sum(reply.confidence[~np.isin(reply.active, sent.active)] > 0.95) for sent, reply in pairs) <= 2


@pytest.mark.parametrize("payload_bits", [32, None])
def test_a_neighbour_s_data_confirm_no_false_alarm(payload_bits):
    air, other = Air({"payload_bits": payload_bits}, ues=200), Air({"payload_bits": None}, ues=200, snr_db=99, seed=1)
    receiver, false_alarms = Receiver(**air.cell), np.zeros(2)
    for _ in range(12):
        sent, foreign = air.block(3), other.block(12)
        for data in None, sent.data + 0.25 * foreign.data:
            reply = receiver.receive(sent.y + 0.25 * foreign.y, data=data)
            false_alarms[int(data is not None)] += len(np.setdiff1d(reply.active, sent.active))
    assert false_alarms[1] <= false_alarms[0] + 2


@pytest.mark.parametrize("detector", ["cov-admm", "irw-admm", "admm", "f-adm", "sparrow", "covariance-ml", "amp"])
def test_every_detector_can_start_the_loop(detector):
    air = Air(snr_db=20)
    assert lost_and_false(run(air, Receiver(**air.cell, detector=detector), 4)) == [0, 0]


def test_a_deadline_ends_the_loop_with_what_it_has():
    air = Air({"data_length": 96}, ues=100, antennas=12)
    pairs = run(air, Receiver(**air.cell, deadline_ms=1e-6), 3, active=22)
    lost, false = lost_and_false(pairs)
    assert 0 < lost < 66
    assert false == 0
    assert all("deadline" in kinds(reply) for _, reply in pairs)


def test_an_overloaded_cell_learns_its_covariances_and_its_noise():
    air = Air({"data_length": 96}, snr_db=20, ues=24, antennas=16, length=10)
    receiver = Receiver(**air.cell | COLD | {"learn": True, "window": 30})
    run(air, receiver, 31, active=10)
    true = air.cell["covariances"]
    errors = [np.linalg.norm(receiver.covariance(ue) - true[ue]) / np.linalg.norm(true[ue]) for ue in range(24)]
    assert np.median(errors) < 0.55
    assert np.trace(receiver.noise_covariance()).real / 16 == pytest.approx(air.noise_variance, rel=0.15)


def test_packets_teach_the_timing():
    air = Air(CELLS["grid"], snr_db=20)
    air.stated |= {"min_delay": 1.7e-6, "max_delay": 1.7e-6, "max_frequency_offset": 0}
    receiver = Receiver(**air.cell | CELLS["grid"] | {"min_delay": None, "learn": True, "window": 8})
    run(air, receiver, 9, active=[3, 4])
    found = receiver.timing(3)
    assert (found["delay"], found["frequency_offset"]) == (pytest.approx(1.7e-6, abs=5e-8), pytest.approx(0, abs=20))


def test_a_block_without_data_or_without_ues_has_the_usual_members():
    air = Air()
    receiver, sent = Receiver(**air.cell), air.block(0)
    assert receiver.receive(sent.y).delivered is None
    for y in sent.y, 0 * sent.y:
        reply = receiver.receive(y, data=sent.data, llrs=True, scores=True, responses=True)
        assert (reply.delivered.shape, reply.payloads.shape, reply.llrs.shape) == ((0,), (0, 32), (0, 96))
        assert (reply.channels.shape, reply.responses.shape, reply.scores.shape) == ((0, 8), (0, 12, 8), (40,))


@pytest.mark.parametrize(
    ("stated", "given", "message"),
    [
        ({"payload_bits": 90}, {}, "payload_bits.*101 coded bits"),
        ({"data_length": None}, {}, "payload_bits.*without data_length"),
        ({"data_length": 5000}, {}, "data_length.*4096"),
        ({"frequencies": CARRIERS, "max_delay": 1e-6}, {}, "data_frequencies.*48 numbers"),
        ({"data_times": np.arange(48)}, {}, "data_times.*without times"),
        ({"data_length": None, "payload_bits": None}, {}, "data.*without data_length"),
        ({}, {"data": np.zeros((8, 48))}, "data.*transposed"),
        ({}, {"data": None, "llrs": True}, "llrs.*without data"),
        ({}, {"code": np.sign}, "code.*juicerx.Code"),
        ({}, {"code": Code(96, np.sign, np.sign)}, "code.*fewer than 96"),
        ({}, {"code": Code(8, np.sign, np.sign)}, r"code.decode.*payload_bits=8"),
    ],
)
def test_a_format_that_cannot_work_is_named(stated, given, message):
    air = Air()
    sent = air.block()
    with pytest.raises(InvalidInput, match=message):
        Receiver(**air.cell | stated).receive(sent.y, **{"data": sent.data} | given)
