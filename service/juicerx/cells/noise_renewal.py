"""Renews a cell's stored noise, and its standing warning, from the blocks that a process has sampled."""

from collections.abc import Sequence
from dataclasses import replace

import sqlalchemy as sa

from juicerx.cells import backgrounds, rows
from juicerx.cells.database import Database
from juicerx.cells.snapshots import Snapshot
from juicerx.phy.learning import noise as noise_learning
from juicerx.phy.learning.noise import Reason
from juicerx.phy.learning.residuals import NoiseSample, pack_samples, unpack_samples


def renew(database: Database, snapshot: Snapshot, pending: Sequence[NoiseSample], reason: Reason) -> bool:
    """Merge a process's samples with the stored ones, and store the new fit. False if that was not done.

    The fit is made outside any lock. If the background is no longer that of the cell state `snapshot`, the result is
    dropped, and the samples are reviewed against the new one.
    """
    model = snapshot.model
    with database.reading() as connection:
        cell = rows.find_cell(connection, snapshot.name)
        if not _has_background_of(connection, cell, snapshot):
            return False
        packed_history = backgrounds.read_history(connection, cell)

    history = unpack_samples(packed_history, model.pilot_length, model.antennas)
    renewal = noise_learning.renew(snapshot.background, model, history, pending, reason)
    if renewal is None:
        return False

    with database.writing(snapshot.name) as connection:
        cell = rows.find_cell(connection, snapshot.name)
        if not _has_background_of(connection, cell, snapshot) or not rows.options_of(cell).learn:
            return False
        version = rows.raise_version(connection, cell)
        backgrounds.write(connection, cell, version, renewal.background, pack_samples(renewal.history))
    return True


def set_warning(database: Database, snapshot: Snapshot, warning: str | None) -> None:
    """Store the cell's standing warning, unless the cell has been replaced. The rest of its background stays."""
    with database.writing(snapshot.name) as connection:
        cell = rows.find_cell(connection, snapshot.name)
        if cell.id == snapshot.cell_id:
            background = replace(backgrounds.read(connection, cell).background, warning=warning)
            history, stamp = backgrounds.read_history(connection, cell), backgrounds.stamp_of(connection, cell)
            backgrounds.write(connection, cell, rows.raise_version(connection, cell), background, history, stamp)


def _has_background_of(connection: sa.Connection, cell: sa.Row, snapshot: Snapshot) -> bool:
    return cell.id == snapshot.cell_id and backgrounds.version_of(connection, cell) == snapshot.background_version
