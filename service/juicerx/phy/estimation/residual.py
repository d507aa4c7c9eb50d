"""Tests of whether what a fit leaves over is white noise, and of whether its channels can be believed."""

import math
from typing import Any, NamedTuple

import numpy as np

from juicerx.phy.estimation.transmit_error import MOST_EVM, beyond_transmit_error
from juicerx.phy.kernels.jit import either, short_kernel
from juicerx.phy.kernels.linalg import CONJUGATE, matmul, strongest_mode
from juicerx.phy.kernels.records import Fit
from juicerx.phy.kernels.simd import energy

# Standard deviations from what noise alone gives, for every test of a block or of learning:
DEVIATIONS = 4.0  # from which a statistic is suspect, as one in 10,000 is by chance
CONTRADICTED = 5.0  # from which the model is taken to be wrong

_ECHO_TAIL = 2.0  # added to the bound on an echo, whose few samples give it a long tail
_TRACY_WIDOM = 1.5  # widths of that law's tail, for about the same rate
_LEVEL_DEVIATIONS = 3.0  # allowed for a noise level that is estimated from the same block
_POWER_STEPS = 4  # enough to tell a direction that stands out from one that does not
_COPY_EXPONENT = 8  # on a correlation, so that only nearly parallel channels count
_AUDIBLE_ERROR = 0.15  # of the weakest UE's energy, which the loudest one's transmit error must reach to matter


class Whiteness(NamedTuple):
    """The first three are in standard deviations from what noise alone would leave."""

    misfit: float
    power: float
    # Along a detected UE's channel. An echo is left by transmit error, and by a false alarm, which takes only the part
    # of an interferer that lies along its own pilot.
    echo: float
    is_noise: bool  # it passes on all three, and has no strong direction either
    near_far: bool  # the loudest UE's transmit error could reach the weakest one's level


@either
def noise_samples(fit: Fit) -> float:
    """How many complex dimensions of y the estimate leaves to the noise."""
    return max(fit.residual.size - fit.freedom, 1.0)


@either
def misfit_of(fit: Fit) -> float:
    """y^H Cov(y)^-1 y over its size: 1 on average if the model and the active set are right."""
    return (fit.residual_energy + fit.prior_energy) / fit.residual.size


@short_kernel
def whiteness(fit: Fit) -> Whiteness:
    residual, channels = fit.residual, fit.channels
    length, dimensions = residual.shape
    echoes = np.empty((len(channels), length), residual.dtype)
    matmul(echoes, channels, residual.T.copy(), CONJUGATE)
    along = 0.0  # the residual's largest energy along a channel
    weakest = np.inf
    loudest = 0.0
    for k in range(len(channels)):
        strength = energy(channels[k])
        along = max(along, energy(echoes[k]) / (strength + 1e-30))
        weakest = min(weakest, strength)
        loudest = max(loudest, strength)
    left, right = np.empty((1, length), residual.dtype), np.empty((1, dimensions), residual.dtype)
    peak = strongest_mode(residual, left, right, _POWER_STEPS)

    samples = noise_samples(fit)
    spare = samples / dimensions
    misfit = (misfit_of(fit) - 1) * math.sqrt(length * dimensions)
    power = np.log(fit.residual_energy / samples + 1e-9) * math.sqrt(samples)
    echo = (along - spare) / math.sqrt(spare)
    plain = peak < noise_edge(length, dimensions) and echo < DEVIATIONS + _ECHO_TAIL / math.sqrt(spare)
    is_noise = plain and max(misfit, abs(power)) <= DEVIATIONS
    return Whiteness(misfit, power, echo, is_noise, MOST_EVM**2 / length * loudest > _AUDIBLE_ERROR * weakest)


@either
def noise_edge(rows: Any, columns: Any) -> Any:
    """Above the largest squared singular value of unit noise: the Marchenko-Pastur edge and its Tracy-Widom tail."""
    return (rows**0.5 + columns**0.5) ** 2 * (1 + _TRACY_WIDOM / (rows * columns) ** (1 / 3))


def channel_edge(dimensions: int) -> float:
    """Above the energy of one row of unit noise."""
    return dimensions + DEVIATIONS * math.sqrt(dimensions)


def standing_out(values: np.ndarray, spare: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which eigenvalues noise at the level of the smaller ones cannot reach; and that level.

    Each row of `values` holds the falling eigenvalues of one block's Gram matrix, summed over `spare` rows of noise.
    """
    blocks, size = values.shape
    removed = np.arange(size + 1)
    rows = np.maximum(spare[:, None] - removed, 1)
    columns = np.maximum(size - removed, 1)
    rest = np.concatenate([np.cumsum(values[:, ::-1], axis=1)[:, ::-1], np.zeros((blocks, 1))], axis=1)
    levels = rest / (rows * columns)
    most_levels = levels * (1 + _LEVEL_DEVIATIONS / np.sqrt(rows * columns))
    above = values > most_levels[:, 1:] * noise_edge(rows, columns)[:, :-1]
    above &= removed[1:] <= np.minimum(spare, size)[:, None] // 2
    counts = np.max(above * removed[1:], axis=1)
    return removed[:-1] < counts[:, None], levels[np.arange(blocks), counts]


@short_kernel
def copies(channels: np.ndarray) -> float:
    """How many of the channels are nearly one vector, as those of false alarms that share out an interferer are.

    It is a soft count, which stays below 1.25 among UEs with the paper's channels.
    """
    products = np.empty((len(channels), len(channels)), channels.dtype)
    matmul(products, channels, channels.T.copy(), CONJUGATE)
    most = 0.0
    for k in range(len(channels)):
        count = 0.0
        for j in range(len(channels)):
            norms = np.float64(products[k, k].real) * products[j, j].real + 1e-60
            count += (np.float64(abs(products[k, j])) ** 2 / norms) ** (_COPY_EXPONENT // 2)
        most = max(most, count)
    return most


def ghosts(channels: np.ndarray, length: int) -> np.ndarray:
    """For each UE, whether its channel is little more than the louder UEs' transmit error could put on its pilot."""
    energies = np.vecdot(channels, channels).real
    left = beyond_transmit_error(channels.astype(complex), MOST_EVM, length)
    return np.asarray((left < channel_edge(channels.shape[1])) & (2 * left < energies))
