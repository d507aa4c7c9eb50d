"""The answer to `check`."""

from dataclasses import dataclass
from typing import Any

MOST_CHECKED = 48  # blocks. More would take longer, and show little more.


@dataclass(frozen=True)
class CheckReport:
    """Whether a cell's description fits some of its blocks, and what would.

    fits:     the description fits them as it stands
    findings: in plain words, the most important first; never empty
    changes:  the fields to replace, so that `Receiver(**fields | changes)` fits those blocks. It is empty if the
              description fits, or if nothing that was tried helps. A value of None takes a field out.
    """

    fits: bool
    findings: list[str]
    changes: dict[str, Any]
