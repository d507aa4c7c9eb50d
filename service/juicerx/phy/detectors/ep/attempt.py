"""One attempt at a block under one model: propose by propagation, check exactly, and search if need be."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from juicerx.phy.detectors.detection import Detection, most_confident
from juicerx.phy.detectors.ep.interference import are_copies, looks_like_noise
from juicerx.phy.detectors.ep.propagation import propagate
from juicerx.phy.detectors.ep.search import screen, search
from juicerx.phy.kernels.sites import FLOOR_COST
from juicerx.phy.mmse import DIRECT_MODES, Posterior, Table, fits_directly, joint_posterior
from juicerx.phy.model import TRUSTED
from juicerx.phy.problem import Problem

_DOUBTFUL = expit(-8.5)  # confidence from which a UE gets an exact look
_CROWDED = 0.9  # active UEs a pilot symbol, from which propagation alone is not to be trusted
_OUTSIDERS, _HOPELESS, _ROUNDS = 24, -12.0, 4  # UEs that may join a round of the search, their least score, and rounds


@dataclass(frozen=True)
class Attempt:
    problem: Problem
    confidence: np.ndarray
    posterior: Posterior  # of the UEs above 0.5
    iterations: int
    converged: bool
    worth_searching: bool
    cost: float = 0.0  # nats, for what it assumes beyond the cell's model

    def strays(self) -> int:
        """How many active UEs do not follow a covariance that was trusted."""
        if not np.count_nonzero(floors := self.problem.floors[self.posterior.rows]):
            return 0
        return int(np.count_nonzero(self.problem.model.doubt[self.posterior.rows[floors > 0]] < TRUSTED))

    def convincing(self) -> bool:
        """Many UEs can explain anything, so when there are many their channels must look plausible too."""
        if len(self.posterior.rows) > 0.6 * len(self.problem.y) and (
            self.strays() or are_copies(self.posterior.channels)
        ):
            return False
        return self.strays() < 3 and looks_like_noise(self.posterior)

    def beside(self, other: "Attempt", lead: float) -> "Attempt":
        """The same decisions, less sure where an account that is `lead` nats less probable disagrees."""
        mixed = self.confidence + expit(-lead) * (other.confidence - self.confidence)
        return replace(self, confidence=np.where((mixed > 0.5) == (self.confidence > 0.5), mixed, self.confidence))

    def evidence(self) -> float:
        """The log of the joint probability of y and the active set, less a constant."""
        problem, found = self.problem, self.posterior
        count, floored = len(found.rows), found.rows[problem.floors[found.rows] > 0]
        seen, total = problem.seen_counts(), len(problem.pilots)
        prior = math.lgamma(count + seen[0]) + math.lgamma(total - count + seen[1])
        prior += float(np.sum(np.log(problem.doubt[floored]) - FLOOR_COST))
        prior += float(np.log1p(-problem.doubt[np.setdiff1d(found.rows, floored)]).sum())
        return prior - problem.y.size * (found.misfit + math.log(problem.noise)) - found.logdet - self.cost

    def detection(self, stated: Problem | None = None) -> Detection:
        return Detection(self.problem, self.confidence, self.iterations, self.converged, None, self.posterior, stated)


def propose(problem: Problem, damping: float, max_iterations: int, most_strangers: int = 0) -> Detection:
    least = problem.noise if problem.noise_known else problem.least_noise
    confidence, floors, noise, iterations, converged = propagate(
        problem, least, damping, max_iterations, most_strangers
    )
    broken = not math.isfinite(noise + confidence.dot(confidence))
    if broken and not problem.single:
        return Detection(problem, np.zeros(len(confidence)), iterations, False)
    if broken or (problem.single and not problem.noise_known and noise < 2 * least):
        return propose(problem.in_double_precision(), damping, max_iterations, most_strangers)
    return Detection(replace(problem, noise=noise, floors=floors), most_confident(confidence), iterations, converged)


def check(proposal: Detection, search_steps: int = 0) -> Attempt:
    """Replace the likely UEs' confidences by exact ones, from the table that gives the MMSE estimate anyway."""
    problem, confidence = proposal.problem, proposal.confidence.copy()
    rows = (confidence > _DOUBTFUL).nonzero()[0]
    if not fits_directly(problem, rows) and not fits_directly(problem, rows := (confidence > 0.1).nonzero()[0]):
        posterior = joint_posterior(problem, (confidence > 0.5).nonzero()[0])
        return Attempt(problem, confidence, posterior, proposal.iterations, proposal.converged, False)
    table = Table(problem, rows, confidence[rows] > 0.5)
    affordable = min(1, (300 / len(table.entries)) ** 3)  # larger tables get fewer of their dearer steps
    crowd = _CROWDED * (len(problem.y) - problem.interferers)
    posterior, correction, crowded = search(table, confidence, int(affordable * search_steps / 2), crowd)
    agreed = proposal.converged and correction < 0.8
    return Attempt(problem, confidence, posterior, proposal.iterations, proposal.converged, bool(crowded or not agreed))


def refine(attempt: Attempt, search_steps: int) -> Attempt:
    """Rounds of the exact search, each over the active UEs and the outsiders that best match what is left."""
    (count, length), antennas = attempt.problem.pilots.shape, attempt.problem.y.shape[1]
    affordable = antennas * (count + length) * (length + antennas) < 3e7  # the size of `screen`'s arrays
    if not (search_steps and attempt.worth_searching and affordable):
        return attempt
    problem, posterior = attempt.problem, attempt.posterior
    for _ in range(_ROUNDS):
        scores = screen(problem, posterior)
        scores[posterior.rows] = np.inf
        rows = np.argsort(-scores)[: len(posterior.rows) + _OUTSIDERS]
        rows = np.sort(rows[scores[rows] > _HOPELESS])
        if not fits_directly(problem, rows, 2 * DIRECT_MODES):
            return attempt
        before, confidence = posterior, np.minimum(attempt.confidence, _DOUBTFUL)
        posterior = search(Table(problem, rows, np.isin(rows, before.rows)), confidence, search_steps)[0]
        settled = np.array_equal(before.rows, posterior.rows)
        attempt = Attempt(problem, confidence, posterior, attempt.iterations, settled, False, attempt.cost)
        if settled:
            break
    return attempt
