"""How much the store may hold. Every process keeps all cells in memory, so this bounds each of them too."""

from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from juicerx.cells.schema import cells
from juicerx.errors import TooLarge


def _ue_bytes(pilot_length: Any, antennas: Any) -> Any:
    """Resident, for numbers or for columns."""
    return 16 * antennas * antennas + 24 * pilot_length + 1024


@dataclass(frozen=True)
class Capacity:
    cells: int = 10_000
    state_bytes: int = 4 << 30

    def check_alone(self, ues: int, pilot_length: int, antennas: int, others_bytes: int = 0) -> None:
        if (total := others_bytes + ues * _ue_bytes(pilot_length, antennas)) > self.state_bytes:
            got = f"{ues} UEs with {antennas} antennas, which would bring the state to {total} bytes"
            raise TooLarge(
                "antennas" if not others_bytes else "cell",
                f"got {got}; expected at most {self.state_bytes} (JUICERX_MAX_STATE_BYTES)",
            )

    def check(self, connection: sa.Connection, name: str, ues: int, pilot_length: int, antennas: int) -> None:
        """For cell `name` at this size, beside all the others."""
        size = sa.cast(cells.c.ue_count, sa.BigInteger) * _ue_bytes(cells.c.pilot_length, cells.c.antennas)
        others, held = connection.execute(
            sa.select(sa.func.count(), sa.func.sum(size)).where(cells.c.name != name)
        ).one()
        if others >= self.cells:
            raise TooLarge(
                "cell", f"got one more than {others} cells; expected at most {self.cells} (JUICERX_MAX_CELLS)"
            )
        self.check_alone(ues, pilot_length, antennas, int(held or 0))
