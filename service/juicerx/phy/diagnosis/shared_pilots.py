"""UEs that send the same pilot. Only their covariances can tell them apart, and their confidences must say how well.

Detectors see each group of them as one UE (`Model.merged`), unless it takes an offset to make them alike. The pilot of
each group that may be active is then despread against everyone else. That leaves r = (sum of the active members'
channels) + CN(0, v I), and Bayes' rule over subsets of the group does the rest.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from juicerx.phy.detection.result import POSSIBLE, Detection
from juicerx.phy.diagnosis.aliases import alias_groups
from juicerx.phy.estimation.mmse import joint_posterior
from juicerx.phy.kernels.despreading import despread
from juicerx.phy.kernels.records import SHARED
from juicerx.phy.model.cell import Model
from juicerx.phy.model.prior import cases_together
from juicerx.phy.model.problem import Problem
from juicerx.phy.reception import MOST_LISTED, listed

_BEAM = 4  # the most probable subsets of each size, which are extended by one more member
_MOST_MEMBERS = 32  # of a group that may join a subset: those that match r best alone
_MOST_SENDERS = 8  # on one pilot
_TOLD_APART = 0.9  # probability of the best subset, given that someone sent, below which the reply warns

Subset = tuple[int, ...]  # sorted positions in a group


class Split(NamedTuple):
    detection: Detection  # over all the cell's UEs. Its posterior has the most probable members of each active group.
    warnings: list[str]


class _Cavity(NamedTuple):
    """In units of the noise."""

    mean: np.ndarray  # (D,), r
    variance: float  # v


def split(detection: Detection, model: Model) -> Split:
    """From a detection on `model.merged` to one on `model`."""
    if model.geometry:
        problem, groups = alias_groups(detection)
        return _weighed(replace(detection, problem=problem), groups) if groups else Split(detection, [])
    if (numbers := model.pilot_groups) is None:
        return Split(detection, [])

    possible = np.flatnonzero(detection.confidence > POSSIBLE)
    confidence = np.zeros(len(numbers))
    confidence[np.unique(numbers, return_index=True)[1]] = detection.confidence  # for now, on each group's first member
    whole = replace(
        detection,
        problem=_unmerged(detection.problem, model, np.flatnonzero(np.isin(numbers, possible))),
        confidence=confidence,
        stated=detection.stated and _unmerged(detection.stated, model),
    )
    shared = possible[np.bincount(numbers)[possible] > 1]
    found = _weighed(whole, [np.flatnonzero(numbers == number) for number in shared])
    found.detection.channels = _shared_out(detection, model, found.detection.confidence)
    return found


def _weighed(detection: Detection, groups: list[np.ndarray]) -> Split:
    """Give the members of these groups their confidences. Each group's signature is that of its first member."""
    problem = detection.problem
    confidence = detection.confidence.copy()
    loadings = problem.loadings.copy()
    active = confidence > 0.5
    numbers = np.full(len(confidence), -1)
    log_odds = math.log(problem.prior.odds[np.count_nonzero(active)])

    ambiguous = []
    for number, members in enumerate(groups):
        penalty = problem.penalties[members[0]] if len(problem.penalties) else 0.0
        group = _Group(problem, members, _cavity(detection, members), log_odds - penalty)
        subsets, chances = group.posterior()
        inside = np.array([np.isin(range(len(members)), subset) for subset in subsets])
        confidence[members] = np.minimum(chances @ inside, 1)
        loadings[members] = [problem.noise * group.case((one,)).loading for one in range(len(members))]
        numbers[members] = number
        active[members] = False
        if chances[0] < 0.5:  # someone sent
            best = subsets[1 + int(np.argmax(chances[1:]))]
            active[members[list(best)]] = True
            loadings[members[list(best)]] = problem.noise * group.case(best).loading / len(best)
            rivals = members[confidence[members] > (1 - _TOLD_APART) * confidence[members].max()]
            if chances[1:].max() < _TOLD_APART * (1 - chances[0]) and len(rivals) > 1:
                ambiguous.append(sorted(problem.model.ids[rivals].tolist()))

    problem = replace(problem, loadings=loadings)
    posterior = joint_posterior(problem, np.flatnonzero(active))
    found = replace(detection, problem=problem, confidence=confidence, posterior=posterior, groups=numbers)
    if not ambiguous:
        return Split(found, [])
    named = "; ".join(map(listed, ambiguous[:MOST_LISTED]))
    return Split(found, [f"shared pilot: these UEs cannot be told apart, so their confidences are split: {named}"])


