"""What the loop in `propagation` shares with either kind of site."""

from typing import NamedTuple

import numpy as np

from juicerx.phy.detection.ep.kernels.sites import CellPrior, UePrior, Update
from juicerx.phy.kernels.jit import fused_step, step
from juicerx.phy.kernels.records import SHARED, Arrays, Prior

_DECISIVE = 7.0  # log-odds beyond which nothing is gained by going on: just past those of `POSSIBLE`
MOVE = 0.02  # change in a probability, or relative change in the noise variance, that keeps the iteration going

# What an iteration adds up over the UEs.
ACTIVE = 0  # the expected number of active UEs
KEPT = 1  # UEs still in the working set
UNDECIDED = 2
MOVED = 3
JUMPED = 4  # decisions that were overturned
CAVITY_VARIANCE = 5
SITE_SHIFT = 6
LOOKS = 7  # signatures that were whitened
OTHER_WORK = 8  # multiplications
JUDGED = 9  # UEs that were looked at
TOTALS = 10


class Beliefs(NamedTuple):
    """One entry for every UE of the cell, apart from `totals`."""

    prior: Prior
    gains: np.ndarray  # in the block's units; 0 if unknown
    log_odds: np.ndarray
    probabilities: np.ndarray
    loadings: np.ndarray
    totals: np.ndarray


class Pass(NamedTuple):
    """What all UEs share in one iteration."""

    cell: CellPrior
    damping: float
    residual_power: float  # whitened, so about 1 once the sites explain the block
    excess: float  # that over what is tolerated
    caution: float


@fused_step
def cautious(v: float, shared: Pass) -> float:
    """A cavity's variance, with the interference in it taken at more than its mean power."""
    return shared.cell.noise + shared.caution * max(shared.excess * v - shared.cell.noise, 0.0)


@fused_step
def prior_of_ue(i: int, problem: Arrays, beliefs: Beliefs) -> UePrior:
    slot, prior = problem.slots[i], beliefs.prior
    return UePrior(
        problem.variances[i], problem.bases[slot], slot == SHARED, beliefs.gains[i], prior.stated[i], prior.widened[i]
    )


@fused_step
def note_belief(i: int, update: Update, beliefs: Beliefs) -> None:
    probability = 1 / (1 + np.exp(-update.log_odds))
    change = abs(probability - beliefs.probabilities[i])
    beliefs.log_odds[i] = update.log_odds
    beliefs.probabilities[i] = probability
    beliefs.loadings[i] = update.loading
    beliefs.totals[JUDGED] += 1
    beliefs.totals[ACTIVE] += probability
    beliefs.totals[MOVED] += change >= MOVE
    beliefs.totals[JUMPED] += change > 0.5


@step
def note_site(update: Update, v: float, before: float, totals: np.ndarray) -> None:
    """For a UE that stays in the working set, with its cavity's variance and its last site's."""
    totals[UNDECIDED] += abs(update.log_odds) <= _DECISIVE
    totals[KEPT] += 1
    totals[CAVITY_VARIANCE] += v
    totals[SITE_SHIFT] += abs(update.variance - before) * v / (v + before)  # a wide site is as good as a wider one
