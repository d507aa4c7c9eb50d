"""Check and repair a set of active UEs on the exact marginal likelihood."""

import numpy as np
import scipy.fft
from scipy.special import expit

from juicerx.phy.detectors.ep.propagation import FLOOR_COST, MOST_ACTIVE
from juicerx.phy.mmse import Posterior, Table, joint_posterior
from juicerx.phy.problem import Problem

_TEMPERATURE = 3.0
_STEPS_A_DOUBT = 60
_MOST_CLIMBS = 60


class Search:
    """Walks among subsets of a shortlist, and remembers each one's exact posterior weight and log-odds."""

    def __init__(self, problem: Problem, rows: np.ndarray, active: np.ndarray) -> None:
        self._problem, self.table = problem, Table(problem, rows, active)
        self._total, self._seen = len(problem.pilots), problem.seen_counts()
        floored = problem.floors[rows] > 0
        self._offsets = np.where(floored, np.log(problem.doubt[rows]) - FLOOR_COST, 0) if floored.any() else 0.0
        self._score = 0.0  # the log posterior of the present set, over that of the first
        self._visited: dict[bytes, tuple[float, np.ndarray]] = {}
        self._moved = False
        self._evaluate()

    def _evaluate(self) -> None:
        active = self.table.active
        others = np.minimum(np.count_nonzero(active) - active, MOST_ACTIVE * (self._total - 1))
        prior = np.log((others + self._seen[0]) / (self._total - 1 - others + self._seen[1]))
        self.log_odds = (
            np.fmax(np.minimum(self.table.log_ratios(), 1e15), -1e15) + prior + self._offsets
        )  # and NaN is "silent"
        self._visited[active.tobytes()] = self._score, self.log_odds

    def _gains(self) -> np.ndarray:
        return np.where(self.table.active, -self.log_odds, self.log_odds)

    def _flip(self, position: int) -> None:
        self._score, self._moved = self._score + self._gains()[position], True
        self.table.flip(np.array([position]))
        self._evaluate()

    def climb(self) -> None:
        """Add or remove the UE that helps most, until none helps."""
        for _ in range(_MOST_CLIMBS):
            gains = self._gains()
            if not gains.max(initial=0) > 0.01:
                return
            self._flip(int(gains.argmax()))

    def wander(self, most_steps: int) -> None:
        """A random walk that favours good flips (Zanella 2020), and ends at the best set that it met.

        It finds the swaps that climbing cannot, and the rival sets that should lower a confidence. The more
        doubtful the UEs, the longer it is. Its seed is fixed, so the same block always gets the same answer.
        """
        if not (steps := min(int(_STEPS_A_DOUBT * expit(-np.abs(self.log_odds) / _TEMPERATURE).sum()), most_steps)):
            return
        best, rng = (self._score, self.table.active.copy()), np.random.default_rng(0)
        for noise in rng.gumbel(size=(steps, len(self.log_odds))):
            self._flip(int((self._gains() / _TEMPERATURE + noise).argmax()))
            if self._score > best[0]:
                best = self._score, self.table.active.copy()
        for position in np.flatnonzero(best[1] != self.table.active).tolist():
            self._flip(position)
        self.climb()

    def posterior(self, active: np.ndarray) -> Posterior:
        """For the UEs that the mask `active` picks. Flips leave rounding errors, so after any it starts afresh."""
        if self._moved or not np.array_equal(active, self.table.active):
            return joint_posterior(self._problem, self.table.rows[active])
        return self.table.posterior()

    def probabilities(self) -> np.ndarray:
        """Each UE's probability given the others, averaged over the visited sets by their posterior weights."""
        if len(self._visited) == 1:
            return expit(self.log_odds)
        scores, log_odds = map(np.array, zip(*self._visited.values(), strict=True))
        weights = np.exp(scores - scores.max())
        return np.asarray(weights @ expit(log_odds) / weights.sum())


def screen(problem: Problem, posterior: Posterior) -> np.ndarray:
    """Every UE's approximate log-likelihood ratio for joining the active ones, good enough to rank them.

    The residual is exact. How much of each pilot the active UEs already explain is worked out beam by beam.
    """
    model, pilots = problem.model, problem.pilots
    variances = problem.variances(np.arange(len(pilots))).astype(np.float32)
    beams = np.abs(scipy.fft.fft(model.bases[model.slots, 1], norm="ortho")) ** 2  # UE, mode, beam
    used, loads = pilots[posterior.rows], (variances[:, None] @ beams)[posterior.rows, 0]
    inverses = np.linalg.inv((used.T * loads.T[:, None]) @ used.conj() + np.eye(len(problem.y), dtype=np.float32))
    free = ((pilots.conj() @ inverses) * pilots).sum(axis=2).real.T
    reach = variances * np.maximum((beams @ free[:, :, None])[..., 0], 0)
    matched = ((pilots.conj() @ posterior.residual)[:, None] @ model.bases[model.slots, 0])[:, 0]
    return np.asarray((np.abs(matched) ** 2 * variances / (1 + reach) - np.log1p(reach)).sum(axis=1))
