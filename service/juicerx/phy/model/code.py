"""A channel code, as the packet loop takes it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from juicerx.errors import InvalidInput
from juicerx.phy.model import checks

_MOST_BITS = 10**6


@dataclass(frozen=True)
class Code:
    """A code of your own, in place of 5G's polar code. E is `data_length` times the bits per symbol.

    payload_bits: A, which must be less than E
    encode:       from (K, A) zeros and ones to (K, E)
    decode:       from (K, E) LLRs, log(P(0) / P(1)), to the (K, A) likeliest payloads

    The coded bits are scrambled, as the polar code's are. A payload is delivered if its codeword agrees with the LLRs
    far better than chance allows, so the code needs no CRC.
    """

    payload_bits: int
    encode: Callable[[np.ndarray], ArrayLike]
    decode: Callable[[np.ndarray], ArrayLike]

    def __post_init__(self) -> None:
        vars(self)["payload_bits"] = checks.integer("payload_bits", self.payload_bits, 1, _MOST_BITS)
        for name in "encode", "decode":
            if not callable(function := getattr(self, name)):
                raise InvalidInput(name, f"got {checks.show(function)}; expected a function")

    def checked(self, coded_bits: int) -> "Code":
        """The same, with its results held to their shapes."""
        if self.payload_bits >= coded_bits:
            raise InvalidInput("code", f"got {self.payload_bits} payload bits; expected fewer than {coded_bits}")

        def encode(payloads: np.ndarray) -> np.ndarray:
            return checks.bits("code.encode", self.encode(payloads), {"ues": len(payloads), "coded_bits": coded_bits})

        def decode(llrs: np.ndarray) -> np.ndarray:
            return checks.bits("code.decode", self.decode(llrs), {"ues": len(llrs), "payload_bits": self.payload_bits})

        return Code(self.payload_bits, encode, decode)


def checked_code(given: object) -> Code:
    if not isinstance(given, Code):
        raise InvalidInput("code", f"got {checks.show(given)}; expected a juicerx.Code")
    return given
