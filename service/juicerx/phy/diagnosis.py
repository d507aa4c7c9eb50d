"""How well the cell's model explains a block, and what to tell the user when it does not."""

import math
from dataclasses import dataclass, replace

import numpy as np

from juicerx.phy.detectors.detection import Detection
from juicerx.phy.detectors.ep.attempt import Attempt, check, propose
from juicerx.phy.detectors.ep.interference import looks_like_noise
from juicerx.phy.mmse import Posterior, joint_posterior
from juicerx.phy.model import TRUSTED
from juicerx.phy.problem import Problem

# A detector's confidence presumes its model. Where that fails, it is capped near the precision measured there.
_STRAINED, _SHAKY, _LOST = 0.98, 0.85, 0.6


@dataclass(frozen=True)
class Diagnosis:
    misfit: float
    warnings: list[str]
    ceiling: float = 1.0  # on every confidence

    @property
    def teaches(self) -> bool:
        return self.ceiling > _LOST


def diagnose(detection: Detection, posterior: Posterior) -> Diagnosis:
    """`posterior` is that of the UEs that the detector itself calls active."""
    problem, stated, count = detection.problem, detection.stated or detection.problem, len(posterior.rows)
    stale, deviations = _stale(problem, posterior), math.sqrt(problem.y.size)
    misfit = _misfit_as_stated(stated, problem, posterior.rows) if detection.stated or stale else posterior.misfit
    poor, load = abs(math.log(misfit + 1e-9)) * deviations > 5, (count + problem.interferers) / len(problem.y)
    if not (poor or stale or load > 0.75 or detection.stated or not stated.noise_known):
        return Diagnosis(misfit, [])
    if not problem.y.any():
        return Diagnosis(0.0, [])

    noise_db = 10 * math.log10(problem.noise * posterior.noise_ratio + 1e-30) if stated.noise_known else 0.0
    unexplained = (posterior.misfit - 1) * deviations > 5  # even by the model that the detector fitted
    swamped = load > 1.6 or (load > 0.75 and (noise_db > 1.5 or posterior.freedom > 0.9 * problem.y.size))
    shaky = problem.interferers > 1 or 2 * len(stale) > count or (load > 1 and (problem.interferers or stale))
    widened = load > 0.75 and problem.floors[posterior.rows].any()
    odd = unexplained or shaky or widened or noise_db > 1.5 or not detection.converged
    if (odd or not looks_like_noise(posterior)) and (mistake := _layout_mistake(stated)):
        return Diagnosis(misfit, [f"layout: the block fits the model only when {mistake}, so nobody is reported"], 0.0)

    warnings = []
    if abs(noise_db) > 12:
        warnings.append(f"scale: the block's noise floor is {noise_db:+.0f} dB from noise_variance; check their units")
    elif abs(noise_db) > 1.5 and poor:
        warnings.append(f"noise: what the active UEs leave unexplained is {noise_db:+.1f} dB from noise_variance")
    if not stated.noise_known and not count and problem.signal > 1e4 * problem.most_noise:
        warnings.append("scale: the block is over 40 dB weaker than the loudest UE would be; check their units")
    elif problem.interferers:
        warnings.append(f"interference: nulled {problem.interferers} transmitter(s) with no registered pilot")
    if stale:
        ids = ", ".join(map(str, stale[:10])) + (" and more" if len(stale) > 10 else "")
        warnings.append(f"stale covariances: UE {ids} did not follow them; moved, louder, or stored conjugated?")
    if load > 1 or swamped:
        warnings.append(f"overload: {count} UEs appear active on {len(problem.y)} pilot symbols; errors are likely")
    if (poor or unexplained) and not warnings:
        warnings.append(f"poor fit: misfit is {misfit:.3g}, where 1 is expected")
    strained = load > 1.25 or problem.interferers
    return Diagnosis(
        misfit, warnings, _LOST if unexplained or swamped else _SHAKY if shaky else _STRAINED if strained else 1.0
    )


def _misfit_as_stated(stated: Problem, fitted: Problem, rows: np.ndarray) -> float:
    """Keeping only what the cell left open: a noise variance not given, and floors under untrusted covariances."""
    problem = stated if stated.noise_known else stated.with_noise(fitted.noise, known=False)
    return joint_posterior(replace(problem, floors=fitted.floors * (fitted.model.doubt >= TRUSTED)), rows).misfit


def _stale(problem: Problem, posterior: Posterior) -> list[int]:
    """The active UEs that have a good part of their power where their trusted covariance puts next to none."""
    if not np.count_nonzero(problem.floors[posterior.rows]):
        return []
    model, rows = problem.model, posterior.rows
    powers = np.abs(np.vecdot(model.bases[model.slots[rows]], posterior.channels[:, None])) ** 2
    expected = model.variances[rows] / (problem.unit * problem.noise)
    excess = np.maximum(powers - 3 * (expected + posterior.error_variance[:, None]), 0).sum(axis=1)
    strayed = (problem.floors[rows] > 0) & (model.doubt[rows] < TRUSTED) & (excess > 0.1 * expected.sum(axis=1))
    return model.ids[rows[strayed]].tolist()


def _layout_mistake(problem: Problem) -> str | None:
    """No shape check sees a conjugated block, nor a transposed one when there are as many antennas as symbols."""
    y = problem.y
    forms = {"conjugated": y.conj()} | (
        {"transposed": y.T, "conjugate-transposed": y.T.conj()} if len(y) == y.shape[1] else {}
    )

    def attempt(block: np.ndarray) -> Attempt:
        return check(propose(replace(problem, y=block.copy(), noise=problem.most_noise, noise_known=False), 0.7, 15))

    for form, block in forms.items():
        other = attempt(block)
        if (
            0 < len(other.posterior.rows) < len(y)
            and other.convincing()
            and other.evidence() > attempt(y).evidence() + 50
        ):
            return form
    return None
