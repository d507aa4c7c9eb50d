"""The one signature that every detector has: `detect(problem, **hyperparameters) -> Detection`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from juicerx.phy.estimation.mmse import Posterior, joint_posterior
from juicerx.phy.model.problem import Problem

POSSIBLE = 1e-3  # confidence from which a UE gets an exact look

_MOST_CANDIDATES = 4096  # UEs that keep a confidence, which bounds the estimator's memory whatever the block holds


@dataclass
class Detection:
    problem: Problem  # as the detector came to see it: with its noise, and its loadings
    confidence: np.ndarray  # (N,), from 0 to 1; above 0.5 is the detector's own "active"
    iterations: int
    converged: bool
    channels: np.ndarray | None = None  # (N, D), its own estimate; None if that is the joint MMSE
    posterior: Posterior | None = None  # of the active UEs, once that has been computed
    stated: Problem | None = None  # the problem as posed, if the detector had to depart from it
    interferers: int = 0  # unregistered transmitters that it added to the noise
    transmit_error: np.ndarray | None = None  # (D, D), the share of the whitened noise that it took for that
    mistake: str | None = None  # a warning, if the block fits the cell far better once some mistake is undone
    probabilistic: bool = False  # the confidences are probabilities, and not just scores
    groups: np.ndarray | None = None  # (N,), equal for UEs that could have sent the same signature; -1 for the others

    @property
    def fit(self) -> Posterior:
        """`posterior`, which is computed if need be."""
        if self.posterior is None:
            self.posterior = joint_posterior(self.problem, (self.confidence > 0.5).nonzero()[0])
        return self.posterior


def most_confident(confidence: np.ndarray) -> np.ndarray:
    if len(confidence) > _MOST_CANDIDATES:
        confidence[np.argpartition(confidence, -_MOST_CANDIDATES)[:-_MOST_CANDIDATES]] = 0
    return confidence


Detector = Callable[..., Detection]
