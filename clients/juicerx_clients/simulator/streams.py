"""The simulator's random streams.

Each impairment has its own, so that turning one on changes no other draw, and the points of a sweep share their UEs,
channels and thermal noise.
"""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """The numbers are part of every seed: changing one changes every seeded result."""

    CELL = 0
    TRAFFIC = 1
    BLOCK = 2
    NEAR_FAR = 3
    CHAINS = 4
    NEIGHBOURS = 5
    NEIGHBOURS_BLOCK = 6
    TRANSMIT_ERROR = 7
    OFFSETS = 8
    TAPS = 9
    PAYLOADS = 10
    DATA_NOISE = 11
    DATA_TRANSMIT_ERROR = 12
    INTERFERERS_DATA = 13
    NEIGHBOURS_DATA = 14

    def rng(self, seed: int, *index: int) -> np.random.Generator:
        """`index` is that of a block, a burst or a jump, for the streams that start afresh in each."""
        return np.random.default_rng([seed, self.value, *index])
