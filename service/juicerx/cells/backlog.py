"""Blocks that wait for one cell, as a batch's or a stream's do, so that one compiled call can take several."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from juicerx.phy import decided
from juicerx.phy.decided import Attempt
from juicerx.phy.model.cell import Model
from juicerx.phy.options import Options

_WORK_AT_ONCE = 1.5e6  # UEs x rows x (rows + antennas): nine blocks of the paper's size, or about three milliseconds
_MOST_AT_ONCE = 16


class Ahead(NamedTuple):
    """What has been done for one block."""

    attempt: Attempt | None = None
    seconds: float = 0.0  # its share of the time


Place = Callable[[Model, Options], Ahead]  # `Backlog.take`, for one of its blocks


class Backlog:
    """Each answer is the one that the block would get alone: what was done under another cell state is done again."""

    def __init__(self, blocks: Sequence[np.ndarray | None] | np.ndarray) -> None:
        """The blocks need not have been checked. None stands for a message that has none."""
        self._blocks = blocks
        self._done: dict[int, Ahead] = {}
        self._model: Model | None = None
        self._options: Options | None = None

    def take(self, number: int, model: Model, options: Options) -> Ahead:
        """For the block of this number, which has been checked. Under a deadline, none waits for those behind it."""
        if options.deadline_ms or (number in self._done and model is self._model and options != self._options):
            return Ahead()
        if number not in self._done or model is not self._model:
            self._solve_from(number, model, options)
        return self._done.get(number, Ahead())

    def _solve_from(self, first: int, model: Model, options: Options) -> None:
        shape = model.pilot_length, model.antennas
        most = min(max(int(_WORK_AT_ONCE / (model.pilots.size * sum(shape) + 1)), 1), _MOST_AT_ONCE)
        waiting = enumerate(self._blocks[first : first + most], first)
        usable = {number: y for number, y in waiting if y is not None and y.shape == shape}
        self._done, self._model, self._options = {}, model, options
        if len(usable) > 1:
            began = time.perf_counter()
            attempts = decided.attempts(model, options, np.array(list(usable.values()), complex))
            seconds = (time.perf_counter() - began) / len(usable)
            self._done = {number: Ahead(found, seconds) for number, found in zip(usable, attempts, strict=True)}
