"""Where a block's rows lie in time and frequency, and how a delay and a frequency offset change what is sent."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from juicerx_clients.simulator.scenario import Scenario

_SLOT_SYMBOLS = 14
_SLOT = 15  # with normal cyclic prefixes, those last this many times 1 / subcarrier_spacing
_DIGITS = 9  # of a count of samples, so that 3 microseconds at 1 MHz are three samples and not four


@dataclass(frozen=True)
class Rows:
    """On an OFDM grid each row has a frequency and a time. Of consecutive samples, the frequencies are the DFT's."""

    frequencies: np.ndarray  # Hz
    times: np.ndarray  # seconds
    sample_rate: float | None = None

    @classmethod
    def of(cls, scenario: Scenario) -> "Rows":
        """A grid is adjacent subcarriers about frequency 0, in symbols that are spaced evenly over one slot."""
        length = scenario.pilot_length
        if scenario.waveform == "samples":
            rate = scenario.sample_rate
            count = length + max(math.ceil(round(scenario.max_delay * rate, _DIGITS)), 0)
            return cls._samples(count, rate)
        width = math.ceil(length / scenario.pilot_symbols)
        symbols, subcarriers = np.divmod(np.arange(length), width)
        spacing = scenario.subcarrier_spacing
        return cls((subcarriers - (width - 1) / 2) * spacing, symbols * _SLOT / spacing / scenario.pilot_symbols)

    @classmethod
    def with_data(cls, scenario: Scenario) -> "Rows":
        """Those of `y`, and then the data's. On a grid, they fill the pilot's subcarriers in the symbols after it."""
        pilot, length = cls.of(scenario), scenario.data_length or 0
        if pilot.sample_rate:
            return cls._samples(len(pilot) + length, pilot.sample_rate)
        symbols, subcarriers = np.divmod(np.arange(length), math.ceil(len(pilot) / scenario.pilot_symbols))
        times = pilot.times[-1] + (1 + symbols) * _SLOT / _SLOT_SYMBOLS / scenario.subcarrier_spacing
        return cls(np.append(pilot.frequencies, pilot.frequencies[subcarriers]), np.append(pilot.times, times))

    @classmethod
    def _samples(cls, count: int, rate: float) -> "Rows":
        return cls(np.fft.fftfreq(count) * rate, np.arange(count) / rate, rate)

    def __len__(self) -> int:
        return len(self.times)

    def stated(self) -> dict[str, Any]:
        """As a cell is told of them."""
        if self.sample_rate:
            return {"sample_rate": self.sample_rate}
        return {"frequencies": self.frequencies, "times": self.times}

    def arriving(self, sent: np.ndarray, delays: np.ndarray, frequency_offsets: np.ndarray) -> np.ndarray:
        """(K, taps, rows), from `sent` (K, symbols), `delays` (K, taps) and `frequency_offsets` (K,)."""
        turning = np.exp(2j * np.pi * frequency_offsets[:, None, None] * self.times)
        if self.sample_rate:
            return _delayed(sent, delays * self.sample_rate, len(self)) * turning
        return sent[:, None] * np.exp(-2j * np.pi * delays[:, :, None] * self.frequencies) * turning


def _delayed(sent: np.ndarray, samples: np.ndarray, rows: int) -> np.ndarray:
    """Sinc interpolation, of which a block holds the `rows` from time 0 on. What falls outside them is lost.

    The transform is as long as there are lags between a symbol and a row, so nothing wraps round into those rows.
    """
    lags = np.concatenate([np.arange(rows), np.arange(1 - sent.shape[1], 0)])
    pulses = np.fft.fft(np.sinc(lags - samples[:, :, None]))
    return np.fft.ifft(np.fft.fft(sent, len(lags))[:, None] * pulses)[:, :, :rows]
