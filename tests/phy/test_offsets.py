"""Delays, frequency offsets and delay spread, against blocks that are built here from the stated formulas."""

import numpy as np
import pytest

from helpers import blocks_of, kinds, setup_of
from juicerx import InvalidInput, Receiver
from juicerx.cells.state import CellState
from juicerx.phy import pipeline
from juicerx.phy.options import Options
from reference import gaussian

L, M, N = 24, 8, 40
FREQUENCIES = (np.arange(L) % 12 - 5.5) * 60e3
TIMES = np.arange(L) // 12 * 5e-4 + 1e-4
GRID = {"frequencies": FREQUENCIES, "times": TIMES, "max_delay": 3e-6, "max_frequency_offset": 400}
PILOTS = np.exp(2j * np.pi * np.random.default_rng(0).random((L, N))) / np.sqrt(L)


def arrived(pilots, delays, offsets):
    return pilots * np.exp(2j * np.pi * (np.outer(TIMES, offsets) - np.outer(FREQUENCIES, delays)))


def traffic(rng, delays, offsets, noise_variance, active=None):
    active = np.sort(rng.choice(N, 4, replace=False)) if active is None else active
    channels = gaussian(rng, len(active), M)
    signal = arrived(PILOTS, delays, offsets)[:, active] @ channels
    return active, channels, signal + np.sqrt(noise_variance) * gaussian(rng, L, M)


def timings(rng):
    return rng.uniform(0, 3e-6, N), rng.uniform(-400, 400, N)


def test_the_estimate_is_the_dense_mmse_under_the_row_covariances():
    rng = np.random.default_rng(1)
    roots = gaussian(rng, N, M, M) / np.sqrt(M)
    covariances = roots @ roots.conj().mT
    options = Options(noise_variance=0.01, learn=False, responses=True)
    model = CellState.new(setup_of(PILOTS, M, options, covariances=covariances, delay_spread=3e-7, **GRID)).model()
    active = np.array([3, 17, 30])
    y = arrived(PILOTS, *timings(rng))[:, active] @ (roots[active] @ gaussian(rng, 3, M, 1))[..., 0]
    y += 0.1 * gaussian(rng, L, M)

    found = pipeline.receive(model, options, y).reception
    assert found.active.tolist() == active.tolist()
    row_modes = pipeline.detect(model, options, y).problem.row_modes
    ramps = model.geometry.modes(np.ones(L), row_modes.offsets[active])
    rows = (ramps.mT * row_modes.weights[active, None]) @ ramps.conj()
    priors = [np.kron(t, r) for t, r in zip(rows, covariances[active], strict=True)]
    spreading = [np.kron(np.diag(pilot), np.eye(M)) for pilot in PILOTS.T[active]]
    total = sum(a @ prior @ a.conj().T for a, prior in zip(spreading, priors, strict=True)) + 0.01 * np.eye(L * M)
    dense = [prior @ a.conj().T @ np.linalg.solve(total, y.ravel()) for a, prior in zip(spreading, priors, strict=True)]
    assert np.linalg.norm(found.responses.reshape(3, -1) - dense) < 0.01 * np.linalg.norm(dense)


def test_a_lone_ues_offsets_reach_the_cramer_rao_bound():
    rng = np.random.default_rng(2)
    receiver = Receiver(PILOTS, antennas=M, gains=1, noise_variance=0.01, learn=False, **GRID)
    slopes = 2 * np.pi * np.array([FREQUENCIES, TIMES])  # which are uncorrelated on this grid
    errors = []
    for _ in range(300):
        delays, offsets = rng.uniform(5e-7, 2.5e-6, N), rng.uniform(-300, 300, N)
        _, channels, y = traffic(rng, delays, offsets, 0.01, np.array([5]))
        found = receiver.receive(y)
        assert found.active.tolist() == [5]
        information = 2 * np.sum(np.abs(channels) ** 2) / 0.01 * slopes.var(axis=1)
        errors.append([found.delays[0] - delays[5], found.frequency_offsets[0] - offsets[5]] * np.sqrt(information))
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(errors), axis=0)), 1, atol=0.15)


