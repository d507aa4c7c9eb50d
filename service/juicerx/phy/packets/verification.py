"""Decode a UE's soft bits, and deliver the packet only if it could hardly have come about by chance.

A codeword's *margin* is the log2 of how much likelier the soft bits are under it than under random bits, less the
payload's length. Scrambling makes anything but this UE's packet random bits. For those, whatever the LLRs' sizes, the
sum of 2^margin over all codewords is 1 on average. So one reaches a margin of t with a probability below 2^-t.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from juicerx.phy.kernels.jit import kernel
from juicerx.phy.model.code import Code
from juicerx.phy.packets.list_decoder import decode
from juicerx.phy.packets.polar import polar_of
from juicerx.phy.packets.scrambling import scrambling

# In bits. The loop decodes a UE many times as its soft bits improve, and takes the lower one when they no longer do.
CLEAR_MARGIN = 16.0
LAST_MARGIN = 8.0
_OF_THE_REDUNDANCY = 0.75  # the most that is asked of a code, since no margin can exceed its redundancy
_BEYOND_DOUBT = 0.4  # of the redundancy, which no neighbour of the true codeword has been seen to reach
_LARGE = 1e200  # a product whose logarithm must be taken before it overflows


class Decoded(NamedTuple):
    verified: np.ndarray  # (K,)
    payloads: np.ndarray  # (K, A)
    bits: np.ndarray  # (K, E), as they were sent
    margins: np.ndarray


@lru_cache(maxsize=8)
def polar_code(payload_bits: int, coded_bits: int) -> Code:
    polar = polar_of(payload_bits, coded_bits)
    return Code(payload_bits, polar.encode, lambda llrs: decode(llrs, *polar[:3], payload_bits))


def margin_beyond_doubt(payload_bits: int, coded_bits: int) -> float:
    """A packet that has it needs no second look."""
    redundancy = coded_bits - payload_bits
    return max(_BEYOND_DOUBT * redundancy, min(CLEAR_MARGIN, _OF_THE_REDUNDANCY * redundancy))


def decoded(code: Code, llrs: np.ndarray, ues: np.ndarray, scrambling_id: int, least: float = LAST_MARGIN) -> Decoded:
    """`llrs` are those of the bits as they were sent."""
    length = llrs.shape[1]
    flips = scrambling(ues, scrambling_id, length)
    payloads = np.asarray(code.decode(np.where(flips, -llrs, llrs)))
    bits = np.bitwise_xor(code.encode(payloads), flips, dtype=np.int64)
    redundancy = length - code.payload_bits
    margins = redundancy - surprise(llrs, bits)
    return Decoded(margins > min(least, _OF_THE_REDUNDANCY * redundancy), payloads, bits, margins)


@kernel
def surprise(llrs: np.ndarray, bits: np.ndarray) -> np.ndarray:
    """-log2 of the probability that each UE's LLRs give to its bits."""
    found = np.zeros(len(llrs))
    for k in range(len(llrs)):
        product = 1.0
        for n, llr in enumerate(llrs[k]):
            product *= 1 + math.exp(llr if bits[k, n] else -llr)
            if product > _LARGE:
                found[k] += np.log2(product)
                product = 1.0
        found[k] += np.log2(product)
    return found
