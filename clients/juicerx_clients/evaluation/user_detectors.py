"""Call a user's own detector."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from juicerx import Reception
from juicerx.seam.inputs import checks
from juicerx.seam.solver import Decision, Solver
from juicerx_clients.evaluation.user_answers import UserAnswer
from juicerx_clients.simulator import Simulation

UserDetector = Callable[[np.ndarray, np.ndarray, np.ndarray, float], Any]


@dataclass(frozen=True)
class OwnEstimate:
    """A decision in a cell with a waveform, with the detector's own channels (N, M) or responses (N, L, M)."""

    _decision: Decision
    _estimate: np.ndarray

    @property
    def confidence(self) -> np.ndarray:
        return self._decision.confidence

    def answer(self, estimator: str = "detector", responses: bool = False) -> Reception:
        found = self._decision.answer(estimator, responses)
        own = self._estimate[found.active]
        return replace(found, responses=own) if responses else replace(found, channels=own)


class UserDetectorRunner:
    """Hands a detector one cell's blocks in the units that papers use, where a UE's mean gain is 1."""

    def __init__(self, simulation: Simulation, solver: Solver) -> None:
        self._solver = solver
        self._waveform = simulation.scenario.waveform
        self._pilots = simulation.pilots
        received_powers = np.einsum("nmm->n", simulation.covariances).real * simulation.powers
        self._gain = float(np.mean(received_powers)) / simulation.scenario.antennas
        self._covariances = simulation.covariances * (simulation.powers / self._gain)[:, None, None]
        self._covariances.flags.writeable = False

    def answer(self, label: str, detector: UserDetector, y: np.ndarray) -> UserAnswer:
        """`label` names the detector in errors."""
        noise_variance = self._solver.noise_variance(y) / self._gain
        result = detector(y / math.sqrt(self._gain), self._pilots.copy(), self._covariances, noise_variance)
        return UserAnswer.of(label, result, len(self._covariances))

    def detect(self, label: str, detector: UserDetector, y: np.ndarray) -> Decision | OwnEstimate:
        answer = self.answer(label, detector, y)
        grid: checks.Axes = {"pilot_length": len(y)} if self._waveform == "ofdm" else {}
        confidence, channels = answer.confidence(), answer.estimate(grid | {"antennas": y.shape[1]})
        if channels is None:
            return self._solver.accept(y, confidence)
        if self._waveform == "flat":
            return self._solver.accept(y, confidence, channels, self._gain)
        return OwnEstimate(self._solver.accept(y, confidence), channels * math.sqrt(self._gain))
