"""A small OFDM cell in plain NumPy, for tests that describe it wrongly."""

import numpy as np

from helpers import setup_of
from reference import gaussian

CARRIERS = 30e3 * np.r_[-12:0, 1:13]


class Bench:
    """Forty UEs with three paths each on eight antennas, and delays of up to 2 microseconds."""

    noise_variance = 0.01

    def __init__(self, seed=0):
        rng = np.random.default_rng([seed, 0])
        self.seed = seed
        self.pilots = np.exp(2j * np.pi * rng.random((24, 40))) / np.sqrt(24)
        sines = rng.uniform(-0.8, 0.8, (40, 1, 1)) + rng.uniform(-0.15, 0.15, (40, 3, 1))
        self.paths = np.exp(1j * np.pi * sines * np.arange(8)) / np.sqrt(3)
        self.covariances = self.paths.swapaxes(1, 2) @ self.paths.conj() + 1e-3 * np.eye(8)
        self.delays = rng.uniform(0, 2e-6, 40)
        self.waveform = {"frequencies": CARRIERS, "max_delay": 2e-6}
        self.fields = {"pilots": self.pilots, "covariances": self.covariances, "noise_variance": 0.01} | self.waveform

    def setup(self, options):
        return setup_of(self.pilots, 8, options, covariances=self.covariances, **self.waveform)

    def blocks(self, count, early_by=0.0):
        """Each comes with its four active UEs."""
        rng = np.random.default_rng([self.seed, 1, int(1e9 * early_by)])
        sent = self.pilots * np.exp(-2j * np.pi * np.outer(CARRIERS, self.delays - early_by))
        found = []
        for _ in range(count):
            active = np.sort(rng.choice(40, 4, replace=False))
            channels = np.einsum("kp,kpm->km", gaussian(rng, 4, 3), self.paths[active])
            found.append((sent[:, active] @ channels + self.noise_variance**0.5 * gaussian(rng, 24, 8), active))
        return found


def errors_of(receiver, blocks):
    """Misses plus false alarms, and the blocks with a warning."""
    replies = [(receiver.receive(y), active) for y, active in blocks]
    errors = sum(len(np.setxor1d(reply.active, active)) for reply, active in replies)
    return errors, sum(bool(reply.warnings) for reply, _ in replies)
