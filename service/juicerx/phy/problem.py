"""One block as every detector and estimator takes it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from juicerx.phy.kernels.posterior import Block, prior_variances
from juicerx.phy.model import Model

# Single precision serves up to this ratio of signal to noise power, and double precision beyond it.
_SINGLE_RANGE = 5e3
# Eigenvectors are kept in single precision, so noise is never taken to lie further below the signal than this.
_DOUBLE_RANGE = 1e10


@dataclass(frozen=True)
class Problem:
    """`y = pilots^T x + w`, with powers in multiples of `unit` so that no kernel sees the user's scale."""

    model: Model
    y: np.ndarray  # (pilot_length, antennas), complex64 or complex128
    pilots: np.ndarray  # (N, pilot_length), of the same type
    unit: float
    signal: float  # the larger of the block's energy an antenna and the loudest UE's gain
    noise: float  # variance of w
    noise_known: bool  # if not, `noise` is a first guess
    floors: np.ndarray  # (N,); a row with a floor has covariance R / 2 + floor * I in place of R
    doubt: np.ndarray  # (N,), the prior probability of needing a floor
    activity_rate: float | None
    interferers: int = 0  # directions in which y and the pilots have been whitened against interference

    @classmethod
    def of(
        cls, model: Model, y: np.ndarray, noise_variance: float | None, activity_rate: float | None = None
    ) -> "Problem":
        received = float(np.vdot(y, y).real) / model.antennas
        signal = max(received, model.loudest)
        unit = max(noise_variance or 0.5 * received / len(y), signal / _DOUBLE_RANGE, 1e-200)
        pilots = model.single_pilots if signal < _SINGLE_RANGE * unit else model.pilots
        scaled, floors = (y * (1 / math.sqrt(unit))).astype(pilots.dtype), np.zeros(len(pilots))
        return cls(
            model,
            scaled,
            pilots,
            unit,
            signal / unit,
            1.0,
            noise_variance is not None,
            floors,
            model.doubt,
            activity_rate,
        )

    @property
    def single(self) -> bool:
        return self.y.dtype == np.complex64

    @property
    def least_noise(self) -> float:
        """The lowest noise variance that this precision resolves."""
        return max(self.signal, 1.0) / (_SINGLE_RANGE if self.single else _DOUBLE_RANGE)

    @property
    def most_noise(self) -> float:
        """A noise variance to start estimating from: half of all that was received."""
        return max(0.5 * float(np.vdot(self.y, self.y).real) / self.y.size, 4 * self.least_noise)

    def with_noise(self, noise: float, known: bool) -> "Problem":
        """Under another noise variance, in the precision that it needs."""
        precise = self.in_double_precision() if self.single and noise < self.least_noise else self
        return replace(precise, noise=max(noise, precise.least_noise), noise_known=known)

    def in_double_precision(self) -> "Problem":
        return replace(self, y=self.y.astype(complex), pilots=self.pilots.astype(complex))

    def for_kernels(self) -> Block:
        model = self.model
        return self.y, self.pilots, model.variances, self.floors, model.bases, model.slots, self.unit, self.noise

    def variances(self, rows: np.ndarray) -> np.ndarray:
        """The prior variance of each mode of these rows, over the noise variance."""
        return prior_variances(self.model.variances, self.floors, rows, self.unit, self.noise)

    def seen_counts(self) -> tuple[float, float]:
        """The beta prior on the activity rate, as active and silent UEs seen before.

        It is weak on purpose: a stated rate tips doubtful decisions, and a burst outweighs it within its own block.
        """
        if self.activity_rate is None:
            return 0.1, 1.0
        weight = len(self.pilots) + 1
        return weight * self.activity_rate, weight * (1 - self.activity_rate)
