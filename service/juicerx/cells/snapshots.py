"""Snapshots of cell state, which blocks are solved against, and how a process keeps its copies current."""

import threading
from dataclasses import dataclass

import sqlalchemy as sa

from juicerx.cells import backgrounds, rows
from juicerx.cells.database import Database
from juicerx.cells.footprint import most_slots
from juicerx.cells.schema import cells, ues
from juicerx.cells.views import Shape
from juicerx.errors import NotFound, Unavailable
from juicerx.phy.learning.noise import Background
from juicerx.phy.model.cell import Model
from juicerx.phy.options import Options

_LOCKS = 64  # shared by all cells, so their number is bounded; enough that two refreshes seldom share one


@dataclass(frozen=True)
class Snapshot:
    """One immutable version of a cell's state, as distinct from a channel snapshot."""

    name: str
    cell_id: str
    version: int
    options: Options  # as blocks take them
    model: Model
    background: Background
    background_version: int  # of the cell, when the background last changed
    next_index: int  # when it was taken
    shape: Shape


class Snapshots:
    """`current` is read without a lock. A refresh builds the next cell state aside, and swaps it in whole."""

    def __init__(self, database: Database) -> None:
        self.current: dict[str, Snapshot] = {}
        self._database = database
        self._locks = [threading.Lock() for _ in range(_LOCKS)]

    def refresh(self, name: str) -> Snapshot:
        """Catch up with the store, reading only the UEs that have changed. A new noise changes them all."""
        with self._locks[hash(name) % len(self._locks)]:
            try:
                snapshot = self._next(name)
            except NotFound:
                self.current.pop(name, None)
                raise
            except (ValueError, TypeError) as error:
                detail = f"cell {name!r} is corrupt in the store ({error}); replace or delete it"
                raise Unavailable(None, detail) from error
            self.current[name] = snapshot
            return snapshot

    def _next(self, name: str) -> Snapshot:
        with self._database.reading() as connection:
            cell = rows.find_cell(connection, name)
            base = self._base(connection, cell)
            if base:
                stored = backgrounds.StoredBackground(base.background, base.background_version)
            else:
                stored = backgrounds.read(connection, cell)
            since = base.version if base else 0
            query = sa.select(*rows.UE_COLUMNS).where(ues.c.cell_id == cell.id, ues.c.version > since)
            changed = connection.execute(query).all()
        model = base.model if base else _empty_model(cell, stored.background)
        if changed:
            present = {row.ue: rows.ue_of(row, cell.antennas) for row in changed if row.source != rows.LEFT}
            model = model.changed(present, [row.ue for row in changed])
        return Snapshot(
            name=name,
            cell_id=cell.id,
            version=cell.version,
            options=rows.options_of(cell).under(stored.background.noise),
            model=model,
            background=stored.background,
            background_version=stored.version,
            next_index=cell.next_index,
            shape=Shape(cell.pilot_length, cell.antennas, rows.waveform_of(cell)),
        )

    def _base(self, connection: sa.Connection, cell: sa.Row) -> Snapshot | None:
        """The cell state in memory, if the stored one differs from it only in UEs and options."""
        held = self.current.get(cell.name)
        if held is None or held.cell_id != cell.id or held.version > cell.version:
            return None
        if len(held.model.bases) > most_slots(cell.ue_count - cell.gain_count):  # the room of UEs that have left
            return None
        return held if held.background_version == backgrounds.version_of(connection, cell) else None

    def stale(self) -> list[str]:
        """The cells that have been created, changed or removed since their last refresh."""
        held = {name: (snapshot.cell_id, snapshot.version) for name, snapshot in self.current.copy().items()}
        with self._database.reading() as connection:
            found = connection.execute(sa.select(cells.c.name, cells.c.id, cells.c.version))
            stored = {name: (cell_id, version) for name, cell_id, version in found}
        return [name for name in held.keys() | stored.keys() if held.get(name) != stored.get(name)]


def _empty_model(cell: sa.Row, background: Background) -> Model:
    return background.empty_model(rows.frame_of(cell), cell.antennas)
