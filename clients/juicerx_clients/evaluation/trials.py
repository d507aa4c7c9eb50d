"""Run every curve's method on the blocks of one simulated cell. This is the unit of work that joblib hands out."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from juicerx.seam.inputs import checks
from juicerx.seam.solver import DETECTOR_NAMES, Decision, Hyperparameters, Solver
from juicerx_clients.evaluation.oracles import Oracle, OracleDecision
from juicerx_clients.evaluation.score import Score
from juicerx_clients.evaluation.thresholds import Tallies, Tally, rounded_to_levels
from juicerx_clients.evaluation.user_detectors import OwnEstimate, UserDetector, UserDetectorRunner
from juicerx_clients.simulator import Block, Simulation

ORACLES = {"oracle-ls": "ls", "oracle-mmse": "mmse", "genie": "mmse"}  # each with its estimator

_AnyDecision = Decision | OracleDecision | OwnEstimate


def curve_name(spec: str) -> str:
    """A detector or an oracle, perhaps with an estimator, as tables and figures spell it."""
    name, _, estimator = str(spec).partition("+")
    name = checks.choice("detectors", name, [*DETECTOR_NAMES, *ORACLES])
    return f"{name}+{checks.choice('detectors', estimator, ('mmse', 'ls'))}" if estimator else name


@dataclass(frozen=True)
class Method:
    """The detector and the estimator behind one curve."""

    detector: str | UserDetector
    estimator: str

    @classmethod
    def of(cls, spec: str | UserDetector) -> "Method":
        """A name alone keeps the detector's own estimate; `name+mmse` and `name+ls` replace it."""
        if callable(spec):
            return cls(spec, "detector")
        name, _, estimator = curve_name(spec).partition("+")
        return cls(name, estimator or ORACLES.get(name, "detector"))


def score_cell(
    simulation: Simulation, blocks: int, methods: Mapping[str, Method], hyperparameters: Hyperparameters
) -> dict[str, Score]:
    """Methods that differ only in their estimator share one detection per block."""
    scores = {label: Score() for label in methods}
    detectors = _CellDetectors(simulation, hyperparameters)
    for block in map(simulation.block, range(blocks)):
        decisions: dict[str | UserDetector, _AnyDecision] = {}
        for label, method in methods.items():
            if method.detector not in decisions:
                decisions[method.detector] = detectors.detect(label, method.detector, block)
            found = decisions[method.detector].answer(method.estimator, simulation.scenario.waveform == "ofdm")
            scores[label].add_answer(block, found)
    return scores


def tally_cell(
    simulation: Simulation, blocks: int, methods: Mapping[str, Method], hyperparameters: Hyperparameters
) -> dict[str, Tallies]:
    """The values that each method's statistic took. No channel is estimated."""
    detectors = _CellDetectors(simulation, hyperparameters)
    made = [simulation.block(index) for index in range(blocks)]
    sent = np.array([np.isin(range(simulation.scenario.ues), block.active) for block in made])
    tallies = {}
    for label, method in methods.items():
        values = np.array([detectors.statistic(label, method.detector, block) for block in made])
        tallies[label] = Tallies(Tally.of(values[sent]), Tally.of(values[~sent]))
    return tallies


class _CellDetectors:
    """The built-in detectors, the oracles and users' detectors, all set up for one cell."""

    def __init__(self, simulation: Simulation, hyperparameters: Hyperparameters) -> None:
        self._hyperparameters = hyperparameters
        self._oracle = Oracle(simulation)
        self._solver = Solver(
            pilots=simulation.pilots,
            covariances=simulation.covariances,
            covariance_samples=simulation.cell().get("covariance_samples"),
            powers=simulation.powers,
            noise_covariance=simulation.true_noise_covariance(),
            **simulation.rows.stated(),
            **simulation.scenario.offsets,
        )
        self._users = UserDetectorRunner(simulation, self._solver)

    def detect(self, label: str, detector: str | UserDetector, block: Block) -> _AnyDecision:
        if callable(detector):
            return self._users.detect(label, detector, block.y)
        if detector == "genie":
            return self._oracle.genie(block)
        if detector in ORACLES:
            return self._oracle.told(block)
        return self._solver.detect(block.y, detector, self._hyperparameters)

    def statistic(self, label: str, detector: str | UserDetector, block: Block) -> np.ndarray:
        if callable(detector):
            return self._users.answer(label, detector, block.y).statistic()
        return rounded_to_levels(self.detect(label, detector, block).confidence)
