"""A cell's background in the store: its noise, and what traffic has shown of its channels as a whole."""

import time
from typing import NamedTuple

import sqlalchemy as sa

from juicerx.cells import rows
from juicerx.cells.schema import backgrounds, ues
from juicerx.cells.state import Stamp
from juicerx.phy.learning.noise import Background
from juicerx.phy.model.noise import Noise

_WITHOUT_HISTORY = [column for column in backgrounds.c if column.name != "history"]


class StoredBackground(NamedTuple):
    background: Background
    version: int  # of the cell, when this last changed


def read(connection: sa.Connection, cell: sa.Row) -> StoredBackground:
    row = _row(connection, cell)
    if row is None:
        stated = Noise.stated(cell.antennas, rows.options_of(cell).noise_variance)
        return StoredBackground(Background(stated), version=0)
    noise = Noise(
        covariance=rows.unpack(row.covariance, cell.antennas),
        source=row.source,
        offset=rows.unpack(row.noise_offset, cell.antennas),
        samples=row.samples,
    )
    background = Background(
        noise=noise,
        mean_covariance=rows.unpack(row.mean_covariance, cell.antennas),
        faint_gain=row.faint_gain,
        blocks=row.blocks,
        transmissions=row.transmissions,
        heavy_tails=row.heavy_tails,
        warning=row.warning,
    )
    return StoredBackground(background, row.version)


def read_history(connection: sa.Connection, cell: sa.Row) -> bytes:
    """The sampled blocks that the noise rests on, still packed."""
    return connection.scalar(sa.select(backgrounds.c.history).where(backgrounds.c.cell_id == cell.id)) or b""


def version_of(connection: sa.Connection, cell: sa.Row) -> int:
    return connection.scalar(sa.select(backgrounds.c.version).where(backgrounds.c.cell_id == cell.id)) or 0


def warning_of(connection: sa.Connection, cell: sa.Row) -> str | None:
    return connection.scalar(sa.select(backgrounds.c.warning).where(backgrounds.c.cell_id == cell.id))


def write(
    connection: sa.Connection,
    cell: sa.Row,
    version: int,
    background: Background,
    history: bytes | None = None,
    stamp: Stamp | None = None,
) -> None:
    stamp = stamp or Stamp(time.time(), cell.serial)
    noise = background.noise
    connection.execute(backgrounds.delete().where(backgrounds.c.cell_id == cell.id))
    connection.execute(
        backgrounds.insert().values(
            cell_id=cell.id,
            version=version,
            updated_at=stamp.moment,
            updated_serial=stamp.serial,
            source=noise.source,
            samples=noise.samples,
            faint_gain=background.faint_gain,
            blocks=background.blocks,
            transmissions=background.transmissions,
            heavy_tails=background.heavy_tails,
            warning=background.warning,
            covariance=rows.pack(noise.covariance),
            noise_offset=rows.pack(noise.offset),
            mean_covariance=rows.pack(background.mean_covariance),
            history=history,
        )
    )


def stamp_of(connection: sa.Connection, cell: sa.Row) -> Stamp:
    row = _row(connection, cell)
    if row is None:  # the noise that the options state is at least as old as the cell's oldest UE
        oldest = sa.select(sa.func.min(ues.c.updated_at).label("updated_at"), sa.literal(0).label("updated_serial"))
        row = connection.execute(oldest.where(ues.c.cell_id == cell.id)).one()
    return Stamp(row.updated_at or time.time(), row.updated_serial)


def _row(connection: sa.Connection, cell: sa.Row) -> sa.Row | None:
    return connection.execute(sa.select(*_WITHOUT_HISTORY).where(backgrounds.c.cell_id == cell.id)).first()
