"""The Gold sequences of TS 38.211 5.2.1, one per UE."""

from functools import lru_cache

import numpy as np

_REGISTER = 31  # bits
_SKIPPED = 1600
_ID_BITS = 15  # by which a UE's id is shifted, as an RNTI is in 6.3.2.5.1


def scrambling(ues: np.ndarray, scrambling_id: int, length: int) -> np.ndarray:
    """(K, length) zeros and ones."""
    starts = (ues % 2 ** (_REGISTER - _ID_BITS) << _ID_BITS) + scrambling_id
    first, second = _registers(length)
    return first ^ np.bitwise_count(starts[:, None] & second) & 1


@lru_cache(maxsize=8)
def _registers(length: int) -> tuple[np.ndarray, np.ndarray]:
    """The first one's bits; and for each of the second one's, the mask of the starting bits whose sum it is."""
    first = [1] + [0] * (_REGISTER - 1)
    second = [1 << place for place in range(_REGISTER)]
    for n in range(_SKIPPED + length - _REGISTER):
        first.append(first[n] ^ first[n + 3])
        second.append(second[n] ^ second[n + 1] ^ second[n + 2] ^ second[n + 3])
    return np.array(first[_SKIPPED:], np.uint8), np.array(second[_SKIPPED:])