def test_channels_are_those_at_time_and_frequency_zero_and_their_error_is_true():
    rng = np.random.default_rng(3)
    receiver = Receiver(PILOTS, antennas=M, gains=1, noise_variance=0.02, learn=False, **GRID)
    stated = measured = 0
    for _ in range(100):
        active, channels, y = traffic(rng, *timings(rng), 0.02)
        found = receiver.receive(y)
        assert found.active.tolist() == active.tolist()
        stated += M * found.error_variance.sum()
        measured += np.sum(np.abs(found.channels - channels) ** 2)
    assert 0.85 < stated / measured < 1.15


@pytest.mark.parametrize("gains", [1, None])
def test_noise_alone_pays_for_the_search(gains):
    rng = np.random.default_rng(4)
    receiver = Receiver(PILOTS, antennas=M, gains=gains, noise_variance=0.1, **GRID)
    assert sum(len(receiver.receive(np.sqrt(0.1) * gaussian(rng, L, M)).active) > 0 for _ in range(1000)) <= 1


def test_timing_is_learned_and_a_jump_is_found_at_once_and_relearned():
    rng = np.random.default_rng(5)
    delays, offsets = timings(rng)
    receiver = Receiver(PILOTS, antennas=M, gains=1, noise_variance=0.02, window=200, **GRID)
    assert receiver.timing(0) is None
    for _ in range(201):
        receiver.receive(traffic(rng, delays, offsets, 0.02)[2])
    learned = [receiver.timing(ue) for ue in range(N)]
    assert all(timing["settled"] for timing in learned)
    np.testing.assert_allclose([timing["delay"] for timing in learned], delays, atol=3e-8)
    np.testing.assert_allclose([timing["frequency_offset"] for timing in learned], offsets, atol=25)

    delays[0] = (delays[0] + 1.5e-6) % 3e-6
    for block in range(200):
        active, _, y = traffic(rng, delays, offsets, 0.02, np.array([0, 9]) if block % 10 == 0 else None)
        found = receiver.receive(y)
        assert found.active.tolist() == active.tolist()
        np.testing.assert_allclose(found.delays, delays[active], atol=2e-7)
    assert receiver.timing(0)["delay"] == pytest.approx(delays[0], abs=3e-8)


def zadoff_chu(max_delay):
    """Two roots of length 61, each at six cyclic shifts ten samples apart, on subcarriers 1/61 Hz apart."""
    n = np.arange(61)
    roots = [np.fft.fft(np.exp(-1j * np.pi * root * n * (n + 1) / 61)) / 61 for root in (1, 25)]
    ramp = np.exp(-2j * np.pi * n / 61)
    pilots = np.array([root * ramp ** (10 * shift) for root in roots for shift in range(6)]).T
    known = {"antennas": M, "gains": 1, "noise_variance": 0.02, "learn": False, "min_confidence": 0.2}
    return pilots, ramp, Receiver(pilots, frequencies=n / 61, max_delay=max_delay, **known)


@pytest.mark.parametrize("detector", ["ep", "covariance-ml"])
def test_cyclic_shifts_are_told_apart_within_their_zone(detector):
    rng = np.random.default_rng(6)
    pilots, _, receiver = zadoff_chu(max_delay=8)
    for _ in range(10):
        active, delays = np.sort(rng.choice(12, 5, replace=False)), rng.uniform(0, 8, 5)
        y = pilots[:, active] * np.exp(-2j * np.pi * np.outer(np.arange(61) / 61, delays)) @ gaussian(rng, 5, M)
        found = receiver.receive(y + 0.14 * gaussian(rng, 61, M), detector=detector)
        assert found.active.tolist() == active.tolist()
        assert "shared pilot" not in kinds(found)
        np.testing.assert_allclose(found.delays, delays, atol=0.2)


