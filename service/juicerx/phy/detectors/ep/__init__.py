"""The default detector: expectation propagation proposes who is active, and the exact likelihood has the last word."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from juicerx.phy.detectors.detection import Detection
from juicerx.phy.detectors.ep.propagation import propagate
from juicerx.phy.detectors.ep.search import Search, screen
from juicerx.phy.mmse import DIRECT_MODES, count_modes, joint_posterior
from juicerx.phy.problem import Problem

_DOUBTFUL = -5.0  # log-odds from which a UE gets an exact look
_CROWDED = 0.9  # active UEs a pilot symbol, from which propagation alone is not to be trusted
_OUTSIDERS = 20  # screened UEs that join each round of the search
_SEARCH_MODES = 900


def detect(problem: Problem, *, damping: float = 0.7, max_iterations: int = 30, probes: int = 20) -> Detection:
    """`damping` is the weight of each new site. `probes` bounds each round of the exact search; 0 turns it off."""
    detection = _propagate(problem, damping, max_iterations)
    if not problem.noise_known and problem.single and detection.problem.noise < 2 * problem.least_noise:
        detection = _propagate(problem.in_double_precision(), damping, max_iterations)
    return _verify(detection, probes)


def _propagate(problem: Problem, damping: float, max_iterations: int) -> Detection:
    model, least = problem.model, problem.noise if problem.noise_known else problem.least_noise
    log_odds, floors, noise, iterations, converged = propagate(
        problem.y, problem.pilots, model.variances, problem.unit, model.bases, model.slots, model.doubt,
        problem.noise, least, *problem.seen_counts(), damping, max_iterations,
    )  # fmt: skip
    return Detection(replace(problem, noise=noise, floors=floors), expit(log_odds), iterations, converged)


def _verify(proposal: Detection, probes: int) -> Detection:
    problem, confidence = proposal.problem, proposal.confidence.copy()
    rows = (confidence > expit(_DOUBTFUL)).nonzero()[0]
    if count_modes(problem, rows) > DIRECT_MODES:
        return replace(proposal, posterior=joint_posterior(problem, (confidence > 0.5).nonzero()[0]))

    search = Search(problem, rows, confidence[rows] > 0.5)
    confidence[rows] = expit(search.log_odds)
    posterior = search.table.posterior()
    agreed = proposal.converged and np.abs(confidence - proposal.confidence).max(initial=0) < 0.3
    if not probes or (agreed and len(posterior.rows) < _CROWDED * len(problem.y)):
        if not np.array_equal(active := (confidence > 0.5).nonzero()[0], posterior.rows):
            posterior = joint_posterior(problem, active)
        return replace(proposal, confidence=confidence, posterior=posterior)

    for _ in range(6):
        scores = screen(problem, posterior)
        scores[posterior.rows] = np.inf
        rows = np.argsort(-scores)[: len(posterior.rows) + _OUTSIDERS]
        rows = np.sort(rows[scores[rows] > -30])
        search = Search(problem, rows, np.isin(rows, posterior.rows))
        search.climb()
        search.probe(probes)
        before, posterior = posterior, search.table.posterior()
        if settled := np.array_equal(before.rows, posterior.rows):
            break
    confidence = np.minimum(confidence, expit(_DOUBTFUL))
    confidence[rows] = search.probabilities()
    if not np.array_equal(active := (confidence > 0.5).nonzero()[0], posterior.rows):
        posterior = joint_posterior(problem, active)
    return replace(proposal, confidence=confidence, posterior=posterior, converged=settled)
