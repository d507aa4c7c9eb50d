"""Yardsticks that are told the truth. No receiver has what they have, so they exist in evaluation only."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from juicerx import Reception
from juicerx.seam.solver import Solver
from juicerx_clients.evaluation.true_modes import TrueModes, dense_log_ratios
from juicerx_clients.simulator import Block, Simulation

_LEAST_RATE = 1e-9  # keeps the prior's log-odds finite when no UE or every UE is active


class Oracle:
    """Knows the simulated cell in one window: its true covariances, noise covariance, offsets and delay profile.

    Its solver is synchronised, and takes each mode of each UE for a UE of its own.
    """

    def __init__(self, simulation: Simulation, window: int = 0) -> None:
        self._ues = simulation.scenario.ues
        self._on_grid = simulation.scenario.waveform == "ofdm"
        self._covariances = simulation.true_covariances(window)
        self._noise = simulation.true_noise_covariance()
        self.modes = TrueModes.of(simulation, window)
        self.solver = Solver(
            pilots=np.concatenate(self.modes.signatures).T,
            covariances=np.repeat(self._covariances, self.modes.count, axis=0),
            noise_covariance=self._noise,
        )

    def told(self, block: Block) -> "OracleDecision":
        """The true set of active UEs. It rests on the pilots alone, so any data are taken out of their rows."""
        confidence = np.zeros(self._ues)
        confidence[block.active] = 1
        return OracleDecision(self, block.y if block.spill is None else block.y - block.spill, confidence)

    def mmse(self, block: Block) -> np.ndarray:
        """The active UEs' channels, or their responses on an OFDM grid."""
        found = self.told(block).answer("mmse", self._on_grid)
        return found.channels if found.responses is None else found.responses

    def genie(self, block: Block) -> "OracleDecision":
        """The Bayes decision on each UE, told every other UE's activity and the block's activity rate.

        No receiver that takes activity to be independent makes fewer errors on average.
        """
        rate = np.clip(len(block.active) / self._ues, _LEAST_RATE, 1 - _LEAST_RATE)
        prior_log_odds = np.log(rate / (1 - rate))
        if self.modes.count == 1:
            log_ratios = self.solver.log_ratios(block.y, block.active)
        else:
            log_ratios = dense_log_ratios(block, self.modes.signatures, self._covariances, self._noise)
        return OracleDecision(self, block.y, expit(log_ratios + prior_log_odds))


@dataclass(frozen=True)
class OracleDecision:
    """Like the solver's `Decision`, with channels that are estimated at the true offsets."""

    _oracle: Oracle
    _y: np.ndarray
    confidence: np.ndarray

    def answer(self, estimator: str = "mmse", responses: bool = False) -> Reception:
        """Least squares fits each UE's strongest mode alone, since a pilot seldom has rows enough for all."""
        modes = self._oracle.modes
        used = 1 if estimator == "ls" else modes.count
        by_mode = np.outer(self.confidence, np.arange(modes.count) < used)
        found = self._oracle.solver.accept(self._y, by_mode.ravel()).answer(estimator)
        active = found.active[::used] // modes.count
        channels = found.channels.reshape(len(active), used, self._y.shape[1])
        return replace(
            found,
            active=active,
            confidence=self.confidence[active],
            channels=modes.at_origin[:used] @ channels,
            error_variance=found.error_variance.reshape(-1, used) @ np.abs(modes.at_origin[:used]) ** 2,
            responses=modes.on_rows[active, :used].mT @ channels if responses else None,
        )
