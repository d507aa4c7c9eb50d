"""The compiled loop against its statement in plain NumPy, in blocks that are weak enough to leave UEs in doubt."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logit

from helpers import setup_of
from juicerx.cells.state import CellState
from juicerx.phy.detection import ep
from juicerx.phy.detection.ep import plain
from juicerx.phy.detection.ep.proposal import propose
from juicerx.phy.model.problem import Problem
from reference import gaussian

N, M = 16, 4


def grid(length):
    return {"frequencies": 30e3 * (np.arange(length) - length / 2), "max_delay": 0.7 / (30e3 * length)}


def log_odds(probabilities):
    return logit(np.clip(probabilities, 0.01, 0.99))


def both(seed, length, waveform, iterations, settled=False, snr=4.0):
    """The kernels' proposal, and the plain statement's probabilities and offsets."""
    rng = np.random.default_rng(seed)
    pilots = np.exp(2j * np.pi * rng.random((length, N))) / np.sqrt(length)
    roots = (gaussian(rng, N, M, M) / np.sqrt(2 * M) + np.eye(M) / np.sqrt(2)) * np.sqrt(snr)
    covariances = roots @ roots.conj().mT
    model = CellState.new(setup_of(pilots, M, covariances=covariances, **waveform)).model()
    modes, weights, points = pilots.T[:, None, None], np.ones((N, 1)), np.zeros((1, 1))
    if timing := model.timing_prior:
        timing = replace(timing, settled=np.full(N, settled))
        points = timing.offsets[:1] if settled else model.geometry.points
        modes = model.geometry.modes(timing.spectra[:, None], points)
        weights = model.geometry.weights(timing.spreads).clip(1e-12)

    y = gaussian(rng, length, M)
    for ue in rng.choice(N, 3, replace=False):
        channels = np.sqrt(weights[ue, :, None]) * gaussian(rng, len(weights[ue]), M) @ roots[ue].T
        y += modes[ue, rng.integers(len(points))].T @ channels
    problem = Problem.of(model, y, 1.0, 0.2)
    problem = problem.with_timing(timing) if timing else problem
    found = propose(problem, ep.effort_of(problem, {"max_iterations": iterations}))
    cell = plain.Cell(modes.mT, weights, covariances, problem.prior)
    probabilities, best = plain.propagate(y, cell, found.iterations)
    return found, probabilities, points[best]


@pytest.mark.parametrize("iterations", [1, 2, 3, 30])
@pytest.mark.parametrize("length", [8, 80], ids=["dense", "Woodbury"])
def test_flat_sites(iterations, length):
    for seed in range(5):
        found, probabilities, _ = both(seed, length, {}, iterations)
        np.testing.assert_allclose(found.confidence, probabilities, atol=0.01)


@pytest.mark.parametrize("iterations", [1, 2, 30])
def test_sites_that_span_row_modes(iterations):
    for seed in range(5):
        found, probabilities, _ = both(seed, 12, grid(12) | {"delay_spread": 8e-7}, iterations, settled=True)
        np.testing.assert_allclose(found.confidence, probabilities, atol=0.05)


@pytest.mark.parametrize("length", [12, 80], ids=["every point", "screened"])
def test_sites_whose_offsets_are_searched(length):
    """The kernels also move between the grid's points, so the two agree less closely."""
    for seed in range(5):
        found, probabilities, offsets = both(seed, length, grid(length), 30, snr=8.0)
        np.testing.assert_allclose(log_odds(found.confidence), log_odds(probabilities), atol=2)
        assert np.abs(found.confidence - probabilities).mean() < 0.03
        sure = probabilities > 0.9
        assert sure.any()
        np.testing.assert_allclose(found.problem.row_modes.offsets[sure], offsets[sure], atol=0.4)
