"""The records that kernels take and return. D is the number of whitened dimensions over the antennas."""

from typing import NamedTuple

import numpy as np

SHARED = 0  # the slot of all UEs without a covariance of their own, whose basis is the identity
MODES_PER_LOGARITHM = 16  # in a log-determinant. Their product cannot overflow.
LEAKING_MODES = 2  # the first row modes, whose leaks between subcarriers are row modes too, after the derivatives
GRID_STEP = 0.5  # radians rms: about a quarter of a cycle over an evenly filled band. Between two points, 6% is lost.


class Arrays(NamedTuple):
    """A `Problem`, for the whole cell."""

    y: np.ndarray  # (L, D)
    pilots: np.ndarray  # (N, L)
    variances: np.ndarray  # (N, D), in the model's units
    loadings: np.ndarray  # (N,)
    bases: np.ndarray  # (slots, D, D)
    slots: np.ndarray  # (N,)
    spectrum: np.ndarray  # (D,), with a mean of one: the shape of the loading in the shared slot
    unit: float  # of power, in the model's units
    noise: float


class Prior(NamedTuple):
    """See `model/prior.py`. A UE's log-odds of a case are the log of `odds`, plus its own entry for that case."""

    odds: np.ndarray  # (N + 1,), of an average UE being active, by how many others are
    tilts: np.ndarray  # (N,), each UE's odds over an average one's
    stated: np.ndarray  # (N,), nats: it is active and follows its covariance
    widened: np.ndarray  # (N,), nats: it is active and needs a loading


class System(NamedTuple):
    """K of the UEs, under unit noise."""

    y: np.ndarray  # (L, D)
    pilots: np.ndarray  # (K, L)
    variances: np.ndarray  # (K, D)
    bases: np.ndarray
    slots: np.ndarray  # (K,)
    edges: np.ndarray  # (K + 1,): UE k's strong modes are `edges[k]:edges[k + 1]` of all that are laid end to end


class Fit(NamedTuple):
    """The joint MMSE estimate of K channels, under unit noise."""

    channels: np.ndarray  # (K, D)
    mode_errors: np.ndarray  # (K, D), the error variance of each of a UE's modes
    error_variance: np.ndarray  # (K,), the mean of those
    residual: np.ndarray  # (L, D), y less the estimated signal
    residual_energy: float
    prior_energy: float  # x^H R^-1 x of the estimate; `freedom` on average
    freedom: float  # how many dimensions of y went into the estimate


class KernelGeometry(NamedTuple):
    """See `model/geometry.py`. A signature is late * (transform @ (early * spectrum)), with a ramp from each axis.

    The grid's point g has the early ramp g // len(late_ramps), and the late ramp g % len(late_ramps).
    """

    rows: int  # of a block. In the shapes below, the rows include the transform's padding.
    transform: np.ndarray  # (rows, rows), symmetric; or empty for none
    coordinates: np.ndarray  # (axes, rows)
    basis: np.ndarray  # (Q, rows). The second axis's derivative applies after the transform.
    symbol_rows: int  # of an OFDM symbol whose subcarriers leak into each other; 0 if that is not modelled
    limits: np.ndarray  # (axes, 2)
    counts: np.ndarray  # (axes,), of the grid's points along each
    points: np.ndarray  # (G, axes)
    early_ramps: np.ndarray  # (points of the first axis, rows)
    late_ramps: np.ndarray  # (points of the second, rows); one row of ones if there is none
    # Rows with the same coordinate on the first axis share a bin.
    runs: np.ndarray  # (any, 3): a first row, its bin, and how many consecutive rows have consecutive bins
    binned_ramps: np.ndarray  # (bins, points of the first axis), the early ramps again


class RowModes(NamedTuple):
    """What makes each UE's row modes. `signatures.modes_of` makes them, for the few UEs that need them."""

    spectra: np.ndarray  # (N, rows), the pilots in the form in which they are ramped
    offsets: np.ndarray  # (N, axes), radians rms
    weights: np.ndarray  # (N, Q)
    penalties: np.ndarray  # (N,), nats that a UE pays for the search of its offset
