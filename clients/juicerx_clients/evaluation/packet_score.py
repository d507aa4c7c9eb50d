"""Packets that were lost or falsely delivered, and the bit errors of data without a code."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class PacketCount(NamedTuple):
    packets: int  # that were sent
    lost_packets: int
    false_packets: int

    @classmethod
    def of(cls, sent: np.ndarray, true: np.ndarray, found: np.ndarray, payloads: np.ndarray) -> "PacketCount":
        """The ids and payloads that were sent, and those that were delivered. A wrong payload is lost and false."""
        _, true_rows, rows = np.intersect1d(sent, found, assume_unique=True, return_indices=True)
        right = int((true[true_rows] == payloads[rows]).all(axis=1).sum()) if len(rows) else 0
        return cls(len(sent), len(sent) - right, len(found) - right)


class BitCount(NamedTuple):
    bits: int  # that were sent
    bit_errors: int

    @classmethod
    def of(cls, sent: np.ndarray, true: np.ndarray, found: np.ndarray, llrs: np.ndarray) -> "BitCount":
        """The bits of a missed UE, and those with an LLR of zero, are guesses. Half of them count as wrong."""
        _, true_rows, rows = np.intersect1d(sent, found, assume_unique=True, return_indices=True)
        toward = np.where(true[true_rows], -llrs[rows], llrs[rows]) if len(rows) else np.zeros(0)
        guesses = true.size - np.count_nonzero(toward)
        return cls(true.size, int(np.sum(toward < 0) + guesses // 2))


def data_summary(counts: Sequence[PacketCount | BitCount | None]) -> dict[str, float | None]:
    """The totals and the rate of each kind of count that there is."""
    summary: dict[str, float | None] = {}
    for kind, rate in (PacketCount, "packet_loss"), (BitCount, "bit_error_rate"):
        if own := [count for count in counts if isinstance(count, kind)]:
            sent, wrong, *_ = totals = np.sum(own, axis=0).tolist()
            summary |= dict(zip(kind._fields, totals, strict=True)) | {rate: wrong / sent if sent else None}
    return summary
