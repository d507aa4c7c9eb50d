"""The receiver's answers."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

MOST_LISTED = 10  # in a warning


def kind_of(warning: str) -> str:
    return warning.partition(":")[0]


def listed(numbers: Sequence[int], most: int = MOST_LISTED) -> str:
    """For a warning."""
    return ", ".join(map(str, numbers[:most])) + (" and more" if len(numbers) > most else "")


@dataclass(frozen=True)
class Estimate:
    """Channel estimates, one row per UE.

    channels:       (K, antennas), the effective channels sqrt(power) h, in the units of y
    error_variance: (K,), the expected |error|^2 per antenna
    """

    channels: np.ndarray
    error_variance: np.ndarray


@dataclass(frozen=True)
class Reception(Estimate):
    """The answer to one block. `channels`, `error_variance` and `confidence` follow the order of `active`.

    active:         (K,), sorted UE ids
    confidence:     (K,), from 0 to 1; from `ep`, the probability that the UE was active
    noise_variance: the one that the answer rests on, stated or estimated
    misfit:         about 1 when the cell's model explains the block, and larger the less it does
    warnings:       why the answer deserves care, each as "kind: explanation"; usually none
    scores:         (N,), every UE's confidence in order of id, if the block asked for them; otherwise None

    Where the cell allows for offsets, `channels` are those at time 0 and frequency 0, and these are not None:

    delays:            (K,), in seconds: the centre of each UE's delay profile
    frequency_offsets: (K,), in Hz
    responses:         (K, pilot_length, antennas), each UE's channel on each row; only if the block asked for it

    A block with `data` has these too, and all the rest then rests on its data as well:

    delivered: (K,), whether each UE's packet was decoded and verified; None without a code
    payloads:  (K, payload_bits), zeros and ones; all zeros where nothing was delivered; None without a code
    llrs:      (K, coded bits), descrambled, as log(P(0) / P(1)); only if the block asked for them
    """

    active: np.ndarray
    confidence: np.ndarray
    noise_variance: float
    iterations: int
    converged: bool
    misfit: float
    warnings: list[str]
    delays: np.ndarray | None = field(default=None, kw_only=True)
    frequency_offsets: np.ndarray | None = field(default=None, kw_only=True)
    responses: np.ndarray | None = field(default=None, kw_only=True)
    scores: np.ndarray | None = field(default=None, kw_only=True)
    delivered: np.ndarray | None = field(default=None, kw_only=True)
    payloads: np.ndarray | None = field(default=None, kw_only=True)
    llrs: np.ndarray | None = field(default=None, kw_only=True)
