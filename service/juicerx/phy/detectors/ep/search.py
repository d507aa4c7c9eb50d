"""Check and repair a set of active UEs on the exact marginal likelihood."""

import math

import numpy as np
import scipy.fft
from scipy.special import expit, logit

from juicerx.phy.detectors.ep.propagation import FLOOR_COST, MOST_ACTIVE
from juicerx.phy.kernels.jit import short_kernel
from juicerx.phy.mmse import Posterior, Table, joint_posterior
from juicerx.phy.problem import Problem

_TEMPERATURE = 3.0
_STEPS_A_DOUBT = 60
# A short walk meets too few of the sets that lack a UE of the best one, so it overrates them. Measured at 4 and 5 dB,
# positive log-odds come out a quarter too high, and negative ones right.
_MODESTY = 0.8
_MOST_CLIMBS = 60


class Search:
    """Walks among subsets of a shortlist, and remembers each one's exact posterior weight and log-odds."""

    def __init__(self, problem: Problem, rows: np.ndarray, active: np.ndarray) -> None:
        self._problem, self.table = problem, Table(problem, rows, active)
        self._score = 0.0  # the log posterior of the present set, over that of the first
        self._visited: dict[bytes, tuple[float, np.ndarray]] = {}
        self._moved = False
        self._evaluate()

    def _evaluate(self) -> None:
        problem, table = self._problem, self.table
        self.log_odds, self._gains, self._best, self._doubt = _weigh(
            table.log_ratios(),
            table.active,
            table.rows,
            problem.floors,
            problem.doubt,
            *problem.seen_counts(),
            MOST_ACTIVE,
            FLOOR_COST,
        )
        self._visited[table.active.tobytes()] = self._score, self.log_odds

    def _flip(self, position: int) -> None:
        self._score, self._moved = self._score + self._gains[position], True
        self.table.flip(np.array([position]))
        self._evaluate()

    def climb(self) -> None:
        """Add or remove the UE that helps most, until none helps."""
        for _ in range(_MOST_CLIMBS):
            if self._best < 0:
                return
            self._flip(self._best)

    def wander(self, most_steps: int) -> None:
        """A random walk that favours good flips (Zanella 2020), and ends at the best set that it met.

        It finds the swaps that climbing cannot, and the rival sets that should lower a confidence. The more
        doubtful the UEs, the longer it is. Its seed is fixed, so the same block always gets the same answer.
        """
        if not (steps := min(int(_STEPS_A_DOUBT * self._doubt), most_steps)):
            return
        best, rng = (self._score, self.table.active.copy()), np.random.default_rng(0)
        for noise in rng.gumbel(size=(steps, len(self.log_odds))):
            self._flip(int((self._gains / _TEMPERATURE + noise).argmax()))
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
        odds = logit(np.minimum(weights @ expit(log_odds) / weights.sum(), 1))
        return np.asarray(expit(np.where(odds > 0, _MODESTY * odds, odds)))


@short_kernel
def _weigh(
    ratios: np.ndarray,
    active: np.ndarray,
    rows: np.ndarray,
    floors: np.ndarray,
    doubt: np.ndarray,
    seen_active: float,
    seen_silent: float,
    most_active: float,
    floor_cost: float,
) -> tuple[np.ndarray, np.ndarray, int, float]:
    """Log-odds; what each flip would gain; the flip that gains most, or -1; and how much doubt there is in all."""
    log_odds, gains, count, best, unsure = np.empty(len(rows)), np.empty(len(rows)), 0, -1, 0.0
    for on in active:
        count += on
    for k, row in enumerate(rows):
        others = min(count - active[k], most_active * (len(floors) - 1))
        odds = ratios[k] + math.log((others + seen_active) / (len(floors) - 1 - others + seen_silent))
        odds += math.log(doubt[row]) - floor_cost if floors[row] > 0 else 0.0
        log_odds[k] = min(odds, 1e15) if odds > -1e15 else -1e15  # which NaN is not
        gains[k] = -log_odds[k] if active[k] else log_odds[k]
        best = k if gains[k] > (0.01 if best < 0 else gains[best]) else best
        unsure += 1 / (1 + math.exp(min(abs(log_odds[k]) / _TEMPERATURE, 50.0)))
    return log_odds, gains, best, unsure


def screen(problem: Problem, posterior: Posterior) -> np.ndarray:
    """Every UE's approximate log-likelihood ratio for joining the active ones, good enough to rank them.

    The residual is exact. How much of each pilot the active UEs already explain is worked out beam by beam.
    """
    bases, pilots = problem.model.bases[problem.model.slots], problem.pilots
    variances = problem.variances(np.arange(len(pilots))).astype(np.float32)
    beams = np.abs(scipy.fft.fft(bases, norm="ortho")) ** 2  # UE, mode, beam
    used, loads = pilots[posterior.rows], (variances[:, None] @ beams)[posterior.rows, 0]
    inverses = np.linalg.inv((used.T * loads.T[:, None]) @ used.conj() + np.eye(len(problem.y), dtype=np.float32))
    free = ((pilots.conj() @ inverses) * pilots).sum(axis=2).real.T
    reach = variances * np.maximum((beams @ free[:, :, None])[..., 0], 0)
    matched = np.vecdot(bases, (pilots.conj() @ posterior.residual)[:, None])
    return np.asarray((np.abs(matched) ** 2 * variances / (1 + reach) - np.log1p(reach)).sum(axis=1))
