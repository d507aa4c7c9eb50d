"""From the channels of a UE's row modes to its channel at time 0 and frequency 0, and on every row of the grid."""

import numpy as np

from juicerx.phy.model.problem import Problem
from juicerx.phy.reception import Estimate


def at_origin(problem: Problem, rows: np.ndarray, channels: np.ndarray, errors: np.ndarray) -> Estimate:
    """`channels` are (K, Q, M), and `errors` (K, Q)."""
    assert problem.timing is not None
    assert problem.row_modes is not None
    geometry, found = problem.timing.geometry, problem.row_modes
    basis = geometry.basis_at_origin
    origins = np.array([axis.origin for axis in geometry.axes])
    turned = basis @ channels * np.exp(1j * (found.offsets[rows] @ origins))[:, None]

    # Outside the pilot only the ramps go on, so what is unknown of their slopes turns the channel.
    distances = origins - basis[1 : 1 + len(origins)].real
    phase_variances = found.weights[rows, 1 : 1 + len(origins)] @ distances**2
    drift = -2 * np.expm1(-phase_variances / 2) * np.mean(np.abs(turned) ** 2, axis=1)
    return Estimate(turned, errors @ np.abs(basis) ** 2 + drift)


def on_rows(problem: Problem, rows: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """(K, L, M), for the same `channels`."""
    if problem.timing is None or problem.row_modes is None:
        return np.repeat(channels, len(problem.y), axis=1)
    ramps = problem.timing.geometry.modes(np.ones(len(problem.y)), problem.row_modes.offsets[rows], channels.shape[1])
    return ramps.mT @ channels
