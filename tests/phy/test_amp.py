from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

from helpers import blocks_of, model_of, score
from juicerx import Receiver
from juicerx.phy.detection import amp
from juicerx.phy.model.problem import Problem
from juicerx_clients.simulator import Scenario, Simulation
from reference import gaussian

NOISE = 0.05
PUBLISHED = {"damping": 1.0, "margin": 1.0, "tolerance": 0.0}


def white_cell(ues, length, antennas, rate):
    """Liu and Yu's model, with gains that are spread over 10 dB."""
    rng = np.random.default_rng(0)
    pilots = gaussian(rng, length, ues)
    pilots /= np.linalg.norm(pilots, axis=0)
    gains = 10 ** rng.uniform(-0.5, 0.5, ues)
    x = gaussian(rng, ues, antennas) * np.sqrt(gains * (np.arange(ues) < rate * ues))[:, None]
    y = pilots @ x + np.sqrt(NOISE) * gaussian(rng, length, antennas)
    problem = Problem.of(model_of(pilots, gains[:, None, None] * np.eye(antennas)), y, NOISE, rate)
    return problem, y, pilots, gains, x


def posterior_mean(seen, variance, gains, rate):
    """From the two Gaussian densities, for rows along the last axis."""

    def log_density(power):
        return -np.sum(np.abs(seen) ** 2, axis=-1) / power - seen.shape[-1] * np.log(power)

    active = expit(np.log(rate / (1 - rate)) + log_density(gains + variance) - log_density(variance))
    return (active * gains / (gains + variance))[..., None] * seen


def test_the_iterates_are_those_of_a_plain_statement_with_a_numerical_derivative():
    problem, y, pilots, gains, _ = white_cell(120, 60, 4, 0.1)
    problem = replace(problem, prior=problem.prior._replace(odds=np.full(121, 0.1 / 0.9)))
    x, residual = np.zeros((120, 4)), y
    for iterations in range(1, 6):
        seen, variance = x + pilots.conj().T @ residual, max(np.mean(np.abs(residual) ** 2), NOISE)
        x = posterior_mean(seen, variance, gains, 0.1)
        steps = [1e-7 * turn * unit for unit in np.eye(4) for turn in (1, 1j)]
        slopes = [(posterior_mean(seen + step, variance, gains, 0.1) - x) @ step.conj() / 1e-14 for step in steps]
        residual = y - pilots @ x + residual * np.mean(slopes, axis=0).sum().real / 60
        found = amp.detect(problem, max_iterations=iterations, **PUBLISHED)
        np.testing.assert_allclose(found.channels * np.sqrt(problem.unit), x, atol=1e-4)


def test_the_error_follows_the_state_evolution():
    ues, length, rate = 3000, 600, 0.1
    problem, _, _, gains, x = white_cell(ues, length, 8, rate)
    draws = gaussian(np.random.default_rng(1), 10, *x.shape)
    predicted = [np.mean(np.abs(x) ** 2)]
    for iterations in range(1, 9):
        variance = NOISE + ues / length * predicted[-1]
        predicted.append(np.mean(np.abs(posterior_mean(x + np.sqrt(variance) * draws, variance, gains, rate) - x) ** 2))
        found = amp.detect(problem, max_iterations=iterations, **PUBLISHED).channels * np.sqrt(problem.unit)
        assert np.mean(np.abs(found - x) ** 2) == pytest.approx(predicted[-1], rel=0.2)
    assert predicted[-1] < predicted[1] / 5


@pytest.mark.parametrize("changes", [{}, {"snr_db": 60}, {"near_far_db": 60}, {"active": 1}, {"antennas": 64}], ids=str)
def test_defaults_recover_the_support_with_no_stated_rate(changes):
    simulation = Simulation(Scenario(**changes))
    assert score(Receiver(**simulation.cell(), detector="amp"), blocks_of(simulation, 10))["srr"] > 0.95


def test_pilots_that_are_far_from_random_leave_the_estimate_bounded():
    _, _, pilots, gains, x = white_cell(60, 20, 8, 0.05)
    pilots = (pilots + 0.3) / np.linalg.norm(pilots + 0.3, axis=0)
    problem = Problem.of(model_of(pilots, gains[:, None, None] * np.eye(8)), pilots @ x, NOISE)
    found = amp.detect(problem).channels * np.sqrt(problem.unit)
    assert np.linalg.norm(found - x) < np.linalg.norm(x)
