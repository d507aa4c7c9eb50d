"""How much the store may hold. Every process keeps all cells in memory, so this bounds each of them too."""

import json
from dataclasses import dataclass
from functools import cache

import sqlalchemy as sa

from juicerx.cells.footprint import Size
from juicerx.cells.schema import cells
from juicerx.errors import TooLarge
from juicerx.phy.model.frame import Frame
from juicerx.phy.model.waveform import Waveform


@dataclass(frozen=True)
class Capacity:
    cells: int = 10_000
    state_bytes: int = 4 << 30

    def check(self, connection: sa.Connection, name: str, size: Size) -> None:
        """For cell `name` at this size, beside all the others. A store that is over the limit may do all but grow."""
        others, others_bytes = _held(connection, cells.c.name != name)
        if others >= self.cells:
            raise TooLarge(
                "cell", f"got one more than {others} cells; expected at most {self.cells} (JUICERX_MAX_CELLS)"
            )
        self.check_growth(connection, name, size, others_bytes)

    def check_growth(self, connection: sa.Connection, name: str, size: Size, others_bytes: int = 0) -> None:
        total = others_bytes + size.resident_bytes
        if total > self.state_bytes and size.resident_bytes > _held(connection, cells.c.name == name)[1]:
            got = f"{size.ues} UEs with {size.antennas} antennas, which would bring the state to {total} bytes"
            raise TooLarge(
                "antennas" if not others_bytes else "cell",
                f"got {got}; expected at most {self.state_bytes} (JUICERX_MAX_STATE_BYTES)",
            )


def _held(connection: sa.Connection, which: sa.ColumnElement[bool]) -> tuple[int, int]:
    """How many such cells there are, and their bytes. Cells of one size are counted together."""

    @cache
    def frame_of(stored: str, pilot_length: int) -> Frame:
        return Frame(Waveform(**json.loads(stored)), pilot_length)

    columns = cells.c.ue_count, cells.c.gain_count, cells.c.pilot_length, cells.c.antennas, cells.c.waveform
    count = total = 0
    for alike, ues, gain_only, length, antennas, waveform in connection.execute(
        sa.select(sa.func.count(), *columns).where(which).group_by(*columns)
    ):
        count += alike
        total += alike * Size.of(frame_of(waveform, length), ues, gain_only, antennas).resident_bytes
    return count, total
