"""How much work `ep` may spend on one block."""

from dataclasses import dataclass

from juicerx.phy.model.problem import Problem

# Work is counted in complex multiplications of a small matrix product, and not in seconds, so that the same block
# always gets the same answer.
CALL = 4e5  # what the Python around one proposal or one table costs
_ORDINARY_PASSES = 8  # over all the UEs: what an ordinary block costs, with its estimate
_SCREEN_GAIN = 3  # long pilots take this many times fewer passes
_MOST_BLOCKS = 45  # ordinary ones, after which no optional step starts. The step under way may take it to a hundred.


class Budget:
    """For one block. Each optional step asks it first, and every step pays it."""

    def __init__(self, problem: Problem) -> None:
        ues, (length, dimensions) = len(problem.pilots), problem.y.shape
        points = len(problem.timing.geometry.points) if problem.timing else 1
        if problem.timing and problem.timing.geometry.is_long(ues):
            first_pass = ues * dimensions * (points * problem.timing.geometry.distinct_rows + length) / _SCREEN_GAIN
        else:
            first_pass = ues * points * (length + dimensions) * (min(length, 2 * ues) / 2 + dimensions)
        self.left = _MOST_BLOCKS * (2 * CALL + _ORDINARY_PASSES * first_pass)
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
