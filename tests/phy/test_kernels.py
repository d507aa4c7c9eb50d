import itertools

import numpy as np
import pytest
from scipy.special import betaln, softmax

from helpers import compiled, model_of
from juicerx.phy.detection import ep
from juicerx.phy.detection.ep import search
from juicerx.phy.estimation.mmse import Table, direct_posterior
from juicerx.phy.kernels import linalg, sweep
from juicerx.phy.kernels.jit import kernel
from juicerx.phy.model.problem import Problem
from juicerx_clients.simulator import Scenario, Simulation
from reference import gaussian, log_likelihood

project = compiled(linalg.project)


@kernel
def multiply(out, a, b, flags):
    linalg.matmul(out, a, b, flags)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex64, 2e-4), (np.complex128, 1e-11)])
def test_matmul_matches_numpy_at_every_tile_edge(dtype, tolerance):
    rng = np.random.default_rng(0)
    for _ in range(300):
        rows, columns, inner = rng.integers(0, 23), rng.integers(0, 23), rng.choice([0, 1, 7, 129, 300])
        a, b = gaussian(rng, inner, rows).astype(dtype).T, gaussian(rng, inner, columns).astype(dtype)
        canvas = gaussian(rng, rows + 2, columns + 2).astype(dtype)
        expected = canvas.copy()
        mode, conjugate = rng.choice([linalg.SET, linalg.ADD, linalg.SUBTRACT]), rng.choice([0, linalg.CONJUGATE])
        product = (a.conj() if conjugate else a) @ b
        inside = expected[1:-1, 1:-1]
        inside[:] = {linalg.SET: product, linalg.ADD: inside + product, linalg.SUBTRACT: inside - product}[mode]
        multiply(canvas[1:-1, 1:-1], a[:, :], b, mode | conjugate)
        np.testing.assert_allclose(canvas, expected, atol=tolerance)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_project_matches_numpy_at_every_edge(dtype):
    rng = np.random.default_rng(0)
    for count, size in np.ndindex(10, 14):
        x, vectors = gaussian(rng, 1, size).astype(dtype), gaussian(rng, 10, size).astype(np.complex64)
        out = np.full((1, 10), np.nan, dtype)
        project(out[:, :count], x, vectors)
        np.testing.assert_allclose(out[0], [*(vectors[:count].conj() @ x[0]), *[np.nan] * (10 - count)], atol=1e-5)


def crowded_block(count):
    """A problem whose UEs have unequal ranks, and the dense log-likelihood of any set of them."""
    rng = np.random.default_rng(1)
    pilots, factors = (
        gaussian(rng, 4, count),
        gaussian(rng, count, 5, 5) * (np.arange(5) <= rng.integers(5, size=(count, 1, 1))),
    )
    covariances, y = factors @ factors.conj().transpose(0, 2, 1), 2 * gaussian(rng, 4, 5)
    problem = Problem.of(model_of(pilots, covariances), y, 0.5).in_double_precision()
    return problem, lambda active: log_likelihood(y, pilots[:, active], covariances[active], 0.5)


def test_sweeps_give_the_exact_likelihood_ratios_in_any_order():
    problem, likelihood = crowded_block(11)
    table = Table(problem, np.arange(11), np.zeros(11, bool), weak=1e-6)
    for position in np.random.default_rng(1).integers(11, size=20):
        sweep.flip(table.entries, table.edges, table.active, np.array([position]))
        expected = [likelihood(table.active | one) - likelihood(table.active & ~one) for one in np.eye(11, dtype=bool)]
        np.testing.assert_allclose(table.log_ratios(), expected, atol=1e-3)


@pytest.mark.parametrize("index", range(4))
def test_the_search_agrees_with_trying_every_set(index):
    simulation = Simulation(Scenario(ues=9, antennas=4, pilot_length=3, active=2, snr_db=8))
    pilots, covariances, y = simulation.pilots, simulation.true_covariances(), simulation.block(index).y
    sets = np.array(list(itertools.product([False, True], repeat=9)))
    sets = sets[sets.sum(axis=1) <= 4]  # beyond which the prior stops following the count
    scores = [log_likelihood(y, pilots[:, one], covariances[one], simulation.noise_variance) for one in sets]
    marginals = softmax(scores + betaln(sets.sum(axis=1) + 0.1, 9 - sets.sum(axis=1) + 1)) @ sets

    problem = Problem.of(model_of(pilots, covariances), y, simulation.noise_variance)
    table = Table(problem, np.arange(9), np.zeros(9, bool), weak=1e-6)
    search._walk(table, 1000, found := np.zeros(9), ep.effort_of(problem, {}))
    np.testing.assert_allclose(found, marginals, atol=0.12)


@pytest.mark.parametrize("active", [1, 3, 9])
def test_the_direct_solution_is_the_sweeps_at_sizes_around_a_panel(paper, active):
    problem = Problem.of(model_of(paper.pilots, paper.covariances), paper.block(0).y, paper.noise_variance)
    rows = np.arange(active)
    direct, swept = direct_posterior(problem, rows), Table(problem, rows, np.ones(active, bool)).posterior
    np.testing.assert_allclose(direct.channels, swept.channels, atol=1e-3 * np.abs(swept.channels).max())
    np.testing.assert_allclose(direct.error_variance, swept.error_variance, rtol=1e-3)
    assert direct.logdet == pytest.approx(swept.logdet, rel=1e-4)
