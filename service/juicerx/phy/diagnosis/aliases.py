"""Pilots that an offset within the cell's range turns into one another, as a delay does a Zadoff-Chu cyclic shift."""

from dataclasses import replace

import numpy as np

from juicerx.phy.detection.result import Detection
from juicerx.phy.model.problem import Problem
from juicerx.phy.model.timing import TimingPrior

_NEAR = 0.8  # squared correlation that an alias has at the nearest point of the grid
_SAME = 0.99  # and at its best offset
_STEPS = 3  # of Gauss-Newton, to that offset


def alias_groups(detection: Detection) -> tuple[Problem, list[np.ndarray]]:
    """Groups of rows that could each have sent one signature, with the likeliest sender first.

    In the problem that goes with them, every member has the offset at which it would have.
    """
    problem = detection.problem
    prior, found = problem.timing, problem.row_modes
    assert prior is not None
    assert found is not None
    possible = np.flatnonzero(detection.confidence > 0.5).tolist()
    senders = np.array([row for row in possible if prior.likeness(row) > _NEAR])
    if not len(senders):
        return problem, []
    matches, points = prior.matches(problem.pilots[senders])
    matches[senders, range(len(senders))] = 0

    groups: list[np.ndarray] = []
    offsets = found.offsets.copy()
    grouped = np.zeros(len(offsets), bool)
    for k in np.argsort(-detection.confidence[senders], kind="stable"):
        sender = senders[k]
        rows = np.flatnonzero((matches[:, k] >= _NEAR) & ~grouped)
        if grouped[sender] or not len(rows):
            continue
        best, same = _fitted(prior, rows, points[rows, k], problem.pilots[sender])
        if same.any():
            offsets[rows[same]] = best[same]
            groups.append(np.concatenate([[sender], rows[same]]))
            grouped[groups[-1]] = True
    pilots, weights = problem.pilots.copy(), found.weights.copy()
    pilots[grouped] = prior.geometry.modes(prior.spectra[grouped], offsets[grouped], 1)[:, 0]
    for group in groups:
        weights[group] = weights[group[0]]
    return replace(problem, row_modes=found._replace(offsets=offsets, weights=weights), pilots=pilots), groups


def _fitted(
    prior: TimingPrior, rows: np.ndarray, points: np.ndarray, signature: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's offset at which its pilot is most like `signature`, and whether it is then the same."""
    geometry = prior.geometry
    settled = prior.settled[rows, None]
    offsets = np.where(settled, prior.offsets[rows], geometry.points[points])
    low, high = np.array([(axis.low, axis.high) for axis in geometry.axes]).T
    for _ in range(_STEPS):
        modes = geometry.modes(prior.spectra[rows], offsets, 1 + len(geometry.axes))
        shares = np.linalg.pinv(modes.mT, 1e-3) @ signature
        offsets = np.where(settled, offsets, np.clip(offsets + (shares[:, 1:] / shares[:, :1]).imag, low, high))
    return offsets, np.abs(geometry.modes(prior.spectra[rows], offsets, 1)[:, 0].conj() @ signature) ** 2 > _SAME
