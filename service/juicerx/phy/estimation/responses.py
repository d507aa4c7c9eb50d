"""From the channels of a UE's row modes to its channel at time 0 and frequency 0, and on every row of the grid."""

import numpy as np

from juicerx.phy.estimation.offsets import Fitted, doubts, offsets_matter
from juicerx.phy.model.problem import Problem
from juicerx.phy.reception import Estimate


def at_origin(problem: Problem, rows: np.ndarray, channels: np.ndarray, errors: np.ndarray, fitted: Fitted) -> Estimate:
    """`channels` are (K, Q, M), and `errors` (K, Q). The estimate is the one at the offsets that were found."""
    assert problem.timing is not None
    assert problem.row_modes is not None
    geometry, found = problem.timing.geometry, problem.row_modes
    basis = geometry.basis_at_origin
    origins = np.array([axis.origin for axis in geometry.axes])
    estimates = basis @ channels
    turned = estimates * np.exp(1j * (found.offsets[rows] @ origins))[:, None]
    if not offsets_matter(problem, rows):
        return Estimate(turned, errors @ np.abs(basis) ** 2)
    unknown = doubts(problem, rows, fitted)

    # Were the offsets certain, the derivative modes would hold only the channel's own spread about the ramps.
    slopes = slice(1, 1 + len(origins))
    spreads = problem.timing.before_a_block(problem.y.dtype)[0].weights[rows]
    shares = spreads / np.maximum(found.weights[rows], np.finfo(float).tiny)
    centres = np.zeros(shares.shape)
    centres[:, slopes] = unknown.centres
    reach = basis - centres
    certain = ((centres + shares * reach)[:, None] @ channels)[:, 0]
    shares[:, 0] = unknown.centre_errors
    certain_errors = np.vecdot(errors * shares, np.abs(reach) ** 2)

    # Outside the pilot only the ramps go on, so that spread turns the channel too.
    spread_variances = spreads[:, slopes] @ (origins - basis[slopes].real) ** 2
    turns = unknown.turns * np.exp(-spread_variances / 2)
    misses = estimates - turns[:, None] * certain
    drift = np.vecdot(misses, misses).real + (1 - np.abs(turns) ** 2) * np.vecdot(certain, certain).real
    return Estimate(turned, certain_errors + drift / channels.shape[2])


def on_rows(problem: Problem, rows: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """(K, L, M), for the same `channels`."""
    if problem.timing is None or problem.row_modes is None:
        return np.repeat(channels, len(problem.y), axis=1)
    ramps = problem.timing.geometry.modes(np.ones(len(problem.y)), problem.row_modes.offsets[rows], channels.shape[1])
    return ramps.mT @ channels
