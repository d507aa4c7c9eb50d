"""Estimate a covariance from few, noisy snapshots, and test whether snapshots contradict one.

A raw sample covariance claims that the channel is exactly zero outside the snapshots' span, and a Bayesian detector
answers that claim with false alarms. So the estimate starts from the most likely angular spectrum of a uniform linear
array, and moves toward the sample covariance only as far as the data contradict that. On other arrays the spectrum is
nearly flat, and this is shrinkage toward white.

`contradictions` and `estimate` take rows of `moments`, and the `shape` of the snapshots' noise, or None if it is white.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from juicerx.phy.kernels.threads import parts
from juicerx.phy.learning import moments

_WHITE_SAMPLES = 0.5  # imagined white snapshots mixed into a few real ones, so that no direction is ruled out
_WHITE_FADES = 16  # snapshots, beyond which their share falls with the square of the count
_LEAST_GAIN = 0.05  # of the noise, for snapshots that seem to hold nothing else
_LEAST_EIGENVALUE = 0.1  # of the imagined snapshots' part

_BEAMS_PER_ANTENNA = 4
_SPECTRUM_STEPS = 5  # more only fit noise
_NOISE_REMOVED = 0.9  # from the first spectrum, which keeps at least `_LEAST_BEAM` of the noise, since zero is for ever
_LEAST_BEAM = 0.02
_LEAST_RATIO = 1e-3  # by which one step may change a beam
_FEW = 50  # snapshots, up to which empty beams keep some power: on 3GPP channels that saves detection errors
_LEAST_SHARE = 0.1  # of signal in a beam, by which its step is divided


class _Distance(NamedTuple):
    excess: np.ndarray  # n ||whitened sample covariance - I||^2, less its mean M^2 for a right covariance
    deviation: np.ndarray  # of that, for a right covariance


def contradictions(covariances: np.ndarray, sums: np.ndarray, shape: np.ndarray | None = None) -> np.ndarray:
    """How many standard deviations each row of moments lies from its covariance."""
    seen = moments.normalised(moments.recoloured(sums, shape))
    distance = _distance(covariances / seen.powers[:, None, None] + _noises(seen, shape), seen)
    return distance.excess / distance.deviation


def estimate(sums: np.ndarray, shape: np.ndarray | None = None) -> list[np.ndarray]:
    """A positive definite covariance for each row of moments."""
    return [found.copy() for part in parts(*sums.shape) for found in _estimate(sums[part], shape)]


def interpolated(seen: moments.Normalised, missing: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """A first guess at a covariance on all antennas, in the units of one row of `seen` that lacks those `missing`."""
    return _fit_spectrum(seen.samples, _noises(seen, shape), seen.counts, ~missing)[0]


def _estimate(sums: np.ndarray, shape: np.ndarray | None) -> np.ndarray:
    seen = moments.normalised(moments.recoloured(sums, shape))
    size = seen.samples.shape[1]
    noises = _noises(seen, shape)
    gains = np.maximum(1 - seen.noise, _LEAST_GAIN * seen.noise)[:, None, None]
    white = (_WHITE_SAMPLES / (seen.counts + seen.counts**2 / _WHITE_FADES + _WHITE_SAMPLES))[:, None, None]
    unstructured = (1 - white) * (seen.samples - noises) + white * gains * np.eye(size)
    structured = _fit_spectrum(unstructured + noises, noises, seen.counts, np.ones(size, bool))

    excess, deviation = _distance(structured + noises, seen)
    trust = (np.maximum(excess - deviation, 0) / (np.maximum(excess, 0) + size**2))[:, None, None]
    values, vectors = np.linalg.eigh(structured + trust * (unstructured - structured))
    values = np.maximum(values, _LEAST_EIGENVALUE * white[:, 0] * gains[:, 0])
    found = (vectors * values[:, None]) @ vectors.conj().mT * seen.powers[:, None, None]
    return (found + found.conj().mT) / 2


def _noises(seen: moments.Normalised, shape: np.ndarray | None) -> np.ndarray:
    return seen.noise[:, None, None] * (np.eye(seen.samples.shape[1]) if shape is None else shape)


def _distance(expected: np.ndarray, seen: moments.Normalised) -> _Distance:
    size = expected.shape[1]
    error = np.linalg.solve(expected, seen.samples) - np.eye(size)
    squared = np.einsum("kab,kba->k", error, error).real
    return _Distance(seen.counts * squared - size**2, sampling_deviation(size, seen.counts))


def sampling_deviation(size: int, counts: np.ndarray | float) -> np.ndarray:
    """The standard deviation of n ||S - I||^2, for a sample covariance S of n white Gaussian vectors."""
    return np.sqrt(2 * size**2 + (4 * size**3 + 6 * size**2) / counts)


def _fit_spectrum(samples: np.ndarray, noises: np.ndarray, counts: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Maximise the Gaussian likelihood of sum_g p_g a_g a_g^H + noise over p >= 0, by multiplicative steps.

    A beam that is mostly noise would shrink by only its signal's share per step, and keep a false power that costs
    accuracy and time. So as snapshots mount up, its step is divided by that share. Only `live` antennas count.
    """
    size = samples.shape[1]
    noise = _beam_powers(noises) / size
    spectrum = np.maximum(_beam_powers(samples) / size - _NOISE_REMOVED * noise, _LEAST_BEAM * noise)
    spectrum /= _BEAMS_PER_ANTENNA * size
    least_share = np.clip(_FEW / counts, _LEAST_SHARE, 1)[:, None]
    heard = np.outer(live, live)
    for _ in range(_SPECTRUM_STEPS):
        inverse = heard * np.linalg.inv(np.where(heard, _toeplitz(spectrum, size) + noises, np.eye(size)))
        products = np.stack([inverse, inverse @ noises @ inverse, inverse @ samples @ inverse])
        expected, from_noise, found = _beam_powers(products)
        ratio = np.maximum(found / expected, _LEAST_RATIO)
        share = np.maximum(1 - from_noise / expected, least_share)
        spectrum *= ratio ** np.where(ratio < 1, 1 / share, 1)
    return _toeplitz(spectrum, size)


def _beam_powers(matrices: np.ndarray) -> np.ndarray:
    """a_g^H A a_g for every beam g, from the sums of A's diagonals."""
    size = matrices.shape[-1]
    lags, rows = np.triu_indices(size)  # the lower triangle, one diagonal after another
    by_lag = np.add.reduceat(matrices[..., rows, rows - lags], np.searchsorted(lags, np.arange(size)), axis=-1)
    return 2 * (by_lag @ _steering(size).conj().T).real - by_lag[..., :1].real


def _toeplitz(spectrum: np.ndarray, size: int) -> np.ndarray:
    """sum_g p_g a_g a_g^H."""
    column = spectrum @ _steering(size)
    lags = np.subtract.outer(np.arange(size), np.arange(size))
    return np.concatenate([column, column[:, :0:-1].conj()], axis=1)[:, lags]


@cache
def _steering(antennas: int) -> np.ndarray:
    beams = _BEAMS_PER_ANTENNA * antennas
    return np.exp(2j * np.pi * np.outer(np.arange(beams) / beams, np.arange(antennas)))
