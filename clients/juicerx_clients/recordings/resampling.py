"""A capture between its samples."""

import math

import numpy as np

from juicerx.seam.inputs import checks
from juicerx_clients.recordings.captures import Capture

# Samples on each side. Symbols at one sample each fill the band, so a taper would only add to the error, which is
# below -30 dB halfway between samples even where the signal never pauses.
_REACH = 256
_AT_ONCE = 512  # times, which bounds the size of the kernel


def usable(capture: Capture, first: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """The samples, with zeros beyond the capture's ends and in place of damaged ones, and which were damaged."""
    samples = np.zeros((stop - first, capture.channels), complex)
    begin, end = max(first, 0), min(stop, capture.length)
    with np.errstate(invalid="ignore", over="ignore"):
        if begin < end:
            samples[begin - first : end - first] = capture.read(begin, end - begin)
        damaged = ~(np.abs(samples.view(float)) <= checks.LARGEST).all(axis=1)
    samples[damaged] = 0
    return samples, damaged


def at_times(capture: Capture, times: np.ndarray, if_damaged: float = np.nan) -> np.ndarray:
    """(times, channels) by sinc interpolation, at rising `times` in samples."""
    if len(times) > _AT_ONCE:
        return np.concatenate([at_times(capture, half, if_damaged) for half in np.array_split(times, 2)])
    first = math.floor(times[0]) - _REACH
    samples, damaged = usable(capture, first, math.ceil(times[-1]) + _REACH + 1)
    nearest = np.rint(times - first).astype(int)
    fractions = times - first - nearest
    found = samples[nearest]
    if (between := fractions != 0).any():
        # sinc(t - n) = sin(pi t) (-1)^n / (pi (t - n)), which needs one sine for each time
        samples[1::2] *= -1
        sines = np.sin(np.pi * fractions[between]) * (1 - 2 * (nearest[between] % 2)) / np.pi
        distances = np.subtract.outer(nearest[between], np.arange(len(samples))) + fractions[between, None]
        found[between] = ((sines[:, None] / distances) @ samples.view(float)).view(complex)
    found[damaged[nearest]] = if_damaged
    return found
