"""From each UE's symbols to the data rows, in the form in which a linear equaliser can undo it.

    bins = sum_k gain_k[g] * transform(turns_k * symbols_k)[g] + noise

On a grid, a bin is a row, and offsets only turn the symbols. Consecutive samples with delays have the bins of a DFT.
If every channel is flat, one gain serves all bins.
"""

from dataclasses import dataclass, replace

import numpy as np

from juicerx.phy.packets.block import Block, Candidates


@dataclass(frozen=True)
class Links:
    block: Block
    turns: np.ndarray | complex  # (K, D)
    factors: np.ndarray  # (K, Q, G): a UE's gain in a bin is its row modes' channels times these
    transforms: bool

    @classmethod
    def of(cls, block: Block, ues: Candidates) -> "Links":
        geometry, rows = block.geometry, block.data_rows
        amplitudes = ues.amplitudes[:, None, None]
        if geometry is None:
            return cls(block, 1, amplitudes, False)
        coordinates = np.array([axis.coordinate[rows] for axis in geometry.axes])
        if not (geometry.sampled and geometry.delay_axis):
            turns = np.exp(1j * ues.offsets @ coordinates)
            basis = geometry.basis[:, rows] if ues.weights[:, 1:].any() else np.eye(len(geometry.basis), 1)
            return cls(block, turns, amplitudes * basis, False)

        # A frequency offset comes after the delay, so the turned symbols see the delay's response shifted.
        delay, size = geometry.axes[0], geometry.padded_rows
        turns = np.exp(1j * ues.offsets[:, 1:] @ coordinates[1:])
        cycles = (
            ues.offsets[:, 1:] @ [[np.diff(axis.coordinate[:2]).item()] for axis in geometry.axes[1:]] / (2 * np.pi)
            if len(coordinates) > 1
            else np.zeros((len(ues), 1))
        )
        frequencies = (np.fft.fftfreq(size) - cycles + 0.5) % 1 - 0.5
        ramps = np.exp(1j * ues.offsets[:, :1] * frequencies * size * delay.coordinate[1])
        basis = geometry.basis[:, np.rint(frequencies * size).astype(int)].swapaxes(0, 1)
        return cls(block, turns, amplitudes * basis * ramps[:, None], True)

    def gains(self, ues: Candidates) -> np.ndarray:
        """(G, K, M)."""
        return (self.factors.mT @ ues.channels).swapaxes(0, 1)

    def received(self, ues: Candidates) -> np.ndarray:
        """(bins, M), without the pilots."""
        block = self.block
        if not self.transforms:
            return block.y[block.data_rows]
        pilots = block.signatures(replace(ues, symbols=0 * ues.symbols))
        data = block.y - np.tensordot(pilots, ues.channels, ([0, 1], [0, 1]))
        return np.fft.fft(data, self.factors.shape[2], axis=0, norm="ortho")

    def to_bins(self, symbols: np.ndarray) -> np.ndarray:
        """(K, D) to (G, K, bins per gain)."""
        bins = self.turns * symbols
        if self.transforms:
            bins = np.fft.fft(np.pad(bins, ((0, 0), (self.block.pilot_length, 0))), self.factors.shape[2], norm="ortho")
        return bins[None] if self.factors.shape[2] == 1 else bins.T[:, :, None]

    def to_symbols(self, bins: np.ndarray) -> np.ndarray:
        """The adjoint of that."""
        found = bins[0] if len(bins) == 1 else bins[:, :, 0].T
        if self.transforms:
            found = np.fft.ifft(found, norm="ortho")[:, self.block.data_rows]
        return np.conj(self.turns) * found
