"""One explanation of a block: a model, who is active under it, and how probable the two are together."""

import math
from dataclasses import dataclass

import numpy as np

from juicerx.phy.detection.result import Detection
from juicerx.phy.estimation.mmse import Posterior
from juicerx.phy.estimation.residual import ghosts
from juicerx.phy.model.cell import TRUSTED
from juicerx.phy.model.prior import log_prior
from juicerx.phy.model.problem import Problem

MANY = 0.6  # active UEs per pilot symbol, from which they could explain almost anything
MOST_COPIES = 1.8  # of one channel, itself included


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

    def convincing(self) -> bool:
        """It leaves only noise. If that takes many UEs, or faint ones, their channels must look plausible too."""
        found, length = self.posterior, len(self.problem.y)
        if not found.whiteness.is_noise:
            return False
        freedom = 2 if self.problem.timing else 1  # a UE that is free to choose its offset fits as much as two
        if many := freedom * len(found.rows) > MANY * length:
            widened = (self.problem.loadings[found.rows] > 0) & (self.problem.model.mismatch[found.rows] < TRUSTED)
            if widened.any() or found.copies > MOST_COPIES:
                return False
        return not ((many or found.whiteness.near_far) and ghosts(found.channels, length).any())

    def evidence(self) -> float:
        """The log of the joint probability of y and the active set, less a constant and the cost."""
        problem, found = self.problem, self.posterior
        prior = log_prior(problem.prior, found.rows, problem.loadings[found.rows] > 0)
        prior -= float(problem.penalties[found.rows].sum()) if len(problem.penalties) else 0.0
        return prior - problem.y.size * (found.misfit + math.log(problem.noise)) - found.logdet - self.cost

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
