"""The paper's joint MMSE estimator, R Theta^H (Theta R Theta^H + sigma^2 I)^-1 y.

It works in the covariances' eigenbases, on the modes that stand out of the noise. Few modes are solved directly, and
many by conjugate gradients, or in closed form if no UE has a covariance of its own. The Kronecker matrix Theta is never
built.
"""

from functools import cached_property

import numpy as np

from juicerx.phy.estimation.iterative import conjugate_gradients, mean_field_spread
from juicerx.phy.estimation.residual import Whiteness, copies, misfit_of, noise_samples, whiteness
from juicerx.phy.kernels import sweep
from juicerx.phy.kernels.posterior import edges_of, finish, solve, solve_directly, system_of
from juicerx.phy.kernels.records import SHARED, Fit, System
from juicerx.phy.model.problem import Problem
from juicerx.phy.model.whitening import Whitener

DIRECT_MODES = 200  # strong modes, at which the direct solution, whose cost is cubic, is as quick as the iterative one
_SEPARABLE_MODES = 64  # the same for the closed form, whose cost grows with the rows


class Posterior:
    """Whitened channels given y and the active set, in units of the noise's standard deviation."""

    def __init__(self, problem: Problem, rows: np.ndarray, fit: Fit, logdet: float) -> None:
        """With offsets, `fit` has one row for each row mode of each UE."""
        self.rows = rows  # (K,), of the model
        self.row_fit = fit
        self.logdet = logdet  # of the covariance of y
        if problem.row_modes is not None:
            first = slice(None, None, problem.modes_per_ue)
            fit = fit._replace(channels=fit.channels[first].copy(), error_variance=fit.error_variance[first].copy())
        self._fit = fit
        self.channels = fit.channels  # (K, D); with offsets, those of mode 0
        self.error_variance = fit.error_variance
        self.residual = fit.residual
        self.noise_samples = noise_samples(fit)
        self.noise_ratio = fit.residual_energy / self.noise_samples  # the noise variance left, over the one assumed
        self.misfit = misfit_of(fit)

    @cached_property
    def whiteness(self) -> Whiteness:
        return whiteness(self._fit)

    @cached_property
    def copies(self) -> float:
        return copies(self.channels)


class Table:
    """Exact inference over `rows`, for any subset of them being active. See `kernels.sweep`.

    `weak` scales the level below which a mode is left out of the table; 0 keeps them all.
    """

    def __init__(self, problem: Problem, rows: np.ndarray, active: np.ndarray, weak: float = 1.0) -> None:
        count = problem.modes_per_ue
        solution = solve(*problem.by_row_mode(rows), active if count == 1 else np.repeat(active, count), weak)
        self.problem = problem
        self.rows = rows
        self.entries = solution.table
        self.edges = solution.edges
        self.active = solution.swept
        members = solution.members
        if problem.row_modes is not None:  # a UE's row modes come and go together
            self.edges = solution.edges[::count].copy()
            self.active = active.copy()
            members = rows[active]
        self.posterior = Posterior(problem, members, solution.fit, solution.logdet)  # of the set that it began with

    def log_ratios(self) -> np.ndarray:
        return sweep.log_ratios(self.entries, self.edges, self.active)


def strong_modes(problem: Problem, rows: np.ndarray) -> int:
    """How many a `Table` of these UEs would hold."""
    variances = problem.variances(rows)[:, None] * problem.weights(rows)[:, :, None]
    return int(edges_of(variances.reshape(-1, problem.y.shape[1]), 1.0)[-1])


def is_separable(problem: Problem, rows: np.ndarray) -> bool:
    return problem.model.lacks_covariances and bool(np.all(problem.model.slots[rows] == SHARED))


def joint_posterior(problem: Problem, rows: np.ndarray) -> Posterior:
    return Posterior(problem, rows, *quickest_fit(system_of(*problem.by_row_mode(rows), 1.0), problem.model.whitener))


def quickest_fit(system: System, whitener: Whitener) -> tuple[Fit, float]:
    """With the log-determinant of the covariance of y."""
    modes = system.edges[-1]
    if modes > max(_SEPARABLE_MODES, min(len(system.y), DIRECT_MODES)) and system.slots.max() == SHARED:
        return _separable(system, whitener.unit_spectrum)
    return _iterative(system, whitener) if modes > DIRECT_MODES else solve_directly(system)


def direct_posterior(problem: Problem, rows: np.ndarray, weak: float = 1.0) -> Posterior:
    """Whatever the size. See `Table` for `weak`."""
    return Posterior(problem, rows, *solve_directly(system_of(*problem.by_row_mode(rows), weak)))


def iterative_posterior(problem: Problem, rows: np.ndarray) -> Posterior:
    return Posterior(problem, rows, *_iterative(system_of(*problem.by_row_mode(rows), 1.0), problem.model.whitener))


def _iterative(system: System, whitener: Whitener) -> tuple[Fit, float]:
    mean = conjugate_gradients(system)
    spread = mean_field_spread(system, whitener.beams)
    # By the chain rule, each UE adds between what it would add alone and what it adds after all the others.
    logdet = float(np.log1p(system.variances).sum() - np.log(spread).sum()) / 2
    return finish(system, np.arange(len(system.slots)), mean, spread), logdet


def _separable(system: System, spectrum: np.ndarray) -> tuple[Fit, float]:
    """For UEs whose covariances are g_k diag(s). Each dimension is then a system of its own, and one SVD solves all."""
    variances = system.variances
    deviations = np.sqrt(variances.mean(axis=1))
    y = system.y.astype(complex)
    left, singular, right = np.linalg.svd(system.pilots.T * deviations, full_matrices=False)
    snr = np.outer(singular**2, spectrum)
    share = snr / (1 + snr)
    seen = left.conj().T @ y
    residual = y - left @ (share * seen)
    errors = variances * np.maximum(1 - np.abs(right.T) ** 2 @ share, 0)
    fit = Fit(
        channels=deviations[:, None] * (right.conj().T @ (np.outer(singular, spectrum) / (1 + snr) * seen)),
        mode_errors=errors,
        error_variance=errors.mean(axis=1),
        residual=residual,
        residual_energy=float(np.vdot(residual, residual).real),
        prior_energy=float(np.sum(share / (1 + snr) * np.abs(seen) ** 2)),
        freedom=float(share.sum()),
    )
    return fit, float(np.log1p(snr).sum())
