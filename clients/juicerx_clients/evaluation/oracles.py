"""Yardsticks that are told the truth. No receiver has what they have, so they exist in evaluation only."""

import math

import numpy as np

from juicerx.phy.mmse import joint_posterior
from juicerx.phy.model import Model
from juicerx.phy.problem import Problem
from juicerx.phy.ues import cell_ues
from juicerx_clients.simulator import Block, Simulation


class Oracle:
    def __init__(self, simulation: Simulation) -> None:
        scenario, self._noise_variance = simulation.scenario, simulation.noise_variance
        ues = cell_ues(simulation.pilots, scenario.antennas, simulation.covariances, simulation.powers)
        self._model = Model.empty(scenario.pilot_length, scenario.antennas).changed(ues)

    def mmse(self, block: Block) -> np.ndarray:
        """The joint MMSE estimate, given who was active."""
        problem = Problem.of(self._model, block.y, self._noise_variance)
        return joint_posterior(problem, block.active).channels * math.sqrt(problem.unit)
