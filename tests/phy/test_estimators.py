import numpy as np
import pytest

from helpers import blocks_of, model_of
from juicerx import Receiver, joint_mmse, least_squares
from juicerx.phy.estimation.mmse import iterative_posterior
from juicerx.phy.model.problem import Problem
from juicerx_clients.simulator import Scenario, Simulation
from reference import dense_mmse, effective_covariances, gaussian


@pytest.mark.parametrize(
    ("length", "count", "antennas", "rank"), [(6, 3, 5, 5), (3, 7, 4, 2), (1, 1, 1, 1), (5, 4, 9, 1)]
)
def test_joint_mmse_is_the_dense_formula(length, count, antennas, rank):
    rng = np.random.default_rng(count)
    pilots, factors = gaussian(rng, length, count) * rng.uniform(0.1, 9, count), gaussian(rng, count, antennas, rank)
    arguments = gaussian(rng, length, antennas), pilots, factors @ factors.conj().transpose(0, 2, 1), 0.3
    for mean in None, gaussian(rng, count, antennas):
        found, (channels, error_variance) = joint_mmse(*arguments, mean), dense_mmse(*arguments, mean)
        np.testing.assert_allclose(found.channels, channels, atol=2e-5)
        np.testing.assert_allclose(found.error_variance, error_variance, rtol=1e-4)


@pytest.mark.parametrize("snr_db", [5, 13, 50])
def test_the_receiver_returns_the_joint_mmse_of_the_set_it_found(snr_db):
    simulation = Simulation(Scenario(snr_db=snr_db))
    receiver, covariances = Receiver(**simulation.cell()), effective_covariances(simulation)
    for block in blocks_of(simulation, 3):
        found = receiver.receive(block.y)
        channels, errors = dense_mmse(
            block.y, simulation.pilots[:, found.active], covariances[found.active], simulation.noise_variance
        )
        assert np.linalg.norm(found.channels - channels) < 0.01 * np.linalg.norm(channels)
        np.testing.assert_allclose(found.error_variance, errors, rtol=0.01)


def test_conjugate_gradients_agree_with_the_dense_formula():
    simulation = Simulation(Scenario(antennas=16, pilot_length=32, active=32, snr_db=10))
    block, covariances = simulation.block(0), effective_covariances(simulation)
    problem = Problem.of(model_of(simulation.pilots, covariances), block.y, simulation.noise_variance)
    found = iterative_posterior(problem, block.active)
    channels, errors = dense_mmse(block.y, simulation.pilots[:, block.active], covariances[block.active], problem.unit)
    assert np.linalg.norm(found.channels * np.sqrt(problem.unit) - channels) < 0.01 * np.linalg.norm(channels)
    np.testing.assert_allclose(found.error_variance * problem.unit, errors, rtol=0.2)  # mean-field, not exact
    assert found.error_variance.mean() * problem.unit == pytest.approx(errors.mean(), rel=0.05)


@pytest.mark.parametrize(("detector", "estimator"), [("ep", "mmse"), ("ep", "ls"), ("irw-admm", "detector")])
def test_stated_error_variance_is_the_measured_error(small, detector, estimator):
    receiver, stated, measured = Receiver(**small.cell(), detector=detector, estimator=estimator), [], []
    for block in blocks_of(small, 300):
        found = receiver.receive(block.y)
        if np.array_equal(found.active, block.active):
            stated.append(found.error_variance)
            measured.append(np.abs(found.channels - block.channels) ** 2)
    assert len(stated) > 250
    assert np.mean(stated) == pytest.approx(np.mean(measured), rel=0.06)


def test_least_squares_inverts_a_noiseless_block():
    rng = np.random.default_rng(2)
    pilots, channels = gaussian(rng, 6, 4) * [1, 1e-4, 30, 1], gaussian(rng, 4, 3)
    found = least_squares(pilots @ channels, pilots, 0.1)
    np.testing.assert_allclose(found.channels, channels)
    np.testing.assert_allclose(found.error_variance, 0.1 * np.linalg.inv(pilots.conj().T @ pilots).diagonal().real)


def test_nobody_active_gives_empty_estimates():
    y, pilots = np.ones((4, 3)), np.zeros((4, 0))
    assert joint_mmse(y, pilots, np.zeros((0, 3, 3)), 1.0).channels.shape == (0, 3)
    assert least_squares(y, pilots, 1.0).channels.shape == (0, 3)


@pytest.mark.parametrize(("gain", "peak"), [(0.09, 1), (0.09, 10), (1e-5, 1)])
def test_joint_mmse_holds_for_many_ues_whose_modes_are_weak(gain, peak):
    rng, spectrum = np.random.default_rng(3), gain * np.r_[peak, np.ones(63)]
    y, pilots = gaussian(rng, 8, 64), gaussian(rng, 8, 33) / np.sqrt(8)
    covariances = np.tile(np.diag(spectrum), (33, 1, 1))
    found, (channels, _) = joint_mmse(y, pilots, covariances, 1.0), dense_mmse(y, pilots, covariances, 1.0)
    assert np.linalg.norm(found.channels - channels) < 0.01 * np.linalg.norm(channels)
