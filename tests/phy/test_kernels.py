import numpy as np
import pytest

from helpers import model_of
from juicerx.phy.kernels import linalg, sweep
from juicerx.phy.kernels.jit import kernel
from juicerx.phy.mmse import Table
from juicerx.phy.problem import Problem
from reference import gaussian, log_likelihood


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
        linalg.project(out[:, :count], x, vectors)
        np.testing.assert_allclose(out[0], [*(vectors[:count].conj() @ x[0]), *[np.nan] * (10 - count)], atol=1e-5)


def test_sweeps_give_the_exact_likelihood_ratios_in_any_order():
    rng = np.random.default_rng(1)
    pilots, factors = gaussian(rng, 4, 6), gaussian(rng, 6, 5, 3)
    covariances, y = factors @ factors.conj().transpose(0, 2, 1), 2 * gaussian(rng, 4, 5)
    problem = Problem.of(model_of(pilots, covariances), y, 0.5).in_double_precision()
    table = Table(problem, np.arange(6), np.zeros(6, bool), weak=1e-9)

    def likelihood(active):
        return log_likelihood(y, pilots[:, active], covariances[active], 0.5)

    for position in rng.integers(6, size=12):
        sweep.flip(table.entries, table.edges, table.active, np.array([position]))
        expected = [likelihood(table.active | one) - likelihood(table.active & ~one) for one in np.eye(6, dtype=bool)]
        np.testing.assert_allclose(table.log_ratios(), expected, atol=1e-3)
