"""Steps two and three of `ep`: check a proposal on the exact likelihood, and search further where that is in doubt."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from juicerx.phy.detection.ep.effort import CALL, Effort
from juicerx.phy.detection.ep.hypothesis import Hypothesis
from juicerx.phy.detection.ep.kernels.offset_state import WITH_A_SITE
from juicerx.phy.detection.ep.kernels.walk import Candidates, Verdict, Wandering, walk_sets
from juicerx.phy.detection.ep.proposal import Proposal
from juicerx.phy.detection.result import POSSIBLE
from juicerx.phy.estimation.mmse import (
    Posterior,
    Table,
    direct_posterior,
    is_separable,
    joint_posterior,
    strong_modes,
)
from juicerx.phy.model.problem import Problem

_PLAUSIBLE = expit(WITH_A_SITE)  # confidence from which a UE gets an exact look where not all possible ones can
_MARGINAL = 0.25  # distance of a confidence from 0.5, within which even a small correction may change the decision
# Strong modes. The cost is cubic in them, and larger tables mostly polish the false alarms that a wrong noise causes.
_LARGEST_TABLE = 480
_TABLES = 6  # of one size that the budget must still hold, or a wrong model's check would starve the right one
_SHORT_WALK = 6  # a round of the search has this many times the check's random steps, which only calibrate confidences

_ITERATIVE_PASSES = 30  # over the modes, for the estimate of a set that is too large for a table
_OUTSIDERS = 12  # UEs that may join a round. A missed UE is nearly always among the first seven.
_ROUGH = 2.0  # see `Table`. A round needs no estimate, and is a quarter quicker without its weakest modes.
_SCREEN_ENTRIES = 3e6  # in the arrays of `_screen`. A large cell screens only the UEs that best match the residual.

_GUMBEL = np.random.default_rng(0).gumbel(size=65_521)  # fixed, so the same block always gets the same answer


def accept(proposal: Proposal) -> Hypothesis | None:
    """The proposal as it stands, if a check would change nothing; otherwise None.

    That is so in an uncrowded block if every UE is decided, or if no likely UE has a covariance, since isotropic
    sites then ignore nothing.
    """
    problem, confidence = proposal.problem, proposal.confidence
    rows = likely = (confidence > _possible(problem)).nonzero()[0]
    decided = confidence[likely].min(initial=1) > 1 - POSSIBLE
    if not decided:
        rows = likely[confidence[likely] > 0.5]
    trusted = decided or (is_separable(problem, likely) and not problem.timing and _is_clear(confidence[likely]))
    if not trusted or proposal.doubts_some or _in_doubt(proposal, len(rows)):
        return None
    found = Hypothesis(problem, confidence, joint_posterior(problem, rows), proposal.iterations, True, False)
    return found if found.convincing() else None


def check(proposal: Proposal, effort: Effort) -> Hypothesis:
    """Replace the likely UEs' confidences by exact ones, from the table that gives the MMSE estimate anyway."""
    problem = proposal.problem
    confidence = proposal.confidence.copy()
    active = (confidence > 0.5).nonzero()[0]
    crowded = problem.load_of(len(active)) >= 1  # the search makes its tables, since a wrong model looks so too
    rows = None if crowded else _shortlist(problem, confidence, effort)
    if rows is None:
        posterior = joint_posterior(problem, active)
        effort.budget.pay(_ITERATIVE_PASSES * posterior.row_fit.channels.size * sum(problem.y.shape))
        worth_searching = crowded or strong_modes(problem, active) <= _LARGEST_TABLE
        return Hypothesis(problem, confidence, posterior, proposal.iterations, proposal.converged, worth_searching)
    table = Table(problem, rows, confidence[rows] > 0.5)
    verdict = _walk(table, effort.search_steps // _SHORT_WALK, confidence, effort)
    posterior = _afresh(table, confidence) if verdict.changed else table.posterior
    in_doubt = _in_doubt(proposal, len(posterior.rows))
    return Hypothesis(problem, confidence, posterior, proposal.iterations, proposal.converged, in_doubt)


def search_further(hypothesis: Hypothesis, effort: Effort) -> Hypothesis:
    """Rounds of the walk, each over the active UEs and the outsiders that best match what those leave."""
    if not (effort.search_steps and hypothesis.worth_searching):
        return hypothesis
    found, problem = hypothesis, hypothesis.problem
    while True:
        before = found.posterior.rows
        modes = strong_modes(problem, before)
        if not effort.budget.allows(_table_work(problem, modes, 3 * modes)):
            break
        rows = np.union1d(before, _outsiders(problem, found.posterior))
        confidence = np.minimum(found.confidence, POSSIBLE)
        table = Table(problem, rows, np.isin(rows, before), _ROUGH)
        settled = not _walk(table, effort.search_steps, confidence, effort).changed
        posterior = found.posterior if settled else _afresh(table, confidence)
        found = replace(found, confidence=confidence, posterior=posterior, converged=settled, worth_searching=False)
        if settled:
            break
    return found


def _possible(problem: Problem) -> float:
    """On long pilots, a UE that had no site has next to no bearing on the others, nor they on it."""
    screened = problem.timing and problem.timing.geometry.is_long(len(problem.pilots))
    return _PLAUSIBLE if screened else POSSIBLE


def _is_clear(confidence: np.ndarray) -> bool:
    return bool(np.abs(confidence - 0.5).min() > _MARGINAL)


def _in_doubt(proposal: Proposal, active: int) -> bool:
    return proposal.problem.load_of(active) >= 1 or not proposal.converged


def _shortlist(problem: Problem, confidence: np.ndarray, effort: Effort) -> np.ndarray | None:
    """The UEs that get an exact look; None if even the plausible ones are too many."""
    for level in _possible(problem), _PLAUSIBLE:
        rows = (confidence > level).nonzero()[0]
        modes = strong_modes(problem, rows)
        if modes <= _LARGEST_TABLE and effort.budget.left > _TABLES * _table_work(problem, modes, modes):
            return rows
    return None


def _walk(table: Table, steps: int, confidence: np.ndarray, effort: Effort) -> Verdict:
    """Updates `confidence`, and pays for the table too."""
    problem = table.problem
    candidates = Candidates(table.entries, table.edges, table.active, table.rows, problem.loadings, problem.penalties)
    verdict = walk_sets(candidates, problem.prior, Wandering(steps, _GUMBEL), confidence)
    size = len(table.entries)
    swept = size * (1 + verdict.changed) + verdict.flips * size / max(len(table.rows), 1)
    effort.budget.pay(
        CALL + _table_work(problem, size, swept) + (len(table.rows) * problem.modes_per_ue) ** 2 * len(problem.y)
    )
    return verdict


def _table_work(problem: Problem, size: int, swept: float) -> float:
    """Its large products run twice as fast as small ones in single precision, and as fast in double."""
    return size**2 * swept / (4 if problem.single else 2)


def _afresh(table: Table, confidence: np.ndarray) -> Posterior:
    """Of the table's UEs above 0.5. The table's own is not used, because flips leave rounding errors."""
    return direct_posterior(table.problem, table.rows[confidence[table.rows] > 0.5])


def _outsiders(problem: Problem, posterior: Posterior) -> np.ndarray:
    """The silent UEs that are likeliest to join the active ones."""
    matched = problem.pilots.conj() @ posterior.residual
    energies = np.vecdot(matched, matched).real
    energies[posterior.rows] = -1
    dimensions = problem.y.shape[1]
    most = max(int(_SCREEN_ENTRIES / (dimensions * (len(posterior.rows) + dimensions))), _OUTSIDERS)
    rows = np.argsort(-energies)[: min(most, len(energies) - len(posterior.rows))]
    scores = _screen(problem, posterior.rows, rows, matched[rows])
    scores -= problem.penalties[rows] if len(problem.penalties) else 0
    return rows[np.argsort(-scores)[:_OUTSIDERS]]


def _screen(problem: Problem, active: np.ndarray, rows: np.ndarray, matched: np.ndarray) -> np.ndarray:
    """These UEs' approximate log-likelihood ratios for joining the active ones, good enough to rank them.

    `matched` is the residual on their pilots. How much of each pilot the active UEs explain is worked out beam by beam.
    """
    model, count = problem.model, len(active)
    both = np.concatenate([active, rows])
    bases, pilots = model.bases[model.slots[both]], problem.pilots[both]
    variances = problem.variances(both).astype(np.float32)
    beams = np.abs(bases @ model.whitener.beams) ** 2  # by UE, mode and beam
    active_powers = (variances[:count, None] @ beams[:count])[:, 0]  # by UE and beam
    # phi^H C^-1 phi by UE and beam, from the Woodbury identity over the active UEs.
    overlaps = pilots[:count].conj() @ pilots.T
    scaled = np.sqrt(active_powers.T)[:, :, None] * overlaps
    grams = scaled[:, :, :count] * np.sqrt(active_powers.T)[:, None] + np.eye(count, dtype=np.float32)
    outside = scaled[:, :, count:]
    free = 1 - np.sum(outside.conj() * (np.linalg.inv(grams) @ outside), axis=1).real.T
    snr = variances[count:] * np.maximum((beams[count:] @ free[:, :, None])[..., 0], 0)
    modes = np.vecdot(bases[count:], matched[:, None])
    return np.asarray((np.abs(modes) ** 2 * variances[count:] / (1 + snr) - np.log1p(snr)).sum(axis=1))
