"""Step one of `ep`: expectation propagation proposes who is active."""

import math
from dataclasses import dataclass, replace

import numpy as np

from juicerx.phy.detection.ep.effort import CALL, Effort
from juicerx.phy.detection.ep.kernels.offset_state import Search
from juicerx.phy.detection.ep.kernels.propagation import Outcome, Settings, propagate_flat, propagate_with_offsets
from juicerx.phy.detection.result import most_confident
from juicerx.phy.estimation.mmse import joint_posterior
from juicerx.phy.model.problem import PAPER_ANTENNAS, Problem

# Real noise has longer tails than Gaussian noise, and a fitted gain fits them. So a faint UE pays this many nats, which
# is about 1 dB of sensitivity at 20 antennas, until it has a covariance of its own.
_FAINT_COST = 15.0
_TAIL_REACH = 30.0  # times the noise. Where its tails are known to be heavy, a faint UE below this counts as noise.
_RULED_OUT = 1e6  # nats
_DIVERGED = 1e3  # times the whole block's energy: a UE that loud only cancels others like it
_FLAT = 0.2  # of the noise: the most power in any UE's weak row modes that the proposal may ignore
_NO_GUESS = np.zeros(0)


@dataclass
class Proposal:
    problem: Problem  # with the loadings that were fitted, and the noise variance if that was free
    confidence: np.ndarray  # (N,)
    iterations: int
    converged: bool
    doubts_some: bool = False  # it has lowered the prior of a likely UE, so its confidences need the exact check


def propose(problem: Problem, effort: Effort, most_interferers: int = 0, start: np.ndarray | None = None) -> Proposal:
    """Starts again in double precision if single does not suffice. See `Settings` for the last two arguments."""
    settings = settings_for(problem, effort, most_interferers, start)
    if _needs_row_modes(problem):
        found, placed = _with_offsets(problem, settings)
    else:
        found, placed = propagate_flat(problem.arrays(), problem.prior, settings, None), problem
    noise_unresolved = not problem.noise_known and found.noise < 2 * settings.least_noise
    if problem.single and (noise_unresolved or _has_diverged(found, problem)):
        effort.budget.pay(CALL + found.work)
        return propose(problem.in_double_precision(), effort, most_interferers, start)
    return proposal_of(found, problem if _has_diverged(found, problem) else placed, effort)


def settings_for(
    problem: Problem, effort: Effort, most_interferers: int = 0, start: np.ndarray | None = None
) -> Settings:
    return Settings(
        damping=effort.damping,
        max_iterations=effort.max_iterations,
        most_work=float(effort.budget.left),
        least_noise=problem.noise if problem.noise_known else problem.least_noise,
        most_interferers=most_interferers,
        leeway=_leeway(problem),
        start=_NO_GUESS if start is None else start,
    )


def proposal_of(found: Outcome, problem: Problem, effort: Effort) -> Proposal:
    effort.budget.pay(CALL + found.work)
    if _has_diverged(found, problem):
        return Proposal(problem, np.zeros(len(problem.pilots)), found.iterations, False)
    fitted = replace(problem, noise=found.noise, loadings=found.loadings)
    proposal = Proposal(fitted, most_confident(found.probabilities), found.iterations, found.converged)
    return _doubting_faint_ues(proposal) if problem.model.faint_gain else proposal


def _has_diverged(found: Outcome, problem: Problem) -> bool:
    finite = math.isfinite(found.noise + found.probabilities.dot(found.probabilities))
    return not (finite and found.loadings.max(initial=0) < _DIVERGED * max(problem.signal, found.noise))


def _leeway(problem: Problem) -> float:
    """Many antennas measure a cavity's power sharply, and need less caution. Not so if the channels are directional."""
    dimensions = problem.y.shape[1]
    if dimensions <= PAPER_ANTENNAS:
        return 1.0
    return min(max(PAPER_ANTENNAS / dimensions, 2 * (1 - problem.model.filled_share)), 1.0)


def _doubting_faint_ues(proposal: Proposal) -> Proposal:
    """A UE of unknown gain that seems far fainter than those seen so far needs more evidence in the exact check."""
    problem, model = proposal.problem, proposal.problem.model
    faint = (problem.loadings * problem.unit < model.faint_gain * model.whitener.spectrum.mean()) & (model.gains == 0)
    in_the_tails = _in_the_tails(proposal) if model.heavy_tails else np.zeros(len(faint), bool)
    costs = _FAINT_COST * faint + _RULED_OUT * in_the_tails
    problem = replace(problem, prior=problem.prior._replace(widened=problem.prior.widened - costs))
    likely = proposal.confidence * np.exp(-costs)  # which stands where the check is too dear
    confidence = likely / (likely + np.maximum(1 - proposal.confidence, np.finfo(float).tiny))
    doubts_some = bool(np.any(proposal.confidence[faint & ~in_the_tails] > 0.5))
    return replace(proposal, problem=problem, confidence=confidence, doubts_some=doubts_some)


def _in_the_tails(proposal: Proposal) -> np.ndarray:
    """Judged before whitening, which magnifies whatever strays into a direction where the noise is usually low."""
    problem, model = proposal.problem, proposal.problem.model
    rows = np.flatnonzero(proposal.confidence > 0.5)
    channels = model.whitener.unwhitened(joint_posterior(problem, rows).channels)
    powers = np.zeros(len(model.ids))
    powers[rows] = np.mean(np.abs(channels) ** 2, axis=1)
    return (powers < min(model.faint_gain / (problem.unit * problem.noise), _TAIL_REACH)) & (model.gains == 0)


def _needs_row_modes(problem: Problem) -> bool:
    """Not if every UE's offset is known and its channel all but flat: the corrected pilots are enough to propose on."""
    if problem.timing is None or problem.row_modes is None:
        return False
    if not problem.timing.settled.all():
        return True
    gains = np.where(problem.model.gains > 0, problem.model.gains / problem.unit, problem.signal)
    return bool(np.max(problem.row_modes.weights[:, 1:].sum(axis=1) * gains, initial=0) > _FLAT * problem.noise)


def _with_offsets(problem: Problem, settings: Settings) -> tuple[Outcome, Problem]:
    """Also returns the problem with the UEs' row modes at the offsets that were found."""
    timing, first = problem.timing, problem.row_modes
    assert timing is not None
    assert first is not None
    certain = timing.before_a_block(problem.y.dtype)[0].weights
    derivatives = slice(1, 1 + len(timing.geometry.axes))
    search = Search(
        geometry=timing.geometry.for_kernels(problem.y.dtype),
        screened=timing.geometry.is_long(len(certain)),
        spectra=first.spectra,
        settled=timing.settled,
        weights=certain,
        pilots=problem.pilots.copy(),
        offsets=first.offsets.copy(),
        uncertainties=(first.weights - certain)[:, derivatives].copy(),
        penalties=np.zeros(len(certain)),
    )
    outcome = propagate_with_offsets(problem.arrays(), problem.prior, settings, search)
    weights = certain.copy()
    weights[:, derivatives] += search.uncertainties
    found = first._replace(offsets=search.offsets, weights=weights, penalties=search.penalties)
    return outcome, replace(problem, pilots=search.pilots, row_modes=found)
