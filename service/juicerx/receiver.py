"""The receiver as a library: no server and no database."""

from collections.abc import Mapping

from numpy.typing import ArrayLike

from juicerx.errors import InvalidInput
from juicerx.phy import checks, pipeline
from juicerx.phy.model import Model
from juicerx.phy.options import Options
from juicerx.phy.reception import Reception
from juicerx.phy.threads import one_blas_thread
from juicerx.phy.ues import cell_ues


class Receiver:
    """Finds the active UEs in `y = pilots X^T + W`, and estimates their channels.

    pilots:             (pilot_length, N); a UE's id is its column. Any norm.
    antennas:           M; may be left out when `covariances` is given
    covariances:        (N, M, M), E[h h^H]; without them, channels are white at a gain found from traffic
    powers:             (N,) or one number; an active UE's effective channel is sqrt(power) h
    noise_variance:     of one complex sample of W; estimated from each block if not given
    activity_rate:      the share of UEs active in a block; estimated from each block if not given
    min_confidence:     a UE is reported above it: lower for fewer misses, higher for fewer false alarms
    window, learn:      whether to update covariances from traffic, and every how many blocks
    detector:           "ep", "cov-admm", "irw-admm", "admm", "f-adm", "sparrow" or "covariance-ml"
    estimator:          "mmse", "ls", or "detector" for the detector's own estimate
    hyperparameters:    by detector, as in {"cov-admm": {"rho": 0.5}}

    Any consistent units give the same decisions. Unusable input raises `InvalidInput`.
    """

    def __init__(
        self,
        pilots: ArrayLike,
        *,
        antennas: int | None = None,
        covariances: ArrayLike | None = None,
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
            antennas = checks.numbers("covariances", covariances).shape[-1]
        antennas = checks.integer("antennas", antennas, 1, 4096)
        with one_blas_thread:
            self._ues = cell_ues(pilots, antennas, covariances, powers)
            self._model = Model.empty(len(self._ues[0].pilot), antennas).changed(self._ues)

    def receive(
        self,
        y: ArrayLike,
        *,
        noise_variance: float | None = None,
        detector: str | None = None,
        estimator: str | None = None,
    ) -> Reception:
        """Answer one block of shape (pilot_length, M). The keywords apply to this block only."""
        model, options = self._model, self._options.overridden(noise_variance, detector, estimator)
        block = checks.array("y", y, {"pilot_length": model.pilot_length, "antennas": model.antennas})
        with one_blas_thread:
            return pipeline.receive(model, options, block)
