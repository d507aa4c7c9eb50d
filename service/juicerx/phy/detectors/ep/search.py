"""Check and repair a set of active UEs on the exact marginal likelihood."""

import numpy as np
import scipy.fft
from scipy.special import expit

from juicerx.phy.detectors.ep.propagation import FLOOR_COST
from juicerx.phy.mmse import Posterior, Table
from juicerx.phy.problem import Problem

_REACH = 15.0  # nats that a probe may give up on its first move
_MOST_CLIMBS = 60


class Search:
    """Walks among subsets of a shortlist, and remembers each one's exact posterior weight and log-odds."""

    def __init__(self, problem: Problem, rows: np.ndarray, active: np.ndarray) -> None:
        self.table = Table(problem, rows, active)
        self._total, self._seen = len(problem.pilots), problem.seen_counts()
        floored = problem.floors[rows] > 0
        self._offsets = np.where(floored, np.log(problem.model.doubt[rows]) - FLOOR_COST, 0) if floored.any() else 0.0
        self._score = 0.0  # the log posterior of the present set, over that of the first
        self._visited: dict[bytes, tuple[float, np.ndarray]] = {}
        self._evaluate()

    def _evaluate(self) -> None:
        active = self.table.active
        others = np.count_nonzero(active) - active
        prior = np.log((others + self._seen[0]) / (self._total - 1 - others + self._seen[1]))
        self.log_odds = self.table.log_ratios() + prior + self._offsets
        self._visited[active.tobytes()] = self._score, self.log_odds

    def _gains(self) -> np.ndarray:
        return np.where(self.table.active, -self.log_odds, self.log_odds)

    def _flip(self, position: int) -> None:
        self._score += self._gains()[position]
        self.table.flip(np.array([position]))
        self._evaluate()

    def climb(self, held: int | None = None) -> None:
        """Add or remove the UE that helps most, until none helps."""
        for _ in range(_MOST_CLIMBS):
            gains = self._gains()
            if held is not None:
                gains[held] = 0
            if not gains.max(initial=0) > 0.01:
                return
            self._flip(int(gains.argmax()))

    def probe(self, budget: int) -> None:
        """Flip each doubtful UE and let the others adapt. That finds swaps, and the rivals that lower confidence."""
        tried = np.zeros(len(self.log_odds), bool)
        for _ in range(budget):
            gains = np.where(tried, -np.inf, self._gains())
            if not gains.max(initial=-np.inf) > -_REACH:
                return
            position = int(gains.argmax())
            before = self.table.entries.copy(), self.table.active.copy(), self._score, self.log_odds
            self._flip(position)
            self.climb(held=position)
            if self._score > before[2] + 0.01:
                self.climb()
                tried[:] = False
            else:
                self.table.entries, self.table.active, self._score, self.log_odds = before
            tried[position] = True

    def probabilities(self) -> np.ndarray:
        """Each UE's probability given the others, averaged over the visited sets by their posterior weights."""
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
