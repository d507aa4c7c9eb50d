"""When a cell's pilots arrive in a stretch of a capture, judged without its noise, gains or covariances.

Over a window Y of L samples, each UE adds one direction to the span of the antennas' columns. In the window that starts
with a UE's pilot p, that direction is p itself, whoever else sends. So with Q a soft projector on the span of Y, the
*match* p^H Q p is then near 1. For any other pilot it is close to a beta variable, whose moments follow from Q.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from juicerx.seam.inputs import Waveform
from juicerx_clients.recordings.captures import Capture
from juicerx_clients.recordings.resampling import at_times

_STEPS = 3  # per sample, and per cycle over a pilot: halfway between two, a match loses 9%
_SOFTNESS = 2  # times the median eigenvalue, which is the noise unless the block is crowded, counts half in Q
_BEST_MATCH = 0.99  # so that one UE at a very high SNR does not outweigh the rest
_BY_CHANCE = 2  # nats by which Chernoff's bound overstates the surprise of a match, near the threshold
_CERTAIN = 5  # nats of evidence, beyond which UEs count alike in the time of their block
_ENTRIES_AT_ONCE = 1 << 21
_TINY = 1e-9


class Arrivals(NamedTuple):
    times: np.ndarray  # in samples of the capture, one for each UE that was heard
    evidence: np.ndarray  # in nats, beyond the best that chance would give
    ues: np.ndarray  # columns of the pilots

    @property
    def centre(self) -> float:
        return float(np.average(self.times, weights=np.minimum(self.evidence, _CERTAIN)))


@dataclass(frozen=True)
class Pilots:
    """A cell's, and how far its UEs may be from synchronised."""

    symbols: np.ndarray  # (L, N)
    waveform: Waveform
    settled: Mapping[int, float] = field(default_factory=dict)  # the delays that it has learned, in seconds by column

    @property
    def delays(self) -> np.ndarray:
        """The earliest and the latest, in samples."""
        return np.array(self.waveform.delay_range) * (self.waveform.sample_rate or 0)

    @property
    def spread(self) -> float:
        return float(np.ptp(self.delays))

    def arrivals(self, capture: Capture, centre: float, reach: float) -> Arrivals:
        """Those of the clearest block within `reach` samples of `centre`."""
        steps = math.ceil(reach * _STEPS)
        times = centre + np.arange(-steps, steps + 1 + _STEPS * (len(self.symbols) - 1)) / _STEPS
        samples = at_times(capture, times, if_damaged=0)
        windows = sliding_window_view(samples, len(times) - 2 * steps, axis=0)[:, :, ::_STEPS]
        at_once = max(_ENTRIES_AT_ONCE // (capture.channels * max(self._shifted.shape)), 1)
        parts = [self._matches(windows[first : first + at_once]) for first in range(0, len(windows), at_once)]
        match, surprise = (np.concatenate(part) for part in zip(*parts, strict=True))

        ues, best = np.arange(match.shape[1]), match[1:-1].argmax(axis=0) + 1
        before, peak, after = (match[best + step, ues] for step in (-1, 0, 1))
        vertex = (after - before) / np.maximum(2 * (2 * peak - before - after), _TINY)
        evidence = surprise[best, ues] - math.log(len(windows) * self._shifted.shape[1]) - _BY_CHANCE
        heard = (evidence > 0) & (peak >= np.maximum(before, after))
        found, evidence = (times[best] + vertex / _STEPS)[heard], evidence[heard]
        if not heard.any():
            return Arrivals(found, evidence, ues[heard])
        together = np.abs(found[:, None] - found) <= self.spread + 1 / _STEPS
        block = together[(together @ evidence).argmax()]
        return Arrivals(found[block], evidence[block], ues[heard][block])

    @cached_property
    def _shifted(self) -> np.ndarray:
        """(L, frequency offsets x N), conjugated and of unit norm."""
        length = len(self.symbols)
        most = (self.waveform.max_frequency_offset or 0) / (self.waveform.sample_rate or 1)
        count = max(math.ceil(2 * most * length * _STEPS), 1)
        cycles = most * ((2 * np.arange(count) + 1) / count - 1)
        ramps = np.exp(2j * np.pi * np.outer(np.arange(length), cycles))
        unit = self.symbols / np.linalg.norm(self.symbols, axis=0)
        return (ramps[:, :, None] * unit[:, None]).reshape(length, -1).conj().astype(np.complex64)

    def _matches(self, windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For windows (W, M, L): each UE's best match, (W, N), and its surprise in nats."""
        length, ues = self.symbols.shape
        _, values, directions = np.linalg.svd(windows, full_matrices=False)
        powers = (values / np.maximum(values[:, :1], np.finfo(float).tiny)) ** 2
        shares = powers / (powers + _SOFTNESS * np.median(powers, axis=1, keepdims=True) + _TINY)
        shares /= np.maximum(shares[:, :1], _TINY)  # the eigenvalues of Q
        weighted = (directions * np.sqrt(shares)[:, :, None]).astype(np.complex64)
        products = (weighted.reshape(-1, length) @ self._shifted).reshape(*shares.shape, -1, ues)
        match = (products.real**2 + products.imag**2).sum(axis=1).max(axis=1).astype(float)

        mean = np.clip(shares.sum(axis=1, keepdims=True) / length, _TINY, _BEST_MATCH)
        variance = np.maximum((shares**2).sum(axis=1, keepdims=True) / length - mean**2, _TINY) / (length + 1)
        high = np.clip(match, mean, _BEST_MATCH)
        divergence = mean * np.log(mean / high) + (1 - mean) * np.log((1 - mean) / (1 - high))
        return match, (mean * (1 - mean) / variance - 1) * divergence
