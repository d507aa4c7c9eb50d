import numpy as np
import pytest
from scipy import integrate, stats

from helpers import blocks_of
from juicerx_clients.evaluation.score import Score
from juicerx_clients.simulator import Block, Scenario, Simulation
from juicerx_clients.simulator.channels import Multipath
from juicerx_clients.simulator.traffic import active_ues
from reference import gaussian


def test_drawn_channels_have_the_stated_covariance():
    rng = np.random.default_rng(0)
    model = Multipath.dropped(rng, 2, 8, 10)
    channels, stated = model.draw(rng, np.ones(4000, int)), model.covariances()[1]
    assert np.linalg.norm(channels.T @ channels.conj() / 4000 - stated) < 0.05 * np.linalg.norm(stated)


@pytest.mark.parametrize(("antennas", "spread_deg"), [(64, 10), (256, 25), (8, 1)])
def test_covariances_do_not_alias(antennas, spread_deg):
    spread, grid = np.deg2rad(spread_deg), np.linspace(-8, 8, 40_001)
    phases = np.exp(-1j * np.pi * np.arange(antennas)[:, None] * np.cos(1.3 + spread * grid))
    found = Multipath(np.array([1.3]), np.ones(1), spread, antennas).covariances()[0, :, 0]
    np.testing.assert_allclose(found, integrate.simpson(phases * stats.norm.pdf(grid), x=grid), atol=1e-8)


def test_power_control_meets_the_snr_despite_path_loss(small):
    blocks = blocks_of(small, 400)
    signal = np.mean([np.abs(block.channels) ** 2 for block in blocks])
    noise = np.mean([np.abs(block.y - small.pilots[:, block.active] @ block.channels) ** 2 for block in blocks])
    assert 10 * np.log10(signal / noise) == pytest.approx(20, abs=0.3)
    assert small.powers.max() > 10 * small.powers.min()
    np.testing.assert_allclose(small.pilots**4 * 12**2, -1)


def test_a_seed_fixes_everything():
    one, same, other = (Simulation(Scenario(seed=seed)).block(7).y for seed in (3, 3, 4))
    assert np.array_equal(one, same)
    assert not np.array_equal(one, other)


def test_sporadic_traffic_is_binomial():
    counts = [len(active_ues(Scenario(traffic="sporadic"), index)) for index in range(2000)]
    assert (np.mean(counts), np.var(counts)) == pytest.approx((10, 9.5), rel=0.1)


def test_a_burst_sends_every_ue_once_at_a_beta_time():
    burst = [active_ues(Scenario(traffic="burst", ues=5000, active=25), index) for index in range(200)]
    assert sorted(np.concatenate(burst)) == list(range(5000))
    times = np.repeat(np.arange(200) + 0.5, [len(active) for active in burst]) / 200
    assert stats.kstest(times, stats.beta(3, 4).cdf).statistic < 0.03


def test_replayed_traffic_never_reuses_a_snapshot_behind_the_covariances():
    simulation = Simulation(Scenario(active=1), gaussian(np.random.default_rng(0), 1, 6, 16))
    span = simulation.covariances[0] @ np.linalg.pinv(simulation.covariances[0], 1e-9)
    for block in blocks_of(simulation, 30):
        assert np.linalg.norm(span @ block.channels[0]) < 0.9 * np.linalg.norm(block.channels[0])


def test_the_score_counts_misses_and_false_alarms():
    score = Score()
    score.add(Block(None, np.array([1, 2]), np.array([[1], [2]])), np.array([2, 5, 6]), np.array([[1], [1], [1]]))
    expected = {
        "blocks": 1,
        "transmissions": 2,
        "misses": 1,
        "false_alarms": 2,
        "srr": 1 / 5,
        "nase_db": 10 * np.log10(4 / 5),
    }
    assert score.summary() == pytest.approx(expected)
