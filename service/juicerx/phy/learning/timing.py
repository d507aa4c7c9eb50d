"""Learn each UE's delay, delay spread and frequency offset from its latest transmissions.

A transmission gives one *measurement*, a row of the columns below, in the radians of `model/geometry.py`. A UE keeps
its latest few. Its timing is read from those that agree with the newest, so a false alarm does not disturb it, and a
jump is followed as soon as most of the newest show it.
"""

import math

import numpy as np

from juicerx.phy.kernels.despreading import Despread
from juicerx.phy.model.geometry import Geometry
from juicerx.phy.model.ues import Timing

OFFSETS = slice(0, 2)  # one per axis
VARIANCES = slice(2, 4)  # of those
POWER = 4  # of row mode 0, per dimension and over the noise variance. A row that is not in use has zero.
SPREAD_POWER = 5  # of the delay's derivative mode, beyond what the offset explains
COLUMNS = 6
KEPT = 64  # measurements per UE

_FEWEST = 4
_NEWEST = 8  # measurements, whose median says where the UE is now
_AGREEING = 0.6  # radians rms from that median: a third of a cycle
_SETTLED = 0.75  # share of the newest that must agree for the search to be dropped


def measure(despread: Despread, ridges: np.ndarray, mmse: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """One measurement for each active UE, from the despreading of them all at these `offsets`, under unit noise.

    That took each UE's derivative modes for interference. Their prior is divided out again here, one UE at a time.
    """
    (count, dimensions), axes = mmse.shape, offsets.shape[1]
    own = np.arange(count)
    estimates = despread.estimates.reshape(*ridges.shape, dimensions)
    covariances = despread.covariance.reshape(*ridges.shape, *ridges.shape)[own, : 1 + axes, own, : 1 + axes]

    precisions = np.linalg.inv(covariances)
    noises = np.linalg.inv(precisions - (ridges[:, : 1 + axes, None] - 1e-6) * np.eye(1 + axes))
    channels = noises @ precisions @ estimates[:, : 1 + axes]
    variances = np.abs(noises[:, range(1 + axes), range(1 + axes)])

    # An offset that is d too small leaves j d x_0 in its derivative mode.
    seen = np.vecdot(mmse[:, None], channels)
    strengths = np.maximum(seen[:, :1].real, 1e-30)
    steps = seen[:, 1:].imag / strengths
    rest = channels[:, 1] - 1j * steps[:, :1] * channels[:, 0]
    measurements = np.zeros((count, COLUMNS))
    measurements[:, OFFSETS][:, :axes] = offsets + steps
    measurements[:, VARIANCES][:, :axes] = variances[:, 1:] / (2 * strengths)
    measurements[:, POWER] = np.mean(np.abs(channels[:, 0]) ** 2, axis=1) - variances[:, 0]
    measurements[:, SPREAD_POWER] = np.mean(np.abs(rest) ** 2, axis=1) - variances[:, 1] * (1 - 0.5 / dimensions)
    return measurements


def rescaled(measurements: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Into radians that are so many times theirs, on each axis."""
    found = measurements.copy()
    found[:, OFFSETS][:, : len(factors)] *= factors
    found[:, VARIANCES][:, : len(factors)] *= factors**2
    found[:, SPREAD_POWER] *= factors[0] ** 2
    return found


def remember(kept: np.ndarray, rows: np.ndarray, measurements: np.ndarray) -> None:
    """Append each measurement to its row of `kept`, (N, KEPT, COLUMNS), unless that is negative. The oldest go."""
    for row in np.unique(rows[rows >= 0]):
        kept[row] = np.concatenate([kept[row], measurements[rows == row]])[-KEPT:]


def conclude(measurements: np.ndarray, geometry: Geometry) -> Timing | None:
    """One UE's timing; None while its measurements are too few."""
    measurements = measurements[measurements[:, POWER] > 0]
    if len(measurements) < _FEWEST:
        return None
    axes = len(geometry.axes)
    offsets = measurements[:, OFFSETS][:, :axes]
    agree = np.all(np.abs(offsets - np.median(offsets[-_NEWEST:], axis=0)) < _AGREEING, axis=1)
    settled = bool(agree[-_NEWEST:].mean() >= _SETTLED)
    used = agree if settled else np.ones(len(agree), bool)

    # What the offset varies by from block to block, and what is still unknown of its mean, count as spread.
    scatter = offsets[used].var(axis=0, ddof=1)
    jitter = np.maximum(scatter - measurements[used, VARIANCES][:, :axes].mean(axis=0), 0)
    squares = jitter + scatter / used.sum()
    if geometry.delay_axis:
        ratio = measurements[:, SPREAD_POWER].sum() / measurements[:, POWER].sum()
        squares[0] = geometry.spread_for(max(ratio + settled * squares[0], 0)) ** 2
    values = {"delay": 0.0, "frequency_offset": 0.0}
    spreads = dict(values)
    for axis, mean, square in zip(geometry.axes, offsets[used].mean(axis=0), squares, strict=True):
        values[axis.name] = float(np.clip(mean, axis.low, axis.high)) / axis.radians
        spreads[axis.name] = math.sqrt(square) / axis.radians
    return Timing(
        delay=values["delay"],
        delay_spread=spreads["delay"],
        frequency_offset=values["frequency_offset"],
        frequency_spread=spreads["frequency_offset"],
        samples=int(used.sum()),
        settled=settled,
    )
