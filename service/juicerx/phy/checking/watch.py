"""Whether a cell fits its recent traffic. If not, it has a *standing warning*, which every reply carries.

A block that fits costs one bit here. Only when many are odd are they solved under other descriptions.
"""

import threading
from collections import Counter, deque
from typing import NamedTuple

import numpy as np

from juicerx.phy.checking.description import Description
from juicerx.phy.checking.search import best_description
from juicerx.phy.checking.trials import Trials, work_of
from juicerx.phy.diagnosis.fit import RUN_CHECK, STANDING, Impression
from juicerx.phy.reception import kind_of

_RECENT = 16  # blocks in which someone sent
_MANY = 6  # odd ones among those, which call for a review. It comes before the noise is first learned, after eight.
_FEW = 1  # odd ones, at which a standing warning ends
# A review that finds nothing makes the next one wait longer, so a cell with interferers seldom pays for one.
_FIRST_WAIT = 64  # blocks
_WAIT_GROWTH = 8
_LONGEST_WAIT = 32_768
_STANDING_WAIT = 256  # blocks between the reviews of a standing warning, while they stay odd
_MOST_WORK = 1e10  # multiplications for a review: about two seconds
_LASTING = "oversampled", "poor fit"  # a block's own warnings that stand if most odd blocks have them


class OddBlock(NamedTuple):
    y: np.ndarray
    warnings: list[str]


class Watch:
    """One thread may note blocks while another reviews them."""

    def __init__(self) -> None:
        self._recent: deque[bool] = deque(maxlen=_RECENT)  # whether each was odd
        self._odd: deque[OddBlock] = deque(maxlen=_MANY)
        self._blocks_to_wait = 0
        self._next_wait = _FIRST_WAIT
        self._lock = threading.Lock()

    def note(self, y: np.ndarray, impression: Impression | None, standing: str | None) -> bool:
        """Returns whether a review is due. A block without an impression shows nothing either way."""
        if impression is None:
            return False
        with self._lock:
            self._recent.append(impression.odd)
            self._blocks_to_wait -= 1
            if impression.odd:
                self._odd.append(OddBlock(y.copy(), impression.warnings))
        return (impression.odd or standing is not None) and self.is_due(standing)

    def is_due(self, standing: str | None) -> bool:
        with self._lock:
            odd = sum(self._recent)
            recovered = standing is not None and len(self._recent) == _RECENT and odd <= _FEW
            return recovered or (odd >= _MANY and self._blocks_to_wait <= 0)

    def review(self, stated: Description) -> str | None:
        """The standing warning from now on."""
        with self._lock:
            blocks = list(self._odd) if sum(self._recent) >= _MANY else []
            self._recent.clear()
        found = _verdict(stated, blocks) if blocks else None
        with self._lock:
            if found:
                self._blocks_to_wait, self._next_wait = _STANDING_WAIT, _FIRST_WAIT
            else:
                self._blocks_to_wait = self._next_wait if blocks else 0
                self._next_wait = min(self._next_wait * (_WAIT_GROWTH if blocks else 1), _LONGEST_WAIT)
        return found


def _verdict(stated: Description, blocks: list[OddBlock]) -> str | None:
    if len(stated.base.ids) and work_of(stated) * len(blocks) < _MOST_WORK:
        found = best_description(stated, Trials(stated, [block.y for block in blocks], _MOST_WORK), thorough=False)
        if found.mistakes:
            kind = min((mistake.kind for mistake in found.mistakes), key=list(STANDING).index)
            return f"{kind}: recent blocks show that {'; '.join(one.text for one in found.mistakes)}{RUN_CHECK}"
    warnings = [warning for block in blocks for warning in block.warnings if kind_of(warning) in _LASTING]
    for kind, count in Counter(map(kind_of, warnings)).most_common(1):
        if 2 * count > len(blocks):
            latest = next(warning for warning in reversed(warnings) if kind_of(warning) == kind)
            return latest if kind != "poor fit" else f"poor fit: the cell does not explain its recent blocks{RUN_CHECK}"
    return None