def _unmerged(problem: Problem, model: Model, among: np.ndarray | None = None) -> Problem:
    if problem.model.whitener is not model.whitener:  # the block has its own noise
        model = model.under(problem.model.whitener, among)
    pilots = model.single_pilots if problem.single else model.pilots
    loadings = problem.loadings[model.pilot_groups]
    return replace(problem, model=model, pilots=pilots, loadings=loadings, prior=model.prior(problem.activity_rate))


def _shared_out(merged: Detection, model: Model, confidence: np.ndarray) -> np.ndarray | None:
    """The detector's own estimate of each group's sum, divided among its members as their confidences are."""
    groups = model.pilot_groups
    if merged.channels is None or groups is None:
        return None
    shares = confidence / np.maximum(np.bincount(groups, confidence), 1e-300)[groups]
    phases = np.vecdot(model.pilots, merged.problem.model.pilots[groups])
    return merged.channels[groups] * (shares * phases)[:, None]


def _cavity(detection: Detection, members: np.ndarray) -> _Cavity:
    """The other active UEs count as interference that is white over the antennas."""
    problem = detection.problem
    others = np.setdiff1d(np.flatnonzero(detection.confidence > 0.5), members)
    gains = problem.variances(others).mean(axis=1, keepdims=True) * problem.weights(others)
    signatures = np.concatenate([problem.pilots[members[:1]], problem.signatures(others)])
    found = despread(problem.y, signatures, np.append(0, 1 / (gains + 1e-12)))
    return _Cavity(found.estimates[0] / math.sqrt(problem.noise), float(found.covariance[0, 0].real))


@dataclass(frozen=True)
class _Case:
    log_posterior: float  # up to a constant
    loading: float  # over the noise; 0 if the members more probably follow their covariances


class _Group:
    def __init__(self, problem: Problem, members: np.ndarray, cavity: _Cavity, log_odds: float) -> None:
        model = problem.model
        variances = model.variances[members] / (problem.unit * problem.noise)
        self._cavity = cavity
        self._excess = float(np.mean(np.abs(cavity.mean) ** 2)) - cavity.variance
        self._log_odds = log_odds
        self._problem = problem
        self._members = members
        self._gains = variances.mean(axis=1)
        self._spectrum = model.whitener.unit_spectrum
        diagonal = np.all(model.slots[members] == SHARED)
        self._covariances = variances if diagonal else model.covariances(members, variances)
        self._cases: dict[Subset, _Case] = {}

    def posterior(self) -> tuple[list[Subset], np.ndarray]:
        """Over the empty set, which comes first, every single member, and larger subsets by a beam search."""
        self.case(())
        latest = self._ranked([(member,) for member in range(len(self._gains))])
        members = [member for (member,) in latest[:_MOST_MEMBERS]]
        for _ in range(_MOST_SENDERS - 1):
            best = max(case.log_posterior for case in self._cases.values())
            leading = [one for one in latest[:_BEAM] if self.case(one).log_posterior >= best + math.log(POSSIBLE)]
            larger = {tuple(sorted([*one, member])) for one in leading for member in members if member not in one}
            latest = self._ranked(sorted(larger))
        return list(self._cases), softmax([case.log_posterior for case in self._cases.values()])

    def case(self, subset: Subset) -> _Case:
        """Either all members follow their covariances, or their sum is widened by a loading, as in `ep`."""
        if subset not in self._cases:
            chosen = list(subset)
            total = self._covariances[chosen].sum(axis=0)
            gain = self._gains[chosen].sum()
            loading = max(self._excess - gain / 2, gain / 4, 1.0)
            stated, widened = cases_together(self._problem.prior, self._members[chosen], self._problem.model.mismatch)
            stated += self._log_likelihood(total, 0.0)
            widened += self._log_likelihood(total / 2, loading)
            log_posterior = float(np.logaddexp(stated, widened)) + len(chosen) * self._log_odds
            self._cases[subset] = _Case(log_posterior, loading if widened > stated else 0.0)
        return self._cases[subset]

    def _ranked(self, subsets: list[Subset]) -> list[Subset]:
        return sorted(subsets, key=lambda subset: -self.case(subset).log_posterior)

    def _log_likelihood(self, covariance: np.ndarray, loading: float) -> float:
        r = self._cavity.mean
        diagonal = loading * self._spectrum + self._cavity.variance
        if covariance.ndim == 1:
            return -float(np.sum(np.abs(r) ** 2 / (covariance + diagonal) + np.log(covariance + diagonal)))
        whole = covariance + np.diag(diagonal + 1e-12 * np.trace(covariance).real)
        return -float(np.vdot(r, np.linalg.solve(whole, r)).real + np.linalg.slogdet(whole)[1])
