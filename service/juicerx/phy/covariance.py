"""Estimate a covariance from few, noisy snapshots, and test whether snapshots contradict one.

A raw sample covariance claims that the channel is exactly zero outside the snapshots' span, and a Bayesian detector
answers that claim with false alarms. So the estimate starts from the most likely angular spectrum of a uniform linear
array, and moves toward the sample covariance only as far as the data contradict that. On other arrays the spectrum is
nearly flat, and this is shrinkage toward white.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

_WHITE_SAMPLES = 0.5  # imagined white snapshots mixed into a few real ones, so that no direction is ruled out
_SPECTRUM_STEPS = 5  # more only fit noise
_AT_ONCE = 16


@dataclass(frozen=True)
class Moments:
    """Weighted sums over snapshots r = h + noise. They merge by adding."""

    outer: np.ndarray  # sum of w r r^H
    noise: float  # sum of w times the noise variance
    weight: float  # sum of w
    weight_squared: float
    count: float

    @classmethod
    def of(cls, snapshots: np.ndarray, noise: np.ndarray, weights: np.ndarray) -> "Moments":
        outer = (snapshots.T * weights) @ snapshots.conj()
        return cls(outer, float(weights @ noise), float(weights.sum()), float(weights @ weights), len(weights))

    @classmethod
    def averaged(cls, covariance: np.ndarray, count: float) -> "Moments":
        """Behind a plain average of `count` clean snapshots."""
        return cls(covariance * count, 0.0, count, count, count)

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(*(one + two for one, two in zip(vars(self).values(), vars(other).values(), strict=True)))

    def capped(self, count: float) -> "Moments":
        """The same means, counting for at most `count` snapshots."""
        share = count / self.count if self.count > count else 1
        return Moments(*(value * share for value in vars(self).values()))


def contradictions(covariances: Sequence[np.ndarray], moments: Sequence[Moments]) -> list[float]:
    """How many standard deviations each set of snapshots lies from its covariance."""
    found = []
    for part in _parts(moments):
        samples, noise, counts, scale = _normalised(moments[part])
        excess, deviation = _distance(np.array(covariances[part]) / scale[:, None, None], samples, noise, counts)
        found += (excess / deviation).tolist()
    return found


def estimate(moments: Sequence[Moments]) -> list[np.ndarray]:
    """A positive semidefinite covariance for each."""
    return [found for part in _parts(moments) for found in _estimate(moments[part])]


def _parts(moments: Sequence[Moments]) -> list[slice]:
    return [slice(start, start + _AT_ONCE) for start in range(0, len(moments), _AT_ONCE)]


def _estimate(moments: Sequence[Moments]) -> np.ndarray:
    samples, noise, counts, scale = _normalised(moments)
    size = samples.shape[1]
    eye, gain = np.eye(size), np.maximum(1 - noise, 0.05 * noise)[:, None, None]
    share = (_WHITE_SAMPLES / (counts + counts**2 / 16 + _WHITE_SAMPLES))[:, None, None]
    signal = (1 - share) * (samples - noise[:, None, None] * eye) + share * gain * eye
    structured = _fit_spectrum(signal + noise[:, None, None] * eye, noise, counts)
    excess, deviation = _distance(structured, samples, noise, counts)
    trust = (np.maximum(excess - deviation, 0) / (np.maximum(excess, 0) + size**2))[:, None, None]
    values, vectors = np.linalg.eigh(structured + trust * (signal - structured))
    values = np.maximum(values, 0.1 * share[:, 0] * gain[:, 0])
    found = (vectors * values[:, None]) @ _adjoint(vectors) * scale[:, None, None]
    return (found + _adjoint(found)) / 2


def _normalised(moments: Sequence[Moments]) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Sample covariances and noise variances over each one's mean power; effective counts; and that power."""
    outer, noise, weight, weight_squared, _ = map(np.array, zip(*(vars(one).values() for one in moments), strict=True))
    total = np.trace(outer, axis1=1, axis2=2).real / outer.shape[1]
    return outer / total[:, None, None], np.maximum(noise / total, 1e-9), weight**2 / weight_squared, total / weight


def _distance(
    covariances: np.ndarray, samples: np.ndarray, noise: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """n ||whitened sample covariance - I||^2 less its mean M^2 for right covariances, and its deviation for them."""
    size = samples.shape[1]
    ratio = np.linalg.solve(covariances + noise[:, None, None] * np.eye(size), samples) - np.eye(size)
    squared = np.einsum("kab,kba->k", ratio, ratio).real
    return counts * squared - size**2, np.sqrt(2 * size**2 + (4 * size**3 + 6 * size**2) / counts)


def _fit_spectrum(samples: np.ndarray, noise: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Maximise the Gaussian likelihood of sum_g p_g a_g a_g^H + noise I over p >= 0, by multiplicative steps.

    A beam that is mostly noise would shrink by only its signal's share a step, and leave a false floor that costs
    accuracy and time. So its step is lengthened by that share, as far as the number of snapshots can resolve.
    """
    size = samples.shape[1]
    steering, lags, eye = _steering(size), np.subtract.outer(np.arange(size), np.arange(size)), np.eye(size)
    lag, rows = np.triu_indices(size)  # the lower triangle, one diagonal after another
    columns, starts = rows - lag, np.searchsorted(lag, np.arange(size))

    def beam_powers(matrices: np.ndarray) -> np.ndarray:
        by_lag = np.add.reduceat(matrices[..., rows, columns], starts, axis=-1)
        return 2 * (by_lag @ steering.conj().T).real - by_lag[..., :1].real

    def covariances(spectrum: np.ndarray) -> np.ndarray:
        first = spectrum @ steering
        return np.concatenate([first, first[:, :0:-1].conj()], axis=1)[:, lags]

    spectrum = np.maximum(beam_powers(samples) / size - 0.9 * noise[:, None], 0.02 * noise[:, None]) / len(steering)
    least_share = np.clip(2 / np.sqrt(counts), 0.1, 1)[:, None]
    for _ in range(_SPECTRUM_STEPS):
        inverse = np.linalg.inv(covariances(spectrum) + noise[:, None, None] * eye)
        expected, noisy, found = beam_powers(np.stack([inverse, inverse @ inverse, inverse @ samples @ inverse]))
        ratio, share = np.maximum(found / expected, 1e-3), 1 - noise[:, None] * noisy / expected
        spectrum *= ratio ** np.where(ratio < 1, 1 / np.maximum(share, least_share), 1)
    return covariances(spectrum)


@cache
def _steering(antennas: int) -> np.ndarray:
    return np.exp(2j * np.pi * np.outer(np.arange(4 * antennas) / (4 * antennas), np.arange(antennas)))


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().transpose(0, 2, 1)
