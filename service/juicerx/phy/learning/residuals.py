"""Sampled blocks, each split into the span of its active UEs' pilots and the rest, which is noise."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from juicerx.phy.kernels import despreading

_FEWEST_BLOCKS = 4
_FEWEST_SAMPLES = 64  # rows times antennas, which give the level to half a decibel
_COUNT = np.dtype("<i4")
_VALUE = np.dtype("<c8")


class NoiseSample(NamedTuple):
    y: np.ndarray  # (L, M), as received
    pilots: np.ndarray  # (at most L, L), the unit-norm rows to project out
    transmissions: int  # how many of those, the first ones, each stand for an active UE

    def despread(self) -> despreading.Despread:
        return despreading.despread(self.y.astype(complex), self.pilots.astype(complex), np.zeros(len(self.pilots)))


def pack_samples(samples: Sequence[NoiseSample]) -> bytes:
    """As they are stored. Each is its numbers of pilots and of transmissions, then its pilots, then y."""
    parts = []
    for sample in samples:
        parts.append(np.array([len(sample.pilots), sample.transmissions], _COUNT))
        parts += [sample.pilots.astype(_VALUE), sample.y.astype(_VALUE)]
    return b"".join(part.tobytes() for part in parts)


def unpack_samples(data: bytes, block_length: int, antennas: int) -> list[NoiseSample]:
    stream = io.BytesIO(data)

    def matrix(rows: int, columns: int) -> np.ndarray:
        return np.frombuffer(stream.read(rows * columns * _VALUE.itemsize), _VALUE).reshape(rows, columns)

    samples = []
    while header := stream.read(2 * _COUNT.itemsize):
        count, transmissions = np.frombuffer(header, _COUNT).tolist()
        pilots = matrix(count, block_length)
        samples.append(NoiseSample(matrix(block_length, antennas), pilots, transmissions))
    return samples


@dataclass(frozen=True)
class Residuals:
    y: np.ndarray  # (T, L, M)
    spans: np.ndarray  # (T, L, K), orthonormal columns padded with zeros
    active: np.ndarray  # (T,), how many are not padding
    gains: np.ndarray  # of all their transmissions, per antenna and with a unit-norm pilot

    @classmethod
    def of(cls, samples: Sequence[NoiseSample]) -> "Residuals | None":
        """None if they show too little. A block that was sent again shows nothing new."""
        distinct = list({sample.y.tobytes(): sample for sample in samples}.values())
        if len(distinct) < _FEWEST_BLOCKS:
            return None
        y = np.array([sample.y for sample in distinct], complex)
        most = max(1, *(len(sample.pilots) for sample in distinct))
        spans = np.zeros((*y.shape[:2], most), complex)
        active, gains = [], []
        for block, span, sample in zip(y, spans, distinct, strict=True):
            despread = sample.despread()
            span[:, : len(sample.pilots)] = despread.span.T
            active.append(round(len(block) - despread.spare))
            gains.append(np.mean(np.abs(despread.estimates[: sample.transmissions]) ** 2, axis=1))
        found = cls(y, spans, np.array(active), np.concatenate(gains))
        return found if found.spare.sum() * y.shape[2] >= _FEWEST_SAMPLES else None

    @property
    def spare(self) -> np.ndarray:
        """(T,), how many rows of noise each block shows."""
        return self.y.shape[1] - self.active

    def signal(self, offset: np.ndarray | None) -> np.ndarray:
        """(T, K, M): the active UEs' channels, mixed, with one row of noise each."""
        return self.spans.mT.conj() @ (self.y if offset is None else self.y - offset)

    def noise(self, offset: np.ndarray | None) -> np.ndarray:
        """(T, L, M)."""
        return (self.y if offset is None else self.y - offset) - self.spans @ self.signal(offset)
