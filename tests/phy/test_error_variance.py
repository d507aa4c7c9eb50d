"""`error_variance` against the measured error of the channel at time 0 and frequency 0, in cells with offsets."""

import numpy as np
import pytest

from juicerx import Receiver, prach_cell

SPACING = 3750.0  # Hz, between NB-IoT's tones


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def nprach(preambles=12, repetitions=1, prefix=66.7e-6, most_offset=200.0):
    """Each preamble is one tone, which hops by 1, 6 and 1 between groups of five symbols. The rows are all tones."""
    rng, hops = np.random.default_rng(0), []
    for _ in range(repetitions):
        tones = np.arange(preambles) // 12 * 12 + (np.arange(preambles) + rng.integers(12)) % 12
        across = (tones ^ 1) + np.where((tones ^ 1) % 12 < 6, 6, -6)
        hops += [tones, tones ^ 1, across, across ^ 1]
    symbols = np.arange(5 * len(hops))
    pilots = np.repeat(hops, 5, axis=0)[:, None] == np.arange(preambles)[:, None]
    return {
        "pilots": pilots.reshape(-1, preambles).astype(complex),
        "frequencies": np.tile(SPACING * np.arange(preambles), len(symbols)),
        "times": np.repeat(symbols / SPACING + symbols // 5 * prefix, preambles),
        "max_delay": prefix,
        "max_frequency_offset": most_offset,
    }


def common_hops():
    """All UEs hop together, and differ in their symbols."""
    cell = nprach()
    used = cell["pilots"][:, 0] != 0
    pilots = np.exp(2j * np.pi * np.random.default_rng(0).random((20, 12)))
    return cell | {"pilots": pilots, "frequencies": cell["frequencies"][used], "times": cell["times"][used]}


def ofdm():
    return {
        "pilots": np.exp(2j * np.pi * np.random.default_rng(0).random((24, 60))),
        "frequencies": np.tile(30e3 * np.arange(12), 2),
        "times": np.repeat([0, 5e-4], 12),
        "max_delay": 2.4e-6,
        "max_frequency_offset": 500.0,
    }


def sampled():
    return {"pilots": ofdm()["pilots"], "sample_rate": 1e6, "max_delay": 3e-6, "max_frequency_offset": 5e3}


def prach():
    cell = prach_cell("A1", subcarrier_spacing=30e3, root_index=0, zero_correlation_zone=14, preambles=8)
    return cell | {"max_frequency_offset": 500.0}


def with_origin(cell, place):
    """At `place` times the pilot's extent from its start."""
    return cell | {
        name: cell[name] - cell[name].min() - place * np.ptp(cell[name]) for name in ("frequencies", "times")
    }


def arriving(cell, ue, rng):
    delay, offset = rng.uniform(0, cell["max_delay"]), cell["max_frequency_offset"] * rng.uniform(-1, 1)
    pilot = cell["pilots"][:, ue]
    if not (rate := cell.get("sample_rate")):
        return pilot * np.exp(2j * np.pi * (offset * cell["times"] - delay * cell["frequencies"]))
    rows = len(pilot) + round(cell["max_delay"] * rate)
    late = np.fft.ifft(np.fft.fft(pilot, rows) * np.exp(-2j * np.pi * delay * np.fft.fftfreq(rows, 1 / rate)))
    return late * np.exp(2j * np.pi * offset * np.arange(rows) / rate)


def stated_over_measured(cell, antennas, snr_db, knows="gains", active=2, blocks=200):
    """In dB, over the UEs that were rightly detected."""
    rng, ues = np.random.default_rng(1), cell["pilots"].shape[1]
    noise = np.sum(np.abs(cell["pilots"][:, 0]) ** 2) / 10 ** (snr_db / 10)
    lags = np.subtract.outer(np.arange(antennas), np.arange(antennas))
    covariances = (0.9 * (knows == "covariances")) ** np.abs(lags) * np.exp(6j * rng.random((ues, 1, 1)) * lags)
    told = {"covariances": {"covariances": covariances}, "gains": {"gains": np.ones(ues)}, "nothing": {}}[knows]
    receiver = Receiver(**cell, **told, antennas=antennas, noise_variance=noise, learn=False)
    stated = measured = 0.0
    for _ in range(blocks):
        sent = rng.choice(ues, active, replace=False)
        channels = {ue: np.linalg.cholesky(covariances[ue]) @ gaussian(rng, antennas) for ue in sent}
        y = sum(np.outer(arriving(cell, ue, rng), channel) for ue, channel in channels.items())
        found = receiver.receive(y + np.sqrt(noise) * gaussian(rng, *y.shape))
        for ue, estimate, variance in zip(found.active, found.channels, found.error_variance, strict=True):
            if ue in channels:
                stated += variance
                measured += np.mean(np.abs(estimate - channels[ue]) ** 2)
    return 10 * np.log10(stated / measured)


CASES = {
    "hopping": (with_origin(nprach(), 0.5), 2, 12),
    "hopping, from its start": (nprach(), 1, 18, "nothing"),
    "hopping, far from the origin": (with_origin(nprach(), -5), 4, 12, "covariances"),
    "hopping, with a long prefix": (with_origin(nprach(prefix=266.7e-6), 0.5), 2, 14),
    "hopping in a wide band": (with_origin(nprach(48), 0.5), 2, 25),
    "hopping twice": (with_origin(nprach(24, 2), 0), 2, 10, "covariances"),
    "hopping together": (with_origin(common_hops(), 0), 2, 14),
    "ofdm": (with_origin(ofdm(), 0.5), 8, 12, "covariances", 5),
    "ofdm, far from the origin": (with_origin(ofdm(), -3), 8, 12, "covariances", 5),
    "sampled": (sampled(), 4, 15),
    "prach": (prach(), 2, 15),
}


@pytest.mark.parametrize("name", CASES)
def test_the_stated_error_is_the_measured_one(name):
    assert abs(stated_over_measured(*CASES[name])) < 1.5
