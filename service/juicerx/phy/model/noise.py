"""What a cell believes about everything in a block that is not a registered UE.

    W = offset + rows drawn independently from CN(0, Sigma)

Sigma spans the antennas: thermal noise through unequal chains, neighbouring cells, tones and transmit error. A dead
antenna has a zero row in it. The paper is the case Sigma = sigma^2 I with no offset.
"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from juicerx.errors import InvalidInput
from juicerx.phy.model import checks
from juicerx.phy.model.whitening import without_peaks

NoiseSource = Literal["unknown", "given", "learned"]
Variance = float | list[float]  # for all antennas, or per antenna

_DEAD = 1e-12  # of the largest noise power. No working chain is 120 dB below another, so less is a rounded zero.
_SINGULAR = 1e-9  # least eigenvalue of the noise's correlation matrix. Whitening would amplify rounding errors beyond.


@dataclass(frozen=True)
class Noise:
    covariance: np.ndarray | None = None  # (M, M), Sigma = E[w w^H] of one row; None while unknown
    source: NoiseSource = "unknown"
    offset: np.ndarray | None = None  # (L, M), the same in every block
    samples: int | None = None  # rows of noise that a learned covariance rests on

    @classmethod
    def stated(cls, antennas: int, variance: Variance | None, covariance: ArrayLike | None = None) -> "Noise":
        """From what a user gave, if anything. `variance` has been through `checked_variance`."""
        if covariance is not None:
            if variance is not None:
                raise InvalidInput("noise_covariance", "got it beside noise_variance; expected one or the other")
            return cls(checked_covariance("noise_covariance", covariance, antennas), "given")
        if variance is None:
            return cls()
        if isinstance(variance, list) and len(variance) != antennas:
            expected = f"one number, or one for each of the {antennas} antennas"
            raise InvalidInput("noise_variance", f"got {len(variance)} numbers; expected {expected}")
        return cls(np.diag(np.full(antennas, variance, complex)), "given")

    @property
    def dead_antennas(self) -> list[int]:
        return [] if self.covariance is None else np.flatnonzero(self.covariance.diagonal() == 0).tolist()

    @property
    def variance(self) -> float | None:
        """The mean over the live antennas."""
        if self.covariance is None:
            return None
        powers = self.covariance.diagonal().real
        live = powers[powers > 0]
        return float(live[0] if np.all(live == live[0]) else live.mean())  # a mean of equal numbers can round

    @property
    def shape(self) -> np.ndarray | None:
        """Sigma over `variance`; None if that is the identity."""
        if self.covariance is None:
            return None
        white = self.covariance[0, 0] * np.eye(len(self.covariance))
        return None if np.array_equal(self.covariance, white) else self.covariance / self.variance

    @property
    def snapshot_shape(self) -> np.ndarray | None:
        """The same for the noise in the snapshots that covariances are learned from.

        A dead antenna's entries are filled in before they are summed, as if it had the others' mean noise.
        """
        if self.shape is None:
            return None
        smooth = without_peaks(self.shape)
        dead = self.dead_antennas
        smooth = smooth / np.delete(smooth.diagonal().real, dead).mean()
        smooth[dead, dead] = 1
        return smooth


def checked_variance(value: Any) -> Variance:
    """One positive number, or one per antenna with zero for a dead one."""
    if not isinstance(value, list | tuple | np.ndarray):
        return checks.number("noise_variance", value)
    given = checks.numbers("noise_variance", value)
    if given.size != max(given.shape):
        raise InvalidInput("noise_variance", f"got shape {given.shape}; expected a matrix as noise_covariance")
    if given.size == 1:
        return checks.number("noise_variance", np.real_if_close(given).item())
    levels = [checks.number("noise_variance", level, 0) for level in np.real_if_close(given).ravel().tolist()]
    loudest = checks.number("noise_variance", max(levels, default=0))
    return [level if level > _DEAD * loudest else 0.0 for level in levels]


def checked_covariance(field: str, value: ArrayLike, antennas: int) -> np.ndarray:
    """Hermitian, and positive definite apart from the zero rows of dead antennas."""
    covariance = checks.covariances(field, value, antennas, allow_zero=False)
    powers = covariance.diagonal().real
    live = powers > _DEAD * powers.max()
    deviations = np.sqrt(powers[live])
    eigenvalues = np.linalg.eigvalsh(covariance[np.ix_(live, live)] / np.outer(deviations, deviations))
    if eigenvalues[0] < _SINGULAR:
        got = f"a singular matrix, of rank {np.sum(eigenvalues >= _SINGULAR)} on {live.sum()} live antennas"
        expected = "a positive definite one: average more noise samples than antennas, or load its diagonal"
        raise InvalidInput(field, f"got {got}; expected {expected}")
    return covariance * np.outer(live, live)
