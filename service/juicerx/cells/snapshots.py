"""The immutable state that blocks are solved against, and how a process keeps its copies current."""

import threading
from dataclasses import dataclass

import sqlalchemy as sa

from juicerx.cells import rows
from juicerx.cells.database import Database
from juicerx.cells.schema import cells, ues
from juicerx.errors import NotFound, Unavailable
from juicerx.phy.model import Model
from juicerx.phy.options import Options


@dataclass(frozen=True)
class Snapshot:
    name: str
    cell_id: str
    version: int
    options: Options
    model: Model
    next_index: int  # when it was taken


class Snapshots:
    """`current` is read without a lock. A refresh builds the next snapshot aside, and swaps it in when it is whole."""

    def __init__(self, database: Database) -> None:
        self.current: dict[str, Snapshot] = {}
        self._database = database
        self._locks = [threading.Lock() for _ in range(64)]

    def refresh(self, name: str) -> Snapshot:
        """Catch up with the store, reading only the UEs that have changed."""
        with self._locks[hash(name) % len(self._locks)]:
            with self._database.reading() as connection:
                try:
                    cell = rows.find_cell(connection, name)
                except NotFound:
                    self.current.pop(name, None)
                    raise
                old = self.current.get(name)
                if old is None or old.cell_id != cell.id or old.version > cell.version:
                    old = Snapshot(name, cell.id, 0, Options(), Model.empty(cell.pilot_length, cell.antennas), 0)
                query = sa.select(*rows.UE_COLUMNS).where(ues.c.cell_id == cell.id, ues.c.version > old.version)
                changed = connection.execute(query).all()
            try:
                present = {row.ue: rows.ue_of(row, cell.antennas) for row in changed if row.source != rows.LEFT}
                model = old.model.changed(present, [row.ue for row in changed]) if changed else old.model
                snapshot = Snapshot(name, cell.id, cell.version, rows.options_of(cell), model, cell.next_index)
            except (ValueError, TypeError) as error:
                raise Unavailable(
                    None, f"cell {name!r} is corrupt in the store ({error}); replace or delete it"
                ) from error
            self.current[name] = snapshot
            return snapshot

    def stale(self) -> list[str]:
        """The cells that have been created, changed or removed since their last refresh."""
        held = {name: (snapshot.cell_id, snapshot.version) for name, snapshot in self.current.copy().items()}
        with self._database.reading() as connection:
            found = connection.execute(sa.select(cells.c.name, cells.c.id, cells.c.version))
            stored = {name: (cell_id, version) for name, cell_id, version in found}
        return [name for name in held.keys() | stored.keys() if held.get(name) != stored.get(name)]
