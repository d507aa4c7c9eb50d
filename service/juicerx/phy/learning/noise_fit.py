"""From sampled blocks to a noise covariance, an offset, dead antennas and a mean channel covariance."""

import math
from typing import NamedTuple

import numpy as np

from juicerx.phy.estimation.residual import CONTRADICTED, DEVIATIONS, noise_edge, standing_out
from juicerx.phy.learning.covariance_fit import sampling_deviation
from juicerx.phy.learning.residuals import Residuals
from juicerx.phy.model.cell import FAINT
from juicerx.phy.model.noise import Noise
from juicerx.phy.model.whitening import square_roots

ALIKE = 0.9  # squared correlation, from which two pilots or two sets of channels count as the same

_HARMLESS = 0.1  # rms relative error in the noise's colour, and twice that in its level. Missed UEs leave half at 5 dB.
_FIT_ERROR = 1.5  # a fit's squared error over a plain sample's, for its loading and the outliers that it left out
_ROWS_PER_ANTENNA = 1.5  # below which only a diagonal covariance is fitted
_LOADING = 0.3  # of a low eigenvalue, times antennas over rows
_NEAR_LEAST = 6.0  # times the least eigenvalue: the highest that still counts as low
_QUIETEST = 1e-9  # of the received power: the noise of blocks that have none

_ROBUST_STEPS = 5
_LASTING = 0.6  # share of blocks in which a direction must stand out to belong to the cell's noise

_UNSEEN = 0.15  # share of blocks, below which a direction over the symbols was too seldom free to show an offset
_OFFSET_MARGIN = 1.5  # over the largest eigenvalue that noise reaches

_STUCK = 1e-8  # of the usual antenna's noise power
_NO_SIGNAL = 0.05  # of the usual antenna's signal power, which a dead one must be known to stay below

_HEAVY = 1.4  # times the Gaussian variance of an energy. Missed UEs at 5 dB give 1.2, and real-valued noise gives 2.
_PROBES = 256  # pilots on which that is measured
_FIRST_WHITE = 0.5  # its further share of white before any transmission
_LEAST_WHITE = 0.03  # share of white in the mean covariance, for UEs from directions that nobody has used yet


class _Sample(NamedTuple):
    covariance: np.ndarray
    rows: float


def contradiction(residuals: Residuals, noise: Noise) -> float:
    """How far the blocks' lasting noise is from `noise`, as the rms log of their ratio's eigenvalues.

    It is zero unless the difference is both sure and large enough to matter.
    """
    assert noise.covariance is not None
    rows = residuals.noise(noise.offset)
    if _dead_antennas(residuals, noise.offset, rows, noise.dead_antennas) != noise.dead_antennas:
        return math.inf
    whitened = rows @ square_roots(noise.covariance)[0].T
    count = residuals.spare.sum()
    if not _differs_from_unit(_Sample(_gram(whitened) / count, count), noise.samples):  # the usual, quick way out
        return 0.0
    sample = _lasting(whitened, residuals.spare)
    if not _differs_from_unit(sample, noise.samples):
        return 0.0
    squared = np.mean(np.log(np.linalg.eigvalsh(_simplest(sample)).clip(1e-30)) ** 2)
    by_chance = len(sample.covariance) * (1 / sample.rows + 1 / (noise.samples or math.inf))
    return math.sqrt(max(squared - by_chance, _HARMLESS**2))


def fit_noise(residuals: Residuals, pilots: np.ndarray) -> Noise:
    """`pilots` are the cell's, (N, L)."""
    offset = _fit_offset(residuals, pilots)
    rows = residuals.noise(offset)
    antennas = rows.shape[2]
    live = np.delete(np.arange(antennas), _dead_antennas(residuals, offset, rows, []))
    sample = _lasting(rows[:, :, live], residuals.spare)
    least = _QUIETEST * np.mean(np.abs(residuals.y) ** 2) * np.eye(len(live))
    covariance = np.zeros((antennas, antennas), complex)
    covariance[np.ix_(live, live)] = _simplest(_Sample(sample.covariance + least, sample.rows))
    return Noise(covariance, "learned", offset, round(sample.rows))


