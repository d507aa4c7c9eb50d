"""Descriptions that are fair, though not exact. The receiver is right on them, or says what it lacks."""

import numpy as np
import pytest

from helpers import kinds
from juicerx import Receiver
from misdescribed import CARRIERS, Bench, errors_of
from reference import gaussian


def traffic(rng, pilots, draw, noise_variance, active, count):
    """`draw` gives the active UEs' channels, K x M or K x rows x M."""
    blocks = []
    for _ in range(count):
        on = np.sort(rng.choice(pilots.shape[1], active, replace=False))
        channels = draw(on)
        y = np.einsum("lk,klm->lm", pilots[:, on], channels) if channels.ndim == 3 else pilots[:, on] @ channels
        blocks.append((y + noise_variance**0.5 * gaussian(rng, *y.shape), on))
    return blocks


def random_pilots(rng, length, ues):
    return np.exp(2j * np.pi * rng.random((length, ues))) / np.sqrt(length)


def test_each_ue_may_have_a_delay_spread_of_its_own():
    rng, bench = np.random.default_rng(0), Bench()
    spreads = np.where(np.arange(40) % 4, 1e-7, 9e-7)
    delays = bench.delays[:, None] / 2 + spreads[:, None] * rng.exponential(size=(40, 9))
    taps = np.exp(-2j * np.pi * CARRIERS[:, None] * delays[:, None]) / 3

    def draw(on):
        return taps[on] @ gaussian(rng, len(on), 9, 3) @ bench.paths[on]

    receiver = Receiver(**bench.fields, delay_spread=1e-7, learn=False)
    assert errors_of(receiver, traffic(rng, bench.pilots, draw, 0.01, 4, 30))[0] <= 2


def test_told_only_gains_it_is_no_worse_than_covariance_ml():
    rng = np.random.default_rng(0)
    pilots, paths = random_pilots(rng, 16, 100), gaussian(rng, 100, 3, 32) / np.sqrt(3)
    near = 1 / (1 + ((np.arange(32) - rng.uniform(0, 32, (100, 1, 1))) / 6) ** 2)
    paths *= np.sqrt(near / near.mean(axis=2, keepdims=True))
    blocks = traffic(rng, pilots, lambda on: (gaussian(rng, len(on), 1, 3) @ paths[on])[:, 0], 0.1, 12, 40)
    fields = {"antennas": 32, "gains": np.ones(100), "noise_variance": 0.1, "learn": False}
    ours, peer = (errors_of(Receiver(pilots, **fields, detector=name), blocks)[0] for name in ("ep", "covariance-ml"))
    assert ours <= peer


@pytest.mark.parametrize("real_echoes", [False, True])
def test_a_faint_ue_is_believed_only_where_the_noise_is_gaussian(real_echoes):
    """BPSK's echoes are real numbers along complex channels, so they reach far along some real pilots."""
    rng = np.random.default_rng(0)
    sent, echoes = rng.choice([-1.0, 1.0], (1000, 6)), 0.1 * gaussian(rng, 12, 16)
    symbols = rng.standard_normal((1000, 12)) if real_echoes else gaussian(rng, 1000, 12)
    blocks = np.split(sent @ gaussian(rng, 6, 16) + symbols @ echoes + 0.01 * gaussian(rng, 1000, 16), 50)
    pilots = np.hstack(np.split(sent, 50))
    receiver = Receiver(pilots, antennas=16)
    receiver.receive_batch(blocks[:40])
    faint = [y + np.outer(pilots[:, 0], 0.11 * gaussian(rng, 16)) for y in blocks[40:]]
    heard = sum(0 in reply.active for reply in receiver.receive_batch(faint))
    assert heard == 0 if real_echoes else heard >= 8


def test_echoes_of_changing_power_cannot_make_it_diverge():
    rng = np.random.default_rng(0)
    pilots = rng.choice([-1.0, 1.0], (20, 1000)) / np.sqrt(20)
    channels, echoes = gaussian(rng, 6, 16), gaussian(rng, 8, 16) * np.geomspace(1, 0.2, 8)[:, None]
    blocks = []
    for on in np.arange(600).reshape(-1, 6):
        others = 0.3 / np.sqrt(160) * rng.standard_normal((20, 8)) * np.exp(0.5 * rng.standard_normal(8))
        blocks.append((pilots[:, on] @ channels + others @ echoes + 0.005 * gaussian(rng, 20, 16), on))
    receiver = Receiver(pilots, antennas=16)
    errors_of(receiver, blocks[:40])
    assert errors_of(receiver, blocks[40:])[0] <= 6


def test_a_cold_cell_hears_faint_ues_on_many_antennas():
    rng = np.random.default_rng(0)
    pilots = random_pilots(rng, 24, 40)
    blocks = traffic(rng, pilots, lambda on: gaussian(rng, len(on), 200), 1.8, 3, 6)
    assert errors_of(Receiver(pilots, antennas=200, noise_variance=1.8, learn=False), blocks)[0] <= 2


@pytest.mark.parametrize("ues", [4, 8])
def test_a_bench_on_which_every_ue_sends_is_heard_or_asks_for_the_noise(ues):
    rng, pilots = np.random.default_rng(0), np.fft.fft(np.eye(8), norm="ortho")[:, :ues]
    blocks = traffic(rng, pilots, lambda on: gaussian(rng, len(on), 4), 1e-3, ues, 20)
    replies = [Receiver(pilots, antennas=4).receive(y) for y, _ in blocks]
    if ues < len(pilots):
        assert sum(len(reply.active) == ues for reply in replies) >= 19
    else:
        assert sum("set noise_variance" in "".join(reply.warnings) for reply in replies) >= 16


def test_real_pulses_at_fractional_delays_are_no_interferer():
    rng, bench = np.random.default_rng(0), Bench()
    lags = np.arange(26)[:, None, None] - np.arange(24)[:, None] - 1e6 * bench.delays
    sent = (np.sinc(lags) * bench.pilots).sum(axis=1)
    blocks = traffic(rng, sent, lambda on: (gaussian(rng, len(on), 1, 3) @ bench.paths[on])[:, 0], 1e-3, 4, 30)
    receiver = Receiver(bench.pilots, covariances=bench.covariances, sample_rate=1e6, max_delay=2e-6)
    errors, warned = errors_of(receiver, blocks)
    assert errors == 0
    assert warned <= 3


def test_noise_that_is_correlated_from_row_to_row_is_named():
    rng, bench = np.random.default_rng(0), Bench()
    pilots = np.repeat(bench.pilots, 2, axis=0)
    receiver = Receiver(pilots, covariances=bench.covariances, noise_variance=0.01, learn=False)
    for y, _ in traffic(rng, pilots, lambda on: (gaussian(rng, len(on), 1, 3) @ bench.paths[on])[:, 0], 0.0, 3, 4):
        white = 0.1 * gaussian(rng, 49, 8)
        assert kinds(receiver.receive(y + (white[1:] + white[:-1]) / np.sqrt(2))) == ["oversampled"]