def test_a_delay_that_turns_one_pilot_into_another_is_a_shared_pilot():
    rng = np.random.default_rng(7)
    pilots, ramp, receiver = zadoff_chu(max_delay=15)
    found = receiver.receive(np.outer(pilots[:, 2] * ramp**3, gaussian(rng, M)) + 0.14 * gaussian(rng, 61, M))
    assert found.active.tolist() == [1, 2]
    np.testing.assert_allclose(found.confidence, 0.5, atol=0.1)
    np.testing.assert_allclose(found.delays, [13, 3], atol=0.2)
    assert "shared pilot" in kinds(found)


def test_consecutive_samples_with_a_delay_and_a_frequency_offset():
    rng = np.random.default_rng(8)
    waveform = {"sample_rate": 1e6, "max_delay": 2.5e-6, "max_frequency_offset": 2e4}
    receiver = Receiver(PILOTS, antennas=M, gains=1, noise_variance=1e-3, learn=False, **waveform)
    active, delays, offsets, channels = [4, 20], np.array([0.3, 2.2]), np.array([-1.5e4, 9e3]), gaussian(rng, 2, M)
    lags = np.arange(L + 3)[:, None, None] - np.arange(L)[:, None] - delays
    signatures = (np.sinc(lags) * PILOTS[:, active]).sum(axis=1) * np.exp(
        2j * np.pi * np.outer(np.arange(L + 3) / 1e6, offsets)
    )
    found = receiver.receive(signatures @ channels + 0.03 * gaussian(rng, L + 3, M))
    assert found.active.tolist() == active
    np.testing.assert_allclose(found.delays * 1e6, delays, atol=0.03)
    np.testing.assert_allclose(found.frequency_offsets, offsets, atol=600)
    assert np.mean(np.abs(found.channels - channels) ** 2) < 5e-3


@pytest.mark.parametrize(("field", "cycles", "samples"), [("max_frequency_offset", 0.4, 0), ("max_delay", 0, 1)])
def test_offsets_that_were_not_announced_are_named(paper, field, cycles, samples):
    rng = np.random.default_rng(9)
    receiver = Receiver(**paper.cell(), learn=False)
    named = 0
    for block in blocks_of(paper, 8):
        pilots = paper.pilots[:, block.active]
        late = np.exp(-2j * np.pi * np.outer(np.fft.fftfreq(20), rng.uniform(0, samples, 10)))
        turning = np.exp(2j * np.pi * np.outer(np.linspace(-0.5, 0.5, 20), rng.uniform(-cycles, cycles, 10)))
        changed = np.fft.ifft(np.fft.fft(pilots, axis=0) * late, axis=0) * turning
        warnings = receiver.receive(block.y + (changed - pilots) @ block.channels).warnings
        named += any(warning.startswith("offsets:") and f"set {field}" in warning for warning in warnings)
    assert named >= 6


@pytest.mark.parametrize(
    ("given", "field", "cause"),
    [
        ({"max_delay": 1e-6}, "max_delay", "without frequencies"),
        ({"max_frequency_offset": 10, "frequencies": FREQUENCIES}, "max_frequency_offset", "without times"),
        (GRID | {"sample_rate": 1e6}, "sample_rate", "not both"),
        (GRID | {"times": TIMES[:-1]}, "times", "pilot_length=24"),
        (GRID | {"times": np.zeros(L)}, "max_frequency_offset", "all the same"),
        (GRID | {"max_delay": 3}, "max_delay", "in seconds"),
        ({"sample_rate": 1e6, "max_delay": 3}, "max_delay", "in seconds"),
        (GRID | {"max_delay": -1}, "max_delay", "from 0"),
        (GRID | {"detector": "cov-admm"}, "detector", "assumes synchronised"),
    ],
)
def test_an_unusable_waveform_is_refused_with_its_cause(given, field, cause):
    with pytest.raises(InvalidInput, match=cause) as refusal:
        Receiver(PILOTS, antennas=M, **given)
    assert refusal.value.field == field


@pytest.mark.parametrize("detector", ["ep", "covariance-ml"])
def test_a_cell_whose_ues_have_all_left_reports_nobody(detector):
    receiver = Receiver(PILOTS[:, :1], antennas=M, detector=detector, **GRID)
    receiver.leave(0)
    assert receiver.receive(gaussian(np.random.default_rng(0), L, M)).delays.shape == (0,)
