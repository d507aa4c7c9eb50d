"""Faults of single antennas that one block shows. Everything here is in the user's coordinates."""

from typing import NamedTuple

import numpy as np

from juicerx.phy.detection.result import Detection
from juicerx.phy.kernels.jit import short_kernel, step
from juicerx.phy.kernels.linalg import power
from juicerx.phy.reception import listed

_LEAST_SYMBOLS = 4  # in a pilot, below which a block says too little about an antenna
_STUCK = 1e-8  # of the loudest antenna's energy. Fading does not reach 80 dB, and no working chain is that far down.

_ON_THE_RAIL = 3  # samples with one extreme value, from which an antenna may be clipping
_SAME_VALUE = 1e-6  # relative difference, as in single precision
_FEWEST_LEVELS = 24  # of a converter up to its rail. With fewer in use, samples tie by chance.
_DISTINCT = 2 / 3  # share of the other samples that must differ from each other

_NOISY = 5.0  # times another antenna's noise power: 7 dB
_NOISY_SHARE = 1.5  # times its noise's share of what was received, so that a chain with more gain does not count
_QUIETER = 0.75  # share of the other antennas that a noisy one must exceed so
_LEAST_NOISE_SAMPLES = 5  # per antenna. With these, chance names about one antenna in 100,000.


class Faults(NamedTuple):
    dead: list[int]
    clipping: list[int]


_NO_FAULTS = Faults([], [])


def faults_of(y: np.ndarray) -> Faults:
    """A dead antenna delivers nothing or a constant, and a clipping one has several samples on its rail."""
    if looks_healthy(y):
        return _NO_FAULTS
    variations = np.var(y, axis=0)
    dead = variations < _STUCK * variations.max()
    clipping = [antenna for antenna in np.flatnonzero(~dead).tolist() if _clips(y[:, antenna])]
    return Faults(np.flatnonzero(dead).tolist(), clipping)


def warnings(y: np.ndarray, faults: Faults, detection: Detection) -> list[str]:
    """One that names all faulty antennas, or none."""
    whitener, fit = detection.problem.model.whitener, detection.fit
    noisy = _noisy(y, whitener.unwhitened(fit.residual), fit.noise_samples / whitener.dimensions)
    if not (whitener.dead_antennas or faults.clipping or noisy):
        return []
    named = {
        "dead": whitener.dead_antennas,
        "clipping": faults.clipping,
        "noisy": [antenna for antenna in noisy if antenna not in faults.clipping],
    }
    return ["antenna: " + "; ".join(f"{listed(which)} {fault}" for fault, which in named.items() if which)]


def _noisy(y: np.ndarray, residual: np.ndarray, samples: float) -> list[int]:
    """Those whose noise is far above the others'. `residual` holds `samples` noise samples per antenna, in any unit."""
    if samples < _LEAST_NOISE_SAMPLES or is_even(residual):
        return []
    noise = np.sum(np.abs(residual) ** 2, axis=0)
    shares = noise / (np.sum(np.abs(y) ** 2, axis=0) + 1e-300)
    exceeds = (noise[:, None] > _NOISY * noise) & (shares[:, None] > _NOISY_SHARE * shares) & (noise > 0)
    return np.flatnonzero(exceeds.sum(axis=1) >= max(_QUIETER * (np.count_nonzero(noise) - 1), 1)).tolist()


def _clips(samples: np.ndarray) -> bool:
    """On the real and imaginary parts, as a converter does, or on the envelope, as an amplifier does."""
    parts = np.concatenate([samples.real, samples.imag])
    parts = np.round(parts / (np.abs(parts).max() + 1e-300) / _SAME_VALUE) * _SAME_VALUE
    on_rails = (parts == parts.max()) | (parts == parts.min())
    on_circle = np.abs(samples) > (1 - _SAME_VALUE) * np.abs(samples).max()
    if on_rails.sum() <= _ON_THE_RAIL and on_circle.sum() < _ON_THE_RAIL:
        return False
    # A block without noise, or a coarsely quantised one, has ties at other values too.
    others = np.abs(parts[~on_rails])
    steps = np.diff(np.unique(parts))
    varied = len(np.unique(others)) > _DISTINCT * len(others)
    return bool(varied and not on_circle.all() and steps.min(initial=1) < 1 / _FEWEST_LEVELS)


@short_kernel
def looks_healthy(y: np.ndarray) -> bool:
    """A quick look, which passes nearly every block of a healthy array."""
    length, antennas = y.shape
    if length < _LEAST_SYMBOLS:
        return True
    rails = np.zeros(antennas)
    envelopes = np.zeros(antennas)
    for n in range(length):
        for m in range(antennas):
            rails[m] = max(rails[m], abs(y[n, m].real), abs(y[n, m].imag))
            envelopes[m] = max(envelopes[m], power(y[n, m]))
    loudest = _largest(envelopes)
    for m in range(antennas):
        if envelopes[m] < _STUCK * loudest or y[0, m] == y[1, m] == y[2, m]:
            return False
        rail = (1 - _SAME_VALUE) * rails[m]
        circle = (1 - _SAME_VALUE) * envelopes[m]
        ties = -2  # each extreme ties with itself
        for n in range(length):
            ties += int(abs(y[n, m].real) > rail) + int(abs(y[n, m].imag) > rail) + int(power(y[n, m]) > circle)
        if ties > 0:
            return False
    return True


@short_kernel
def is_even(residual: np.ndarray) -> bool:
    """Whether no antenna's noise is far above that of most others: the quick way out of `_noisy`."""
    noise = np.zeros(residual.shape[1])
    for n in range(len(residual)):
        for m in range(len(noise)):
            noise[m] += power(residual[n, m])
    loudest = _largest(noise)
    quieter = 0
    for level in noise:
        quieter += int(loudest > _NOISY * level)
    return quieter < _QUIETER * (len(noise) - 1)


@step
def _largest(values: np.ndarray) -> float:
    largest = 0.0
    for value in values:
        largest = max(largest, value)
    return largest
