"""The constellations of TS 38.211 5.1, at unit mean power."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np


class Constellation(NamedTuple):
    """A symbol is `turn` times one level, or one level each as its real and imaginary part. Their bits alternate."""

    levels: np.ndarray  # by the number that their bits make, the first being the highest
    parts: int
    turn: complex
    points: np.ndarray  # by the number that all of a symbol's bits make

    def symbols(self, bits: np.ndarray) -> np.ndarray:
        count = len(self.points).bit_length() - 1
        return self.points[bits.reshape(*bits.shape[:-1], bits.shape[-1] // count, count) @ 2 ** np.arange(count)[::-1]]


@cache
def constellation_of(bits_per_symbol: int) -> Constellation:
    if bits_per_symbol == 1:
        levels, turn = np.array([1.0, -1.0]), (1 + 1j) / math.sqrt(2)
        return Constellation(levels, 1, turn, turn * levels)
    levels = np.zeros(1)
    for depth in range(bits_per_symbol // 2):  # each further bit comes first, and gives the sign
        levels = np.concatenate([2**depth - levels, levels - 2**depth])
    levels /= math.sqrt(2 * np.mean(levels**2))
    bits = np.arange(2**bits_per_symbol)[:, None] >> np.arange(bits_per_symbol)[::-1] & 1
    weights = 2 ** np.arange(bits_per_symbol // 2)[::-1]
    return Constellation(levels, 2, 1 + 0j, levels[bits[:, ::2] @ weights] + 1j * levels[bits[:, 1::2] @ weights])
