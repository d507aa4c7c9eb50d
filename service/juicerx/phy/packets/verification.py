"""Decode a UE's soft bits, and deliver the packet only if it could hardly have come about by chance.

A codeword's *margin* is the log2 of how much likelier the soft bits are under it than under random bits, less the
payload's length. Scrambling makes anything but this UE's packet random bits. For those, whatever the LLRs' sizes, the
sum of 2^margin over all codewords is 1 on average. So one reaches a margin of t with a probability below 2^-t.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from juicerx.phy.model.code import Code
from juicerx.phy.packets.list_decoder import decode
from juicerx.phy.packets.polar import polar_of
from juicerx.phy.packets.scrambling import scrambling

MARGIN = 13.0  # bits
_OF_THE_REDUNDANCY = 0.75  # the most that is asked of a code, since no margin can exceed its redundancy


class Decoded(NamedTuple):
    verified: np.ndarray  # (K,)
    payloads: np.ndarray  # (K, A)
    bits: np.ndarray  # (K, E), as they were sent


@lru_cache(maxsize=8)
def polar_code(payload_bits: int, coded_bits: int) -> Code:
    polar = polar_of(payload_bits, coded_bits)
    return Code(payload_bits, polar.encode, lambda llrs: decode(llrs, *polar[:3], payload_bits))


def decoded(code: Code, llrs: np.ndarray, ues: np.ndarray, scrambling_id: int) -> Decoded:
    """`llrs` are those of the bits as they were sent."""
    length = llrs.shape[1]
    flips = scrambling(ues, scrambling_id, length)
    payloads = np.asarray(code.decode(np.where(flips, -llrs, llrs)))
    bits = code.encode(payloads) ^ flips
    redundancy = length - code.payload_bits
    margins = redundancy - np.log1p(np.exp(np.where(bits, llrs, -llrs))).sum(axis=1) / math.log(2)
    return Decoded(margins > min(MARGIN, _OF_THE_REDUNDANCY * redundancy), payloads, bits)
