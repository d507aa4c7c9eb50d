"""One explanation of a block: a model, who is active under it, and how probable the two are together."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from juicerx.phy.detection.result import Detection
from juicerx.phy.estimation.mmse import Posterior
from juicerx.phy.estimation.residual import ghosts
from juicerx.phy.model.cell import TRUSTED
from juicerx.phy.model.prior import log_prior
from juicerx.phy.model.problem import Problem

_MANY = 0.6  # active UEs per pilot symbol, from which they could explain almost anything
_MOST_COPIES = 1.8  # of one channel, itself included
_MOST_WIDENED = 2  # trusted covariances that may fail in one block before the model itself is in question


@dataclass
class Hypothesis:
    problem: Problem
    confidence: np.ndarray  # (N,)
    posterior: Posterior  # of the UEs above 0.5
    iterations: int
    converged: bool
    worth_searching: bool
    cost: float = 0.0  # nats, for what it assumes beyond the cell's model
    interferers: int = 0  # that it assumes
    transmit_error: np.ndarray | None = None  # see `Detection` for these two
    mistake: str | None = None
    departs: bool = False  # from the cell's model

    def widened(self) -> int:
        """How many active UEs do not follow a covariance that was trusted."""
        rows = self.posterior.rows
        if not np.count_nonzero(loadings := self.problem.loadings[rows]):
            return 0
        return int(np.count_nonzero(self.problem.model.mismatch[rows[loadings > 0]] < TRUSTED))

    def convincing(self) -> bool:
        """It leaves only noise. If it needs many UEs for that, their channels must look plausible too."""
        widened = self.widened()
        many = len(self.posterior.rows) > _MANY * len(self.problem.y)
        if many and (widened or self.posterior.copies > _MOST_COPIES):
            return False
        if self.posterior.whiteness.near_far and ghosts(self.posterior.channels, len(self.problem.y)).any():
            return False
        return widened <= _MOST_WIDENED and self.posterior.whiteness.is_noise

    def evidence(self) -> float:
        """The log of the joint probability of y and the active set, less a constant and the cost."""
        problem, found = self.problem, self.posterior
        prior = log_prior(problem.prior, found.rows, problem.loadings[found.rows] > 0)
        prior -= float(problem.penalties[found.rows].sum()) if len(problem.penalties) else 0.0
        return prior - problem.y.size * (found.misfit + math.log(problem.noise)) - found.logdet - self.cost

    def beside(self, other: "Hypothesis") -> "Hypothesis":
        """The same decisions, less sure where the `other`, less probable hypothesis disagrees."""
        weight = expit(other.evidence() - self.evidence())
        mixed = self.confidence + weight * (other.confidence - self.confidence)
        return replace(self, confidence=np.where((mixed > 0.5) == (self.confidence > 0.5), mixed, self.confidence))

    def detection(self, stated: Problem | None = None) -> Detection:
        return Detection(
            self.problem,
            self.confidence,
            self.iterations,
            self.converged,
            posterior=self.posterior,
            stated=stated,
            interferers=self.interferers,
            transmit_error=self.transmit_error,
            probabilistic=True,
        )