def fit_mean_covariance(residuals: Residuals, noise: Noise) -> np.ndarray | None:
    """With a mean diagonal of one; None unless it is surely not white. Every transmission counts about alike."""
    assert noise.covariance is not None
    count, antennas = int(residuals.active.sum()), len(noise.covariance)
    if not count:
        return None
    signal = residuals.signal(noise.offset)
    weights = residuals.active / (np.sum(np.abs(signal) ** 2, axis=(1, 2)) + 1e-300)
    received = _gram(signal * np.sqrt(weights)[:, None, None])
    noise_part = weights @ residuals.active * noise.covariance
    gain = np.trace(received - noise_part).real / antennas
    if not gain > 0 or _excess(np.linalg.solve(gain * np.eye(antennas) + noise_part, received), count) < CONTRADICTED:
        return None
    values, vectors = np.linalg.eigh((received - noise_part) / gain)
    white = _LEAST_WHITE + _FIRST_WHITE * antennas / (antennas + count)
    values = (1 - white) * np.maximum(values, 0) + white
    return (vectors * (values / values.mean())) @ vectors.conj().T


def faint_gain(residuals: Residuals) -> float:
    """The lower quartile is still a UE's when false alarms are among the transmissions."""
    return FAINT * float(np.quantile(residuals.gains, 0.25)) if len(residuals.gains) else 0.0


def has_heavy_tails(residuals: Residuals, noise: Noise, pilots: np.ndarray) -> bool:
    """Whether the noise's energy on the silent UEs' pilots scatters more widely than that of Gaussian noise would."""
    assert noise.covariance is not None
    pilots = pilots[:: math.ceil(len(pilots) / _PROBES)].conj()
    whitened = residuals.noise(noise.offset) @ square_roots(noise.covariance)[0].T
    free = 1 - np.sum(np.abs(pilots @ residuals.spans) ** 2, axis=2)
    energies = np.sum(np.abs(pilots @ whitened) ** 2, axis=2)[free > _UNSEEN] / free[free > _UNSEEN]
    return bool(len(energies) and energies.var() * whitened.shape[2] > _HEAVY * energies.mean() ** 2)


def _gram(rows: np.ndarray) -> np.ndarray:
    """The sum of w w^H over all rows w of all blocks."""
    flat = rows.reshape(-1, rows.shape[-1])
    return flat.T @ flat.conj()


def _excess(ratio: np.ndarray, rows: float, tolerance: float = 0.0) -> float:
    """Standard deviations by which a whitened sample covariance is further from the identity than `tolerance` rms."""
    size = len(ratio)
    error = ratio - np.eye(size)
    squared = np.sum(error * error.T).real
    return float((rows * (squared - size * tolerance**2) - size**2) / sampling_deviation(size, rows))


def _differs_from_unit(sample: _Sample, fitted_rows: int | None) -> bool:
    """A covariance that was itself fitted to `fitted_rows` is allowed its own error."""
    size = len(sample.covariance)
    rows = 1 / (1 / sample.rows + _FIT_ERROR / (fitted_rows or math.inf))
    level = np.trace(sample.covariance).real / size + 1e-300
    if abs(math.log(level)) > max(2 * _HARMLESS, CONTRADICTED / math.sqrt(rows * size)):
        return True
    return _excess(sample.covariance / level, rows, _HARMLESS) > CONTRADICTED


def _simplest(sample: _Sample) -> np.ndarray:
    """White if the sample allows that, else diagonal if it allows that, else the sample with its diagonal loaded."""
    size, powers = len(sample.covariance), sample.covariance.diagonal().real
    if _excess(sample.covariance / powers.mean(), sample.rows, _HARMLESS) < DEVIATIONS:
        return powers.mean() * np.eye(size)
    scales = np.sqrt(np.outer(powers, powers))
    correlation = sample.covariance / scales
    if _excess(correlation, sample.rows, _HARMLESS) < DEVIATIONS or sample.rows < _ROWS_PER_ANTENNA * size:
        return np.diag(powers)
    values, vectors = np.linalg.eigh(correlation)
    # A sample spreads its eigenvalues, and its inverse is too large by rows / (rows - size).
    values = values + _LOADING * size / sample.rows * min(np.median(values), _NEAR_LEAST * values[0])
    found = (vectors * values) @ vectors.conj().T * scales * sample.rows / (sample.rows - size / 2)
    return (found + found.conj().T) / 2


def _lasting(rows: np.ndarray, spare: np.ndarray) -> _Sample:
    """The sample covariance without the interferers that come and go, which each block nulls for itself.

    In each block, directions that stand out of the rest are taken out. Those that stand out in most blocks are put
    back. The result whitens the blocks for the next round, in which less stands out.
    """
    count, size = float(spare.sum()), rows.shape[2]
    plain = _Sample(_gram(rows) / count, count)
    if count < _ROWS_PER_ANTENNA * size:
        return plain
    powers = np.median(np.sum(np.abs(rows) ** 2, axis=1), axis=0)
    found = _Sample(np.diag(powers + 1e-12 * powers.max() + 1e-300).astype(complex), count)
    for _ in range(_ROBUST_STEPS):
        whitener, root = square_roots(found.covariance)
        whitened = _without_transients(rows @ whitener.T, spare)
        if whitened is None:
            return plain
        found = _Sample(root @ whitened.covariance @ root.conj().T, whitened.rows)
    return found


