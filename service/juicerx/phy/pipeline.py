"""One block from samples to answer: detect, judge the fit, estimate."""

import math
from dataclasses import replace

import numpy as np

from juicerx.phy.detectors import DETECTORS
from juicerx.phy.detectors.detection import Detection
from juicerx.phy.diagnosis import Diagnosis, diagnose
from juicerx.phy.estimators import least_squares
from juicerx.phy.mmse import Posterior, joint_posterior
from juicerx.phy.model import Model
from juicerx.phy.observation import Observation, observe
from juicerx.phy.options import Options
from juicerx.phy.problem import Problem
from juicerx.phy.reception import Reception


def receive(model: Model, options: Options, y: np.ndarray) -> tuple[Reception, Observation | None]:
    """The answer, and what the block teaches if the cell learns. Both depend on these three arguments alone.

    `y` has been through `checks.array`.
    """
    detection = detect(model, options, y)
    posterior = detection.posterior or joint_posterior(detection.problem, (detection.confidence > 0.5).nonzero()[0])
    diagnosis = diagnose(detection, posterior)
    observation = observe(detection) if options.learn and diagnosis.teaches else None
    if diagnosis.ceiling < 1 or not detection.posterior:
        detection = replace(
            detection, confidence=np.minimum(detection.confidence, diagnosis.ceiling), posterior=posterior
        )
    return answer(detection, options, diagnosis), observation


def detect(model: Model, options: Options, y: np.ndarray) -> Detection:
    problem = Problem.of(model, y, options.noise_variance, options.activity_rate)
    return DETECTORS[options.detector](problem, **options.hyperparameters.get(options.detector, {}))


def answer(detection: Detection, options: Options, diagnosis: Diagnosis | None = None) -> Reception:
    problem, posterior = detection.problem, detection.posterior
    rows = (detection.confidence > options.min_confidence).nonzero()[0]
    if posterior is None or len(rows) != len(posterior.rows):  # sets above two levels are nested
        posterior = joint_posterior(problem, rows)
    channels, error_variance = _estimate(options.estimator, detection, posterior)
    scale = math.sqrt(problem.unit * problem.noise) / problem.model.norms[rows]
    return Reception(
        channels=channels * scale[:, None],
        error_variance=error_variance * scale**2,
        active=problem.model.ids[rows],
        confidence=detection.confidence[rows],
        noise_variance=problem.unit * problem.noise,
        iterations=detection.iterations,
        converged=detection.converged,
        misfit=diagnosis.misfit if diagnosis else posterior.misfit,
        warnings=diagnosis.warnings if diagnosis else [],
    )


def _estimate(estimator: str, detection: Detection, posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
    """Channels and their error variances, in units of the noise."""
    problem, rows = detection.problem, posterior.rows
    if estimator == "ls":
        estimate = least_squares(problem.y / math.sqrt(problem.noise), problem.pilots[rows].T, 1.0)
        channels = estimate.channels
        if np.linalg.matrix_rank(problem.pilots[rows], 1e-5) == len(rows):
            return channels, estimate.error_variance
    elif estimator == "detector" and detection.channels is not None:
        channels = detection.channels[rows] / math.sqrt(problem.noise)
    else:
        return posterior.channels, posterior.error_variance
    # Given y, any estimate's expected error is the MMSE's plus its distance from the MMSE estimate.
    return channels, posterior.error_variance + np.mean(np.abs(channels - posterior.channels) ** 2, axis=1)
