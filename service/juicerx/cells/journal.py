"""Learning in the store: append what a process has seen, and turn ended windows into covariances exactly once."""

import time
import uuid
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import sqlalchemy as sa

from juicerx.cells import rows
from juicerx.cells.database import Database
from juicerx.cells.schema import cells, observations, ues, windows
from juicerx.cells.window import Arrival
from juicerx.errors import NotFound
from juicerx.phy import learning
from juicerx.phy.model import Ue

# In a long window, stored snapshots are summed into each UE's fixed-size memory whenever they pass this size.
_FOLD_BYTES, _FOLD_ROWS = 16 << 20, 500
_UES_AT_ONCE = 8


def append(database: Database, name: str, cell_id: str, arrivals: Sequence[Arrival]) -> bool:
    """Count the arrivals. Returns whether they gave `settle` work to do."""
    with database.writing(name) as connection:
        cell = rows.find_cell(connection, name)
        if cell.id != cell_id:
            raise NotFound("cell", f"{name!r} has been replaced")
        window, length, by_serial = rows.window_of(cell), rows.options_of(cell).window, defaultdict(list)
        for arrival in arrivals:
            if (serial := window.admit(arrival, length)) is not None and arrival.observation:
                by_serial[serial].append((arrival.version, arrival.observation))
        ended = window.serial > cell.serial
        values = rows.window_values(window) | ({"ended_at": time.time()} if ended else {})
        connection.execute(windows.update().where(windows.c.cell_id == cell.id).values(values))
        for serial, found in by_serial.items():
            data = rows.pack_observations(found, cell.antennas)
            connection.execute(
                observations.insert().values(
                    id=uuid.uuid4().hex, cell_id=cell.id, serial=serial, size=len(data), data=data
                )
            )
        totals = sa.select(sa.func.count(), sa.func.sum(observations.c.size)).where(observations.c.cell_id == cell.id)
        chunks, stored = connection.execute(totals).one()
    return ended or chunks > _FOLD_ROWS or (stored or 0) > _FOLD_BYTES


def counts(database: Database) -> dict[str, tuple[int, int | None]]:
    """By cell id, the next index and one in the open window, as all processes together have counted."""
    with database.reading() as connection:
        found = connection.execute(sa.select(windows.c.cell_id, windows.c.next_index, windows.c.open_index))
        return {cell_id: (next_index, open_index) for cell_id, next_index, open_index in found}


def overdue(database: Database, seconds: float) -> list[str]:
    """Cells with a window that ended this long ago and was never published: its process may have died."""
    waiting = windows.c.published < windows.c.serial, windows.c.ended_at <= time.time() - seconds
    with database.reading() as connection:
        return list(connection.scalars(sa.select(cells.c.name).join(windows).where(*waiting)))


def settle(database: Database, name: str) -> None:
    """Sum stored snapshots into the UEs' memories and, if a window has ended, publish new covariances.

    The work is done outside any lock. Whoever commits first wins, and anyone else's result is dropped whole.
    """
    with database.reading() as connection:
        cell = rows.find_cell(connection, name)
        ended, learn = cell.published < cell.serial, rows.options_of(cell).learn
        due = observations.c.cell_id == cell.id, observations.c.serial < (cell.serial if ended else cell.serial + 1)
        chunks = connection.execute(sa.select(observations.c.id, observations.c.data).where(*due)).all()
        if not (ended or chunks):
            return
        present = sa.select(ues).where(ues.c.cell_id == cell.id, ues.c.source != rows.LEFT)
        members = connection.execute(present).all() if learn else []

    records = np.frombuffer(b"".join(chunk.data for chunk in chunks), rows.observation_type(cell.antennas))
    memories: dict[int, bytes] = {}
    learned: dict[int, Ue] = {}
    for start in range(0, len(members), _UES_AT_ONCE):
        began = time.perf_counter()
        _learn(members[start : start + _UES_AT_ONCE], records, cell.antennas, ended, memories, learned)
        time.sleep(min(2 * (time.perf_counter() - began), 0.01))  # so that blocks catch up, and never queue for long

    with database.writing(name) as connection:
        now = rows.find_cell(connection, name)
        taken = observations.c.id.in_([chunk.id for chunk in chunks])
        if (now.id, now.published) != (cell.id, cell.published) or connection.scalar(
            sa.select(sa.func.count()).where(taken)
        ) != len(chunks):
            return
        connection.execute(observations.delete().where(taken))
        if ended:
            connection.execute(windows.update().where(windows.c.cell_id == cell.id).values(published=cell.serial))
        _write(
            connection, cell, rows.raise_version(connection, now) if ended and learn else now.version, memories, learned
        )


def _learn(
    members: Sequence[sa.Row],
    records: np.ndarray,
    antennas: int,
    ended: bool,
    packed: dict[int, bytes],
    learned: dict[int, Ue],
) -> None:
    """Add these UEs' new memories to `packed`, and those with a new covariance to `learned`."""
    before, memories = (
        {row.ue: rows.ue_of(row, antennas) for row in members},
        {row.ue: rows.memory_of(row, antennas) for row in members},
    )
    own = records[np.isin(records["ue"], list(before))]
    own = own[np.any([(own["ue"] == row.ue) & (own["version"] >= row.written_version) for row in members], axis=0)]
    changed = learning.remember(
        memories, before, learning.Observation(own["ue"], own["snapshot"], own["noise"], own["weight"])
    )
    if ended:
        concluded, new = learning.conclude(memories | changed, before)
        changed |= concluded
        learned |= new
    packed |= {ue: rows.pack_memory(memory) for ue, memory in changed.items()}


def _write(
    connection: sa.Connection,
    cell: sa.Row,
    version: int,
    memories: Mapping[int, bytes],
    learned: Mapping[int, Ue],
) -> None:
    """An operator's write since `cell` was read stands."""
    untouched = ues.c.cell_id == cell.id, ues.c.ue == sa.bindparam("number"), ues.c.written_version <= cell.version
    for changes in (
        [{"number": ue, "memory": memory} for ue, memory in memories.items()],
        [{"number": ue} | rows.covariance_values(new, version, cell.serial) for ue, new in learned.items()],
    ):
        if changes:
            connection.execute(ues.update().where(*untouched), changes)
