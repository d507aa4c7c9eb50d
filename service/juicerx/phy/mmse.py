"""The paper's joint MMSE estimator, R Theta^H (Theta R Theta^H + sigma^2 I)^-1 y.

It works in the covariances' eigenbases, on the modes that stand out of the noise. Few modes are solved directly;
many by conjugate gradients. The Kronecker matrix Theta is never built.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from juicerx.phy.kernels import sweep
from juicerx.phy.kernels.jit import short_kernel
from juicerx.phy.kernels.linalg import CONJUGATE, SET, SUBTRACT, matmul, power, project, vecmat
from juicerx.phy.kernels.simd import combine, energy
from juicerx.phy.mmse_iterative import conjugate_gradients, mean_field_spread
from juicerx.phy.problem import Problem
from juicerx.phy.threads import together, worth_two_threads

# The direct solution's cost is cubic in the number of strong modes.
DIRECT_MODES = 640

_System = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Posterior:
    """Channels given y and the active set, in units of the noise's standard deviation."""

    rows: np.ndarray  # (K,), of the model
    channels: np.ndarray  # (K, antennas)
    error_variance: np.ndarray  # (K,), mean an antenna
    residual: np.ndarray  # (pilot_length, antennas), y less the estimated signal
    leftover: float  # the residual's energy
    surprise: float  # the estimate's energy in whitened modes; `freedom` on average
    freedom: float  # how many dimensions of y went into the estimate
    logdet: float  # of the covariance of y

    @property
    def noise_samples(self) -> float:
        """How many complex dimensions of y the estimate leaves to the noise."""
        return max(self.residual.size - self.freedom, 1.0)

    @property
    def noise_ratio(self) -> float:
        """The noise variance that the residual shows, over the one assumed."""
        return self.leftover / self.noise_samples

    @property
    def misfit(self) -> float:
        """y^H Cov(y)^-1 y over its size: 1 on average if the model and the active set are right."""
        return (self.leftover + self.surprise) / self.residual.size


class Table:
    """Exact inference over `rows`, for any subset of them being active. See `kernels.sweep`.

    `weak` scales the level below which a mode is left out of the table; 0 keeps them all.
    """

    def __init__(self, problem: Problem, rows: np.ndarray, active: np.ndarray, weak: float = 1.0) -> None:
        self.problem, self.rows, self.active = problem, rows, np.zeros(len(rows), bool)
        self._system = _system(problem, rows, weak)
        self.entries, self.edges = sweep.build(*self._system), self._system[-1]
        self._logdet = sweep.flip(self.entries, self.edges, self.active, active.nonzero()[0])

    def log_ratios(self) -> np.ndarray:
        return sweep.log_ratios(self.entries, self.edges, self.active)

    def posterior(self) -> Posterior:
        chosen, mean, spread = self.active.nonzero()[0], self.entries[self.edges[-1]], -self.entries.diagonal().real
        return Posterior(self.rows[chosen], *_finish(*self._system, chosen, mean, spread), self._logdet)


def fits_directly(problem: Problem, rows: np.ndarray, most: int = DIRECT_MODES) -> bool:
    return len(rows) * problem.y.shape[1] <= most or _system(problem, rows)[-1][-1] <= most


def joint_posterior(problem: Problem, rows: np.ndarray) -> Posterior:
    if fits_directly(problem, rows):
        return Table(problem, rows, np.ones(len(rows), bool)).posterior()
    return iterative_posterior(problem, rows)


def iterative_posterior(problem: Problem, rows: np.ndarray) -> Posterior:
    system = _system(problem, rows)
    one, other = partial(conjugate_gradients, *system), partial(mean_field_spread, *system[1:])
    work = 100 * system[-1][-1] * problem.y.shape[1]  # either is worth about a hundred passes over the modes
    mean, spread = together(one, other) if worth_two_threads(work) else (one(), other())
    spread = spread.astype(problem.y.real.dtype)
    # By the chain rule, each UE adds between what it would add alone and what it adds after all the others.
    logdet = float(np.log1p(system[2]).sum() - np.log(spread).sum()) / 2
    return Posterior(rows, *_finish(*system, np.arange(len(rows)), mean, spread), logdet)


def _system(problem: Problem, rows: np.ndarray, weak: float = 1.0) -> _System:
    """The kernels' arguments. `edges` says where each UE's strong modes lie when they are laid end to end."""
    variances = problem.variances(rows)
    y = problem.y if problem.noise == 1 else problem.y * (1 / math.sqrt(problem.noise))
    return (
        y,
        problem.pilots.take(rows, 0),
        variances,
        problem.model.bases,
        problem.model.slots[rows],
        _edges(variances, weak),
    )


@short_kernel
def _edges(variances: np.ndarray, weak: float) -> np.ndarray:
    """A mode well below both the noise and its UE's strongest mode is weak, and is fitted to what the rest leave."""
    edges = np.zeros(len(variances) + 1, np.int64)
    for k in range(len(variances)):
        edges[k + 1], level = edges[k], weak * min(max(0.004 * variances[k, 0], 0.1), 0.3)
        for variance in variances[k]:
            edges[k + 1] += variance > level
    return edges


@short_kernel
def _finish(
    y: np.ndarray,
    pilots: np.ndarray,
    variances: np.ndarray,
    bases: np.ndarray,
    slots: np.ndarray,
    edges: np.ndarray,
    chosen: np.ndarray,
    mean: np.ndarray,
    spread: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float, float, float]:
    """From the strong modes' whitened posterior means and variances to the `chosen` UEs' `Posterior` fields."""
    count, antennas = len(chosen), y.shape[1]
    weights, channels = np.zeros((count, antennas), y.dtype), np.empty((count, antennas), y.dtype)
    matched, used = np.empty((1, antennas), y.dtype), np.empty((count, len(y)), y.dtype)
    error, surprise, freedom = np.zeros(count), 0.0, 0.0
    for row, k in enumerate(chosen):
        combine(used[row], 1.0, pilots[k], 0.0, pilots[k])
        for n in range(edges[k + 1] - edges[k]):
            z, left = mean[edges[k] + n], min(max(spread[edges[k] + n], 0.0), 1.0)
            weights[row, n] = math.sqrt(variances[k, n]) * z
            error[row] += variances[k, n] * left / antennas
            surprise += power(z)
            freedom += 1 - left
        vecmat(channels[row : row + 1], weights[row : row + 1], bases[slots[k]], SET)
    residual = y.copy()
    matmul(residual, used.T, channels, SUBTRACT)

    matmul(channels, used, residual, CONJUGATE)
    for row, k in enumerate(chosen):
        project(matched, channels[row : row + 1], bases[slots[k]])
        for n in range(edges[k + 1] - edges[k], antennas):
            share = variances[k, n] / (1 + variances[k, n] * energy(used[row]))
            weights[row, n] = share * matched[0, n]
            error[row] += share / antennas
            surprise, freedom = surprise + share * power(matched[0, n]), freedom + share
        vecmat(channels[row : row + 1], weights[row : row + 1], bases[slots[k]], SET)
    residual = y.copy()
    matmul(residual, used.T, channels, SUBTRACT)
    return channels, error, residual, energy(residual.reshape(y.size)), surprise, freedom
