"""5G's uplink polar chain, TS 38.212 6.3.1: the CRC, the code, rate matching and the channel interleaver."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from juicerx.phy.model.packet_format import CRC_BITS
from juicerx.phy.packets.tables import CRC_POLYNOMIAL, RELIABILITY_ORDER, SUB_BLOCK_ORDER

_STAGES = 5, 10  # the least and the most
_CERTAIN = 1e4  # the LLR of a shortened bit, beyond any sum of received ones


class Polar(NamedTuple):
    """The chain for A payload bits in E coded bits, with a mother code of N bits."""

    checks: np.ndarray  # (N,): 0 for a frozen bit, or else what the bit adds to the CRC's syndrome
    places: np.ndarray  # (E,), the mother code's bit that each sent bit is
    unsent: np.ndarray  # (N,), the LLRs before anything is received
    generator: np.ndarray  # (A, E), since the whole chain is linear

    def encode(self, payloads: np.ndarray) -> np.ndarray:
        """(K, A) zeros and ones to (K, E)."""
        return (payloads.astype(np.float32) @ self.generator).astype(np.int64) & 1


@lru_cache(maxsize=8)
def polar_of(payload_bits: int, coded_bits: int) -> Polar:
    count = payload_bits + CRC_BITS
    size = _mother_size(count, coded_bits)
    interleaved = np.arange(size).reshape(len(SUB_BLOCK_ORDER), -1)[SUB_BLOCK_ORDER].ravel()  # 5.4.1.1
    unsent = np.zeros(size, np.float32)
    usable = np.ones(size, bool)
    if coded_bits >= size:  # 5.4.1.2: repetition
        sent = interleaved[np.arange(coded_bits) % size]
    elif 16 * count <= 7 * coded_bits:  # puncturing
        punctured, sent = np.split(interleaved, [size - coded_bits])
        first_usable = 3 * size / 4 - coded_bits / 2 if 4 * coded_bits >= 3 * size else 9 * size / 16 - coded_bits / 4
        usable[punctured] = False
        usable[: math.ceil(first_usable)] = False
    else:  # shortening
        sent, shortened = np.split(interleaved, [coded_bits])
        usable[shortened] = False
        unsent[shortened] = _CERTAIN
    order = RELIABILITY_ORDER[size > RELIABILITY_ORDER]
    information = np.sort(order[usable[order]][-count:])

    checks = np.zeros(size, np.int64)
    checks[information] = _remainders(count)
    parities = checks[information[:payload_bits], None] >> np.arange(CRC_BITS)[::-1] & 1
    places = sent[_channel_interleaver(coded_bits)]
    rows = (information[:, None] & places == places).astype(np.float32)  # of the Kronecker power of [[1, 0], [1, 1]]
    generator = (rows[:payload_bits] + parities.astype(np.float32) @ rows[payload_bits:]) % 2
    return Polar(checks, places, unsent, generator)


def _mother_size(count: int, coded_bits: int) -> int:
    """5.3.1."""
    stages = math.ceil(math.log2(coded_bits))
    if 8 * coded_bits <= 9 * 2 ** (stages - 1) and 16 * count < 9 * coded_bits:
        stages -= 1
    return int(2 ** max(min(stages, math.ceil(math.log2(8 * count)), _STAGES[1]), _STAGES[0]))


def _remainders(count: int) -> list[int]:
    """Of each bit's power of D, over the CRC's polynomial. They sum to zero over the ones of a word that passes."""
    found = [1]
    while len(found) < count:
        shifted = found[-1] << 1
        found.append(shifted ^ CRC_POLYNOMIAL if shifted >> CRC_BITS else shifted)
    return found[::-1]


def _channel_interleaver(coded_bits: int) -> np.ndarray:
    """5.4.1.3: the bits fill a triangle row by row, and leave it column by column."""
    side = math.ceil((math.sqrt(8 * coded_bits + 1) - 1) / 2)
    columns = np.concatenate([np.arange(side - row) for row in range(side)])
    return np.argsort(columns[:coded_bits], kind="stable")
