"""The receiver as a library: no server and no database."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from juicerx.cells.window import Arrival, Window, fingerprint
from juicerx.errors import InvalidInput
from juicerx.phy import checks, learning, pipeline
from juicerx.phy.model import Model
from juicerx.phy.observation import Observation, joined
from juicerx.phy.options import LARGEST_INDEX, Options
from juicerx.phy.reception import Reception
from juicerx.phy.threads import one_blas_thread
from juicerx.phy.ues import MOST_ANTENNAS, cell_ues

_FOLD_BLOCKS = 1000  # in a long window, snapshots are summed this often so that memory stays flat


class Receiver:
    """Finds the active UEs in `y = pilots X^T + W`, and estimates their channels.

    pilots:             (pilot_length, N); a UE's id is its column. Any norm.
    antennas:           M; may be left out when `covariances` is given
    covariances:        (N, M, M), E[h h^H]; without them, channels are white at a gain found from traffic
    covariance_samples: how many snapshots the covariances were averaged from; without it they count as exact
    powers:             (N,) or one number; an active UE's effective channel is sqrt(power) h
    noise_variance:     of one complex sample of W; estimated from each block if not given
    activity_rate:      the share of UEs active in a block; estimated from each block if not given
    min_confidence:     a UE is reported above it: lower for fewer misses, higher for fewer false alarms
    window, learn:      whether to update covariances from traffic, and every how many blocks
    detector:           "ep", "cov-admm", "irw-admm", "admm", "f-adm", "sparrow" or "covariance-ml"
    estimator:          "mmse", "ls", or "detector" for the detector's own estimate
    hyperparameters:    by detector, as in {"cov-admm": {"rho": 0.5}}

    With `learn`, the call that opens a new window first updates the covariances, so results are reproducible.
    One receiver serves one thread at a time. Any consistent units give the same decisions.
    Unusable input raises `InvalidInput`.
    """

    def __init__(
        self,
        pilots: ArrayLike,
        *,
        antennas: int | None = None,
        covariances: ArrayLike | None = None,
        covariance_samples: int | None = None,
        powers: ArrayLike | None = None,
        noise_variance: float | None = None,
        activity_rate: float | None = None,
        min_confidence: float = 0.5,
        window: int = 1000,
        learn: bool = True,
        detector: str = "ep",
        estimator: str = "mmse",
        hyperparameters: Mapping[str, Mapping[str, float]] | None = None,
    ) -> None:
        self._options = Options(
            noise_variance, activity_rate, min_confidence, window, learn, detector, estimator, hyperparameters or {}
        )
        if antennas is None:
            if covariances is None:
                raise InvalidInput("antennas", "got neither antennas nor covariances; expected one of them")
            antennas = checks.antennas_of(covariances)
        antennas = checks.integer("antennas", antennas, 1, MOST_ANTENNAS)
        with one_blas_thread:
            self._ues = cell_ues(pilots, antennas, covariances, powers, covariance_samples)
            self._model = Model.empty(len(self._ues[0].pilot), antennas).changed(self._ues)
        self._window = Window()
        self._observations: list[Observation] = []
        self._memories: learning.Memories | None = None

    def receive(
        self,
        y: ArrayLike,
        *,
        index: int | None = None,
        noise_variance: float | None = None,
        detector: str | None = None,
        estimator: str | None = None,
    ) -> Reception:
        """Answer one block of shape (pilot_length, M). Without an `index`, it follows the block before.

        The other keywords apply to this block only.
        """
        options, window = self._options.overridden(noise_variance, detector, estimator), self._window
        block = checks.array("y", y, self._model.block_axes)
        index = None if index is None else checks.integer("index", index, 0, LARGEST_INDEX)
        with one_blas_thread:
            if not options.learn:
                return pipeline.receive(self._model, options, block)[0]
            serial = window.serial
            counts = window.admit(Arrival(index, fingerprint(index, block)), options.window) is not None
            if window.serial > serial or len(self._observations) >= _FOLD_BLOCKS:
                self._learn(publish=window.serial > serial)
            reception, observation = pipeline.receive(self._model, options, block)
        if counts and observation:
            self._observations.append(observation)
        return reception

    def covariance(self, ue: int) -> np.ndarray | None:
        """The M x M covariance now in use for a UE; None until one has been given or learned."""
        found = self._ues[checks.integer("ue", ue, 0, len(self._ues) - 1)].covariance
        return None if found is None else found.copy()

    def _learn(self, publish: bool) -> None:
        ues = list(self._ues.values())  # an id is its row
        self._memories = self._memories or learning.Memories.empty(len(ues), self._model.antennas)
        if self._observations:
            learning.remember(self._memories, ues, joined(self._observations))
            self._observations.clear()
        if publish and (learned := learning.conclude(self._memories, ues)):
            self._ues |= learned
            self._model = self._model.changed(learned)
