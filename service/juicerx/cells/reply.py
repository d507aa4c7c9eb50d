"""What the service answers to one block."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from juicerx.phy.reception import Reception

DROPPED = "deadline: dropped unsolved, because its answer would have come too late"
_TABLES = "payloads", "llrs"


class Table(np.ndarray):
    """A real matrix that a transport packs if it can, since it is large, and may have columns but no rows."""


@dataclass(slots=True)
class Reply:
    """The receiver's answer, with the block's place in its cell's traffic."""

    index: int
    window_index: int
    state_version: int  # of the cell state that the block was solved against
    reception: Reception
    solve_ms: float

    def as_document(self) -> dict[str, Any]:
        """The flat object that a transport encodes. What does not apply to the cell is left out."""
        document = {
            "index": self.index,
            "window_index": self.window_index,
            "state_version": self.state_version,
            **{name: value for name, value in vars(self.reception).items() if value is not None},
            "solve_ms": self.solve_ms,
        }
        for name in _TABLES:
            if name in document:
                document[name] = document[name].view(Table)
        return document
