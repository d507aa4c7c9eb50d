"""The kernels of `ep`, each against a plain statement of its step."""

import numpy as np
import pytest
from scipy.special import expit

from helpers import compiled
from juicerx.phy.detection.ep.kernels import likelihood, sites
from juicerx.phy.kernels import linalg
from juicerx.phy.kernels.despreading import despread
from juicerx.phy.kernels.jit import kernel
from juicerx.phy.model.prior import FITTING_COST
from reference import gaussian

refit = compiled(sites.refit)


@kernel
def whitened(y, factors, signatures, noise, interferers):
    found = likelihood.new_likelihood(y, len(factors) + interferers)
    found.factors[: len(factors)] = factors
    likelihood.set_residual(y, factors[:0], y, found)
    form = likelihood.with_interferers(interferers, likelihood.factorise(len(factors), noise, found), found)
    out = np.empty((len(signatures), likelihood.widest(len(y))), y.dtype)
    likelihood.whiten_rows(out, signatures, form, found)
    trace = likelihood.solve_residual(form, found)
    return form.thin, out[:, : form.width], found.whitened[: form.width], found.solved, trace


@pytest.mark.parametrize(("length", "count", "thin"), [(6, 9, False), (70, 30, False), (70, 5, True), (70, 0, True)])
@pytest.mark.parametrize("interferers", [0, 2])
def test_both_forms_of_the_likelihood_are_the_dense_inverse(length, count, thin, interferers):
    rng = np.random.default_rng(0)
    y = 0.3 * gaussian(rng, length, 5) + 30 * np.outer(gaussian(rng, length), gaussian(rng, 5))
    factors, signatures = gaussian(rng, count, length), gaussian(rng, 3, length)
    covariance = factors.T @ factors.conj() + 0.3 * np.eye(length)
    if interferers:  # the one loud direction gets the variance that it shows
        root = np.linalg.cholesky(covariance)
        left, singular, _ = np.linalg.svd(np.linalg.solve(root, y))
        covariance += (singular[0] ** 2 / 5 - 1) * np.outer(root @ left[:, 0], (root @ left[:, 0]).conj())
    inverse = np.linalg.inv(covariance)
    is_thin, rows, residual, solved, trace = whitened(y, factors, signatures, 0.3, interferers)
    assert is_thin == thin
    np.testing.assert_allclose(rows.conj() @ rows.T, signatures.conj() @ inverse @ signatures.T, rtol=1e-6)
    np.testing.assert_allclose(rows.conj() @ residual, signatures.conj() @ inverse @ y, rtol=1e-6)
    np.testing.assert_allclose(solved, inverse @ y, atol=1e-6)
    assert trace == pytest.approx(np.trace(inverse).real)


def test_despreading_is_ridge_regression():
    rng = np.random.default_rng(3)
    y, a, ridges = gaussian(rng, 7, 3), gaussian(rng, 7, 4), np.array([0, 2.0, 0, 0.1])
    covariance = np.linalg.inv(a.conj().T @ a + np.diag(ridges))
    found = despread(y, a.T.copy(), ridges)
    np.testing.assert_allclose(found.estimates, covariance @ a.conj().T @ y, atol=1e-6)
    np.testing.assert_allclose(found.covariance, covariance, atol=1e-6)
    np.testing.assert_allclose(found.residual, y - a @ found.estimates, atol=1e-6)
    assert found.spare == pytest.approx(7 - np.trace(a @ covariance @ a.conj().T).real)


@pytest.mark.parametrize(("strength", "mismatch"), [(0.7, 1e-3), (1.5, 1e-3), (1.5, 0.5), (4, 1e-3)])
def test_a_site_matches_the_mixture_posteriors_moments(strength, mismatch):
    rng, v, prior, eye = np.random.default_rng(1), 0.8, -2.0, np.eye(8)
    vectors, values = np.linalg.qr(gaussian(rng, 8, 8))[0].astype(np.complex64), np.array([9, 5, 1.5, 0.5, 0, 0, 0, 0])
    covariance, r = (
        (vectors * values) @ vectors.conj().T,
        strength * (vectors[:, :4] @ gaussian(rng, 4) + gaussian(rng, 8)),
    )
    loading = max(np.mean(np.abs(r) ** 2) - v - 1, 0.5)
    options = [(0, 0 * eye), (prior + np.log1p(-mismatch), covariance)]
    if np.sum(np.abs(r) ** 2) > (8 + 3 * 8**0.5) * v:
        options.append((prior + np.log(mismatch) - FITTING_COST, covariance / 2 + loading * eye))
    logs = np.array(
        [
            log - np.vdot(r, np.linalg.solve(c + v * eye, r)).real - np.linalg.slogdet(c + v * eye)[1]
            for log, c in options
        ]
    )
    chances, filters = np.exp(logs - np.logaddexp.reduce(logs)), [c @ np.linalg.inv(c + v * eye) for _, c in options]
    mean = sum(p * w @ r for p, w in zip(chances, filters, strict=True))
    variance = (
        sum(
            p * (v * np.trace(w).real + np.linalg.norm(w @ r - mean) ** 2)
            for p, w in zip(chances, filters, strict=True)
        )
        / 8
    )
    gamma = 1 / (1 / variance - 1 / v)

    cavity, scratch = r[None].copy(), sites.Scratch(np.empty((1, 8), complex), *np.empty((3, 8)))
    ue, cell = (
        sites.UePrior(values, vectors.T.copy(), False, 2.0, np.log1p(-mismatch), np.log(mismatch) - FITTING_COST),
        sites.CellPrior(prior, 1.0, np.ones(8), 0.1),
    )
    log_odds, _, site = refit(cavity, v, ue, cell, scratch)
    assert expit(log_odds) == pytest.approx(1 - chances[0], rel=1e-4)
    assert site == pytest.approx(gamma, rel=1e-3)
    np.testing.assert_allclose(cavity[0], gamma * (mean / variance - r / v), atol=2e-3 * strength)


def test_whitening_and_the_strongest_mode():
    rng = np.random.default_rng(2)
    a = gaussian(rng, 13, 30) + np.outer(gaussian(rng, 13), gaussian(rng, 30))
    matrix, inverse = a @ a.conj().T, np.empty((13, 13), complex)
    assert compiled(linalg.whiten)(matrix.copy(), inverse, 13) == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(inverse, np.linalg.inv(np.linalg.cholesky(matrix)), atol=1e-12)
    assert compiled(linalg.strongest_mode)(
        a, np.empty((1, 13), complex), np.empty((1, 30), complex), 20
    ) == pytest.approx(np.linalg.norm(a, 2) ** 2)
