"""Who transmits in a block."""

import numpy as np

from juicerx_clients.simulator.scenario import Scenario


def active_ues(scenario: Scenario, index: int) -> np.ndarray:
    """Sorted ids. Each block has its own random stream, so blocks can be made in any order."""
    if scenario.active == 0:
        return np.zeros(0, np.int64)
    if scenario.traffic == "burst":
        length = max(round(scenario.ues / scenario.active), 1)
        burst, moment = divmod(index, length)
        arrivals = np.random.default_rng([scenario.seed, 1, burst]).beta(3, 4, scenario.ues)
        return np.flatnonzero((arrivals * length).astype(int) == moment)
    rng = np.random.default_rng([scenario.seed, 1, index])
    if scenario.traffic == "sporadic":
        return np.flatnonzero(rng.random(scenario.ues) < scenario.active / scenario.ues)
    return np.sort(rng.choice(scenario.ues, int(scenario.active), replace=False))