def _without_transients(rows: np.ndarray, spare: np.ndarray) -> _Sample | None:
    """One round of `_lasting`. None if nothing stands out."""
    values, vectors = np.linalg.eigh(rows.mT @ rows.conj())
    values, directions = np.maximum(values[:, ::-1], 0), vectors.mT[:, ::-1]
    outliers, levels = standing_out(values, spare)
    if not outliers.any():
        return None
    shares, axes = np.linalg.eigh(_gram(directions * outliers[:, :, None]) / len(rows))
    lasting = axes[:, shares > _LASTING] @ axes[:, shares > _LASTING].conj().T
    kept = spare - outliers.sum(axis=1)
    filled = np.where(outliers, (kept * levels)[:, None], values)  # an outlier took its direction's noise with it
    core = _gram(directions * np.sqrt(filled)[:, :, None]) / kept.sum()
    peaks = _gram(directions * np.sqrt(values * outliers)[:, :, None]) / spare.sum()
    covariance = core + lasting @ peaks @ lasting + 1e-9 * np.trace(core) * np.eye(len(core))
    return _Sample(covariance, float(kept.sum()))


def _fit_offset(residuals: Residuals, pilots: np.ndarray) -> np.ndarray | None:
    """The least-squares offset, cut to the part that noise cannot explain; None if that is nothing."""
    count, length, antennas = residuals.y.shape
    # In how many blocks each direction over the symbols was free. Those outside all the spans were in every one.
    axes, singular, _ = np.linalg.svd(residuals.spans.swapaxes(0, 1).reshape(length, -1), full_matrices=False)
    seen = count - singular**2
    shown = length - np.count_nonzero(seen <= _UNSEEN * count)
    scales = (seen > _UNSEEN * count) / np.sqrt(np.maximum(seen, _UNSEEN * count)) - 1 / math.sqrt(count)

    def over_root_of_seen(columns: np.ndarray) -> np.ndarray:
        return columns / math.sqrt(count) + (axes * scales) @ (axes.conj().T @ columns)

    rows_left = residuals.spare.sum() - shown
    if not shown or rows_left < 1:
        return None
    standardised = over_root_of_seen(residuals.noise(None).sum(axis=0))  # one row of noise per direction
    scatter = _gram(residuals.noise(over_root_of_seen(standardised))) / rows_left
    scatter += (_QUIETEST * np.mean(np.abs(residuals.y) ** 2)) * np.eye(antennas)
    whitener, root = square_roots(_simplest(_Sample(scatter, rows_left)))
    left, singular, right = np.linalg.svd(standardised @ whitener.T, full_matrices=False)
    patterns = over_root_of_seen(left)
    matches = np.abs(pilots.conj() @ patterns) ** 2 / (np.sum(np.abs(patterns) ** 2, axis=0) + 1e-300)
    sure = singular**2 > _OFFSET_MARGIN * noise_edge(shown, antennas)
    if sure.sum() <= 1:  # or it is a UE that always sends over a fixed channel
        sure &= matches.max(axis=0, initial=0) < ALIKE
    return (patterns[:, sure] * singular[sure]) @ right[sure] @ root.T if sure.any() else None


def _dead_antennas(residuals: Residuals, offset: np.ndarray | None, rows: np.ndarray, known: list[int]) -> list[int]:
    """Those that deliver nothing, or only noise while the others hear the UEs. The `known` stay until they hear one."""
    noise = np.sum(np.abs(rows) ** 2, axis=(0, 1)) / residuals.spare.sum()
    count = residuals.active.sum()
    signal = np.sum(np.abs(residuals.signal(offset)) ** 2, axis=(0, 1)) - count * noise
    margin = DEVIATIONS * noise * math.sqrt(count * (1 + count / residuals.spare.sum()))
    deaf = signal <= margin
    sure = np.isin(np.arange(len(noise)), known) | (margin < _NO_SIGNAL * np.median(signal))
    stuck = np.var(residuals.y, axis=(0, 1)) < _STUCK * np.max(np.var(residuals.y, axis=(0, 1)))
    return np.flatnonzero(stuck | (deaf & sure)).tolist()
