"""Packets over the air in plain NumPy, for any waveform."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from juicerx import packet_symbols
from reference import gaussian


class Sent(NamedTuple):
    y: np.ndarray
    data: np.ndarray
    active: np.ndarray
    payloads: np.ndarray
    channels: np.ndarray  # at time 0 and frequency 0
    delays: np.ndarray
    hertz: np.ndarray


@dataclass
class Air:
    """Each UE has four paths, and a random pilot of unit norm. `stated` are the cell's further fields."""

    stated: dict = field(default_factory=dict)
    snr_db: float = 16
    ues: int = 40
    antennas: int = 8
    length: int = 12
    seed: int = 0

    def __post_init__(self):
        rng = self.rng = np.random.default_rng(self.seed)
        self.stated = {"data_length": 48, "payload_bits": 32} | self.stated
        self.pilots = np.exp(2j * np.pi * rng.random((self.length, self.ues))) / np.sqrt(self.length)
        sines = rng.uniform(-0.9, 0.9, (self.ues, 1, 1)) + rng.uniform(-0.3, 0.3, (self.ues, 4, 1))
        self.paths = np.exp(1j * np.pi * sines * np.arange(self.antennas)) / 2
        self.noise_variance = 10 ** (-self.snr_db / 10)

    @property
    def cell(self):
        covariances = self.paths.swapaxes(1, 2) @ self.paths.conj() + 1e-3 * np.eye(self.antennas)
        known = {"covariances": covariances, "noise_variance": self.noise_variance, "learn": False}
        return {"pilots": self.pilots, "antennas": self.antennas} | known | self.stated

    def block(self, active=4, **own_format):
        """`active` is a number of UEs, or their ids."""
        rng, stated = self.rng, self.stated
        on = np.sort(rng.choice(self.ues, active, replace=False) if np.isscalar(active) else active)
        packet = {name: stated[name] for name in ("data_length", "modulation", "scrambling_id") if name in stated}
        per_symbol = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6}[packet.get("modulation", "qpsk")]
        bits = stated["payload_bits"] or per_symbol * packet["data_length"]
        payloads = rng.integers(2, size=(len(on), own_format["code"].payload_bits if "code" in own_format else bits))
        symbols = [packet_symbols(ue, payload, **packet | own_format) for ue, payload in zip(on, payloads, strict=True)]
        amplitudes = stated.get("data_amplitude") or np.linalg.norm(self.pilots[:, on], axis=0) / np.sqrt(self.length)
        sent = np.vstack([self.pilots[:, on], amplitudes * np.reshape(symbols, (len(on), packet["data_length"])).T])

        delays = rng.uniform(stated.get("min_delay", 0), stated.get("max_delay", 0), len(on))
        hertz = stated.get("max_frequency_offset", 0) * rng.uniform(-1, 1, len(on))
        channels = np.einsum("kp,kpm->km", gaussian(rng, len(on), 4), self.paths[on])
        rows = self._arrived(sent, delays, hertz) @ channels
        rows += self.noise_variance**0.5 * gaussian(rng, *rows.shape)
        return Sent(*np.split(rows, [-packet["data_length"]]), on, payloads, channels, delays, hertz)

    def _arrived(self, sent, delays, hertz):
        stated = self.stated
        if rate := stated.get("sample_rate"):
            rows = np.arange(len(sent) + np.ceil(stated.get("max_delay", 0) * rate))
            late = (np.sinc(rows[:, None, None] - np.arange(len(sent))[:, None] - rate * delays) * sent).sum(axis=1)
            return late * np.exp(2j * np.pi * np.outer(rows / rate, hertz))
        frequencies, times = (
            np.r_[stated[name], stated[f"data_{name}"]] if name in stated else np.zeros(len(sent))
            for name in ("frequencies", "times")
        )
        return sent * np.exp(2j * np.pi * (np.outer(times, hertz) - np.outer(frequencies, delays)))


def outcome(sent, reply):
    """The packets that were lost, and those that were delivered and not sent."""
    true = {(ue, *payload) for ue, payload in zip(sent.active, sent.payloads, strict=True)}
    pairs = zip(reply.active[reply.delivered], reply.payloads[reply.delivered], strict=True)
    found = {(ue, *payload) for ue, payload in pairs}
    return np.array([len(true - found), len(found - true)])
