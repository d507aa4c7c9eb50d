"""One whitened block as every detector and estimator takes it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from juicerx.phy.kernels.despreading import despread
from juicerx.phy.kernels.posterior import prior_variances
from juicerx.phy.kernels.records import Arrays, Prior, RowModes
from juicerx.phy.kernels.signatures import modes_of
from juicerx.phy.model import prior as priors
from juicerx.phy.model.cell import Model
from juicerx.phy.model.prior import Rates
from juicerx.phy.model.time_limit import NO_LIMIT, TimeLimit
from juicerx.phy.model.timing import TimingPrior

# Single precision serves up to this ratio of signal to noise power, and double precision beyond it.
SINGLE_RANGE = 5e3
# Eigenvectors are kept in single precision, so noise is never taken to lie further below the signal than this.
_DOUBLE_RANGE = 1e10
_LEAST_UNIT = 1e-200  # for an all-zero block in a cell that knows nothing
PAPER_ANTENNAS = 20
BUSY = 0.75  # active UEs per pilot symbol, from which they leave too little to show the noise
SWAMPED = 1.6  # a load, as `load_of` counts it, beyond which answers mean little
_NO_PENALTIES = np.zeros(0)


@dataclass
class Problem:
    """`y = pilots^T x + w` with white w. Powers are in multiples of `unit`, so that no kernel sees the user's scale."""

    model: Model
    y: np.ndarray  # (pilot_length, D), complex64 or complex128
    pilots: np.ndarray  # (N, pilot_length), of the same type
    unit: float
    signal: float  # the larger of the block's energy per dimension and the loudest UE's gain
    noise: float  # variance of w
    noise_known: bool  # if not, `noise` is a first guess
    noise_stated: bool  # by the user, and not learned or estimated
    loadings: np.ndarray  # (N,); a row with a loading has covariance R / 2 + loading * I in place of R
    prior: Prior
    activity_rate: Rates  # as stated
    time_limit: TimeLimit = NO_LIMIT
    # In a cell with offsets. `pilots` are then the first row modes.
    timing: TimingPrior | None = None
    row_modes: RowModes | None = None

    @classmethod
    def of(cls, model: Model, y: np.ndarray, noise_variance: float | None, activity_rate: Rates = None) -> "Problem":
        """From a block in the user's coordinates."""
        y = model.whitener.whitened_block(y)
        level = noise_variance or model.learned_noise
        received = float(np.vdot(y, y).real) / y.shape[1]
        signal = max(received, model.loudest)
        unit = max(level or _first_noise(model, y, received), signal / _DOUBLE_RANGE, _LEAST_UNIT)
        pilots = model.single_pilots if signal < SINGLE_RANGE * unit else model.pilots
        problem = cls(
            model=model,
            y=(y * (1 / math.sqrt(unit))).astype(pilots.dtype),
            pilots=pilots,
            unit=unit,
            signal=signal / unit,
            noise=1.0,
            noise_known=level is not None,
            noise_stated=noise_variance is not None,
            loadings=np.zeros(len(pilots)),
            prior=model.prior(activity_rate),
            activity_rate=activity_rate,
        )
        return problem.with_timing(model.timing_prior) if model.timing_prior else problem

    @property
    def single(self) -> bool:
        return self.y.dtype == np.complex64

    @property
    def least_noise(self) -> float:
        """The lowest noise variance that this precision resolves."""
        return max(self.signal, 1.0) / (SINGLE_RANGE if self.single else _DOUBLE_RANGE)

    @property
    def least_start(self) -> float:
        """The lowest noise variance to start estimating from, which leaves it room to fall."""
        return 4 * self.least_noise

    @property
    def most_noise(self) -> float:
        """A noise variance to start estimating from: half of all that was received."""
        return max(0.5 * float(np.vdot(self.y, self.y).real) / self.y.size, self.least_start)

    def load_of(self, transmitters: int) -> float:
        """Transmitters per pilot symbol, at the paper's 20 antennas. More antennas carry more, as their square root."""
        length, dimensions = self.y.shape
        return transmitters / length / math.sqrt(max(dimensions / PAPER_ANTENNAS, 1))

    def with_noise(self, noise: float, known: bool) -> "Problem":
        """Under another noise variance, in the precision that it needs."""
        precise = self.in_double_precision() if self.single and noise < self.least_noise else self
        return replace(precise, noise=max(noise, precise.least_noise), noise_known=known)

    def under(self, model: Model) -> "Problem":
        """The same block in the coordinates of `model`, which is this one's under another noise."""
        y = model.whitener.whitened(self.model.whitener.unwhitened(self.y))
        return replace(
            self,
            model=model,
            y=y.astype(self.y.dtype),
            loadings=np.zeros(len(self.loadings)),
            prior=priors.with_mismatch(self.prior, model.mismatch),
        )

    def part(self, rows: np.ndarray) -> "Problem":
        """With these UEs alone, in a new order of rows. It has no `timing` to search by."""
        return replace(
            self,
            model=self.model.part(rows),
            pilots=self.pilots[rows],
            loadings=self.loadings[rows],
            prior=priors.of_rows(self.prior, rows),
            timing=None,
            row_modes=self.row_modes and RowModes(*(array[rows] for array in self.row_modes)),
        )

    def with_timing(self, timing: TimingPrior) -> "Problem":
        row_modes, pilots = timing.before_a_block(self.y.dtype)
        return replace(self, timing=timing, row_modes=row_modes, pilots=pilots)

    def in_double_precision(self) -> "Problem":
        found = self.row_modes and self.row_modes._replace(spectra=self.row_modes.spectra.astype(complex))
        return replace(self, y=self.y.astype(complex), pilots=self.pilots.astype(complex), row_modes=found)

    def signatures(self, rows: np.ndarray) -> np.ndarray:
        """(K Q, L): all row modes of each of these UEs in turn. In a synchronised cell, their pilots."""
        if self.row_modes is None or self.model.geometry is None:
            return self.pilots[rows]
        geometry = self.model.geometry.for_kernels(self.y.dtype)
        return modes_of(self.row_modes.spectra, self.row_modes.offsets, rows, geometry)

    def weights(self, rows: np.ndarray) -> np.ndarray:
        """(K, Q), of those."""
        return np.ones((len(rows), 1)) if self.row_modes is None else self.row_modes.weights[rows]

    @property
    def penalties(self) -> np.ndarray:
        """Nats per UE for the search of its offset; empty in a synchronised cell."""
        return _NO_PENALTIES if self.row_modes is None else self.row_modes.penalties

    def by_row_mode(self, rows: np.ndarray) -> tuple[Arrays, np.ndarray]:
        """For the estimator, which takes each row mode of these UEs for a UE of its own; and the rows of those."""
        if self.row_modes is None:
            return self.arrays(), rows
        weights = self.row_modes.weights[rows]
        owners = np.repeat(rows, weights.shape[1])
        arrays = self.arrays()._replace(
            pilots=self.signatures(rows),
            variances=self.model.variances[owners] * weights.reshape(-1, 1),
            loadings=self.loadings[owners] * weights.ravel(),
            slots=self.model.slots[owners],
        )
        return arrays, np.arange(len(owners))

    @property
    def modes_per_ue(self) -> int:
        return 1 if self.row_modes is None else self.row_modes.weights.shape[1]

    def arrays(self) -> Arrays:
        model = self.model
        return Arrays(
            y=self.y,
            pilots=self.pilots,
            variances=model.variances,
            loadings=self.loadings,
            bases=model.bases,
            slots=model.slots,
            spectrum=model.whitener.unit_spectrum,
            unit=self.unit,
            noise=self.noise,
        )

    def variances(self, rows: np.ndarray) -> np.ndarray:
        """The prior variance of each mode of these rows, over the noise variance."""
        return prior_variances(self.arrays(), rows)


def _first_noise(model: Model, y: np.ndarray, received: float) -> float:
    """Too much, since estimating it is safer downward. From half of the block, UEs that all send would pass for it."""
    ues, (length, dimensions) = len(model.pilots), y.shape
    guess = 0.5 * received / length
    if not 0 < ues < length or model.geometry:
        return guess
    spare_rows = despread(np.array(y, complex), model.pilots, np.zeros(ues))
    return min(
        guess, 2 * float(np.vdot(spare_rows.residual, spare_rows.residual).real) / (spare_rows.spare * dimensions)
    )
