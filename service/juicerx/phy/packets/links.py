"""From each UE's symbols to the data rows, in the form in which a linear equaliser can undo it.

    bins[g] = sum_k gains[g, k] * transform(turns[k] * symbols[k])[g] + noise

On a grid, a bin is a row, and offsets only turn the symbols. Consecutive samples with delays have the bins of a DFT.
If every channel is flat, one gain serves all bins.
"""

from dataclasses import dataclass, replace

import numpy as np

from juicerx.phy.packets.block import Block
from juicerx.phy.packets.candidates import Candidates


@dataclass(frozen=True)
class Links:
    block: Block
    turns: np.ndarray | None  # (K, D)
    factors: np.ndarray  # (K, Q, G): a UE's gain in a bin is its row modes' channels times these
    transforms: bool

    @classmethod
    def of(cls, block: Block, ues: Candidates) -> "Links":
        geometry, rows = block.geometry, block.data_rows
        amplitudes = ues.amplitudes[:, None, None]
        if geometry is None:
            return cls(block, None, amplitudes, False)
        coordinates = np.array([axis.coordinate[rows] for axis in geometry.axes])
        if not (geometry.sampled and geometry.delay_axis):
            basis = geometry.basis[:, rows] if ues.weights[:, 1:].any() else np.eye(len(geometry.basis), 1)
            return cls(block, np.exp(1j * ues.offsets @ coordinates), amplitudes * basis, False)

        # A frequency offset comes after the delay, so the turned symbols see the delay's response shifted by it.
        size = geometry.padded_rows
        per_sample = [(axis.coordinate[1] - axis.coordinate[0]) / (2 * np.pi) for axis in geometry.axes[1:]]
        shifts = size * ues.offsets[:, 1:] @ per_sample  # in bins
        bins = (np.arange(size) - shifts[:, None] + size / 2) % size - size / 2
        ramps = np.exp(1j * ues.offsets[:, :1] * bins * geometry.axes[0].coordinate[1])
        basis = geometry.basis[:, np.rint(bins).astype(int)].swapaxes(0, 1)
        return cls(block, np.exp(1j * ues.offsets[:, 1:] @ coordinates[1:]), amplitudes * basis * ramps[:, None], True)

    def gains(self, ues: Candidates) -> np.ndarray:
        """(G, K, M)."""
        return np.ascontiguousarray((self.factors.mT @ ues.channels).swapaxes(0, 1))

    def data_in(self, y: np.ndarray, ues: Candidates) -> np.ndarray:
        """The bins of all a block's rows, without these UEs' pilots: (G, M, bins per gain)."""
        if self.transforms:
            pilots = self.block.signal(replace(ues, symbols=np.zeros_like(ues.symbols)))
            return self._grouped(np.fft.fft((y - pilots).T, self.factors.shape[2], norm="ortho"))
        return self._grouped(y[self.block.data_rows].T)

    def to_bins(self, symbols: np.ndarray) -> np.ndarray:
        """(K, D) to (G, K, bins per gain)."""
        bins = symbols if self.turns is None else self.turns * symbols
        if self.transforms:
            bins = np.fft.fft(np.pad(bins, ((0, 0), (self.block.pilot_length, 0))), self.factors.shape[2], norm="ortho")
        return self._grouped(bins)

    def to_symbols(self, bins: np.ndarray) -> np.ndarray:
        """The adjoint of that."""
        found = bins[0] if len(bins) == 1 else bins[:, :, 0].T
        if self.transforms:
            found = np.fft.ifft(found, norm="ortho")[:, self.block.data_rows]
        return found if self.turns is None else self.turns.conj() * found

    def _grouped(self, bins: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(bins[None] if self.factors.shape[2] == 1 else bins.T[:, :, None])
