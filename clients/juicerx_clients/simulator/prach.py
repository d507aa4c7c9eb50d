"""The traffic of the PRACH test in 3GPP TS 38.104 8.4, as a base station has it after its FFT. This is not public.

The noise has unit variance, and an SNR is that of one subcarrier at one antenna. The channel acts on the samples in
time, so fading and a frequency offset leak each subcarrier into its neighbours, which no receiver here models.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import j0

from juicerx import prach_cell
from juicerx_clients.simulator.channels import gaussian

ANTENNAS = 2

# TDLC300-100, and the frequency offset that the test pairs with it.
_PATH_DELAYS = np.array([0, 65, 70, 190, 195, 200, 240, 325, 520, 1045, 1510, 2595]) / 1e9
_PATH_POWERS = 10 ** (np.array([-6.9, 0, -7.7, -2.5, -2.4, -9.9, -8.0, -6.6, -7.1, -13.0, -14.2, -16.0]) / 10)
_DOPPLER_HZ = 100
_OFFSET_HZ = 400

_DELAY_STEPS = np.arange(9) / 1e7  # seconds that the test adds to a preamble's least delay
_CROWD_SPREAD_DB = 20
_FADING_KNOTS = 5  # with straight lines between them: in a millisecond, a path turns by a tenth of a cycle at most
_STATED_OFFSET_HZ = 500  # what the receiver is told: a round bound, and not the test's own figure
_STATED_SPREAD = 3e-7  # seconds, which is the channel's name


class Mark(NamedTuple):
    snr_db: float  # at which 99% of preambles must be found in time
    tolerance: float  # seconds from the strongest path


class Occasion(NamedTuple):
    y: np.ndarray  # (rows, ANTENNAS)
    delays: dict[int, float]  # of the strongest path of each preamble that was sent
    tolerance: float = 0.0

    def failures(self, found: Mapping[int, float]) -> int:
        """The preambles that were sent, and are not found in time."""
        return sum(abs(found.get(ue, np.inf) - delay) > self.tolerance for ue, delay in self.delays.items())

    def false_alarms(self, found: Mapping[int, float]) -> int:
        return len(found.keys() - self.delays.keys())


@dataclass(frozen=True)
class Case:
    format: str
    subcarrier_spacing: float
    root_index: int
    zero_correlation_zone: int
    preamble: int  # the one that the test sends
    least_delay: float
    awgn: Mark
    fading: Mark

    @cached_property
    def cell(self) -> dict[str, Any]:
        """Keyword arguments for `Receiver`."""
        fields = prach_cell(
            self.format,
            root_index=self.root_index,
            zero_correlation_zone=self.zero_correlation_zone,
            subcarrier_spacing=self.subcarrier_spacing,
        )
        if "times" in fields:
            fields["max_frequency_offset"] = _STATED_OFFSET_HZ
        return fields | {"antennas": ANTENNAS, "noise_variance": 1.0, "delay_spread": _STATED_SPREAD, "learn": False}

    @cached_property
    def length(self) -> int:
        """Of the sequence."""
        return len(np.unique(self.cell["frequencies"]))

    def noise(self, rng: np.random.Generator) -> Occasion:
        return Occasion(gaussian(rng, len(self.cell["pilots"]), ANTENNAS), {})

    def in_awgn(self, rng: np.random.Generator) -> Occasion:
        delay = self.least_delay + rng.choice(_DELAY_STEPS)
        turns = self.cell["frequencies"][:, None] * delay + rng.random(ANTENNAS)
        signal = self.cell["pilots"][:, [self.preamble]] * np.exp(-2j * np.pi * turns)
        y = self.noise(rng).y + 10 ** (self.awgn.snr_db / 20) * signal
        return Occasion(y, {self.preamble: delay}, self.awgn.tolerance)

    def in_fading(self, rng: np.random.Generator) -> Occasion:
        return self._faded(rng, [(self.preamble, self.least_delay + rng.choice(_DELAY_STEPS), _OFFSET_HZ, 0)])

    def crowded(self, rng: np.random.Generator, count: int = 8) -> Occasion:
        """Beyond the standard: different preambles in fading, from the mark up, at any delay and offset."""
        preambles = rng.permutation(self.cell["pilots"].shape[1])[:count].tolist()
        delays = rng.uniform(0, self.cell["max_delay"] - _PATH_DELAYS.max(), count)
        offsets = rng.uniform(-_OFFSET_HZ, _OFFSET_HZ, count)
        levels = rng.uniform(0, _CROWD_SPREAD_DB, count)
        return self._faded(rng, list(zip(preambles, delays, offsets, levels, strict=True)))

    def _faded(self, rng: np.random.Generator, senders: list[tuple[int, float, float, float]]) -> Occasion:
        """Each sender has a preamble, a delay, a frequency offset, and a level in dB above the mark."""
        length, instants = self.length, self._instants
        samples = np.zeros((*instants.shape, ANTENNAS), complex)
        for preamble, delay, offset, level in senders:
            ramps = np.exp(-2j * np.pi * np.outer(self.cell["frequencies"][:length], delay + _PATH_DELAYS))
            echoes = np.fft.ifft(self.cell["pilots"][:length, [preamble]] * ramps, instants.shape[1], axis=0)
            gains = np.tensordot(self._fading, gaussian(rng, _FADING_KNOTS, len(_PATH_DELAYS), ANTENNAS), 1)
            amplitudes = np.sqrt(10 ** ((self.fading.snr_db + level) / 10) * _PATH_POWERS / _PATH_POWERS.sum())
            carrier = np.exp(2j * np.pi * offset * instants)
            samples += np.einsum("np,snpm->snm", echoes * amplitudes, gains) * carrier[..., None]
        y = np.fft.fft(samples, axis=1)[:, :length].reshape(-1, ANTENNAS) + self.noise(rng).y
        strongest = _PATH_DELAYS[_PATH_POWERS.argmax()]
        return Occasion(y, {preamble: delay + strongest for preamble, delay, *_ in senders}, self.fading.tolerance)

    @cached_property
    def _instants(self) -> np.ndarray:
        """(symbols, size of the FFT), the time of each sample in seconds."""
        symbols, size = len(self.cell["pilots"]) // self.length, 2 ** self.length.bit_length()
        return np.arange(symbols * size).reshape(symbols, size) / (size * self.subcarrier_spacing)

    @cached_property
    def _fading(self) -> np.ndarray:
        """(symbols, size of the FFT, knots). It turns white numbers into a path's gain, with Jakes's spectrum."""
        knots = np.linspace(0, self._instants.max(), _FADING_KNOTS)
        variances, modes = np.linalg.eigh(j0(2 * np.pi * _DOPPLER_HZ * (knots[:, None] - knots)))
        at_knots = modes * np.sign(modes[0]) * np.sqrt(variances.clip(0))
        return np.stack([np.interp(self._instants, knots, mode) for mode in at_knots.T], axis=-1)


# The marks are for two antennas. They are second hand, from the conformance tests of srsRAN_matlab and NVIDIA Aerial.
CASES = {
    case.format: case
    for case in (
        Case("0", 1250, 22, 1, preamble=32, least_delay=6.2e-6, awgn=Mark(-14.5, 1.04e-6), fading=Mark(-6.6, 2.55e-6)),
        Case("A1", 15e3, 0, 11, preamble=0, least_delay=0, awgn=Mark(-9.3, 0.52e-6), fading=Mark(-2.1, 2.03e-6)),
        Case("B4", 30e3, 0, 14, preamble=0, least_delay=0, awgn=Mark(-16.5, 0.26e-6), fading=Mark(-9.9, 1.77e-6)),
    )
}
