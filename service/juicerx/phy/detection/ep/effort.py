"""How much work `ep` may spend on one block."""

from dataclasses import dataclass

from juicerx.phy.model.geometry import Geometry
from juicerx.phy.model.problem import Problem

# Work is counted in complex multiplications of a small matrix product, and not in seconds, so that the same block
# always gets the same answer.
CALL = 4e5  # what the Python around one proposal or one table costs
DECOMPOSITION = 30  # of one covariance, times its dimensions cubed
_ORDINARY_PASSES = 8  # over all the UEs: what an ordinary block costs, with its estimate
_SCREEN_GAIN = 3  # long pilots take this many times fewer passes
MOST_BLOCKS = 45  # ordinary ones, after which no optional step starts. The step under way may take it to a hundred.


def ordinary_work(ues: int, length: int, dimensions: int, geometry: Geometry | None) -> float:
    """Of one ordinary block in a cell of this size."""
    points = geometry.point_count if geometry else 1
    if geometry and geometry.is_long(ues):
        first_pass = ues * dimensions * (points * geometry.distinct_rows + length) / _SCREEN_GAIN
    else:
        first_pass = ues * points * (length + dimensions) * (min(length, 2 * ues) / 2 + dimensions)
    return 2 * CALL + _ORDINARY_PASSES * first_pass


class Budget:
    """For one block. Each optional step asks it first, and every step pays it."""

    def __init__(self, problem: Problem) -> None:
        geometry = problem.timing.geometry if problem.timing else None
        length, dimensions = problem.y.shape
        self.left = MOST_BLOCKS * ordinary_work(len(problem.pilots), length, dimensions, geometry)
        self._time_limit = problem.time_limit

    def allows(self, work: float = 0.0) -> bool:
        return self.left > work and self._time_limit.allows_more()

    def pay(self, work: float) -> None:
        self.left -= work


@dataclass
class Effort:
    """The hyperparameters of `ep`, and what is left of the block's budget."""

    damping: float
    max_iterations: int
    search_steps: int
    budget: Budget
