"""Between the store's rows and the receiver's records."""

import json
import time
from typing import Any

import numpy as np
import sqlalchemy as sa

from juicerx.cells.schema import cells, ues, windows
from juicerx.errors import NotFound
from juicerx.phy.model import Ue
from juicerx.phy.options import Options

LEFT = "left"
UE_COLUMNS = [column for column in ues.c if column.name != "memory"]


def pack(array: np.ndarray | None) -> bytes | None:
    return None if array is None else np.asarray(array, "<c16").tobytes()


def options_of(cell: sa.Row) -> Options:
    return Options(**json.loads(cell.options))


def ue_of(row: sa.Row, antennas: int) -> Ue:
    covariance = None if row.covariance is None else np.frombuffer(row.covariance, "<c16").reshape(antennas, antennas)
    return Ue(np.frombuffer(row.pilot, "<c16"), row.power, covariance, row.source, row.samples)


def covariance_values(ue: Ue, version: int, serial: int) -> dict[str, Any]:
    """The columns that change when a covariance does."""
    values = {"covariance": pack(ue.covariance), "source": ue.source, "samples": ue.samples}
    return values | {"version": version, "updated_at": time.time(), "updated_serial": serial}


def find_cell(connection: sa.Connection, name: str, lock: bool = False) -> sa.Row:
    """The cell's row, with its window's. A writer takes the lock before it reads anything else."""
    if lock:
        connection.execute(sa.select(cells.c.id).where(cells.c.name == name).with_for_update())
    if (
        cell := connection.execute(sa.select(cells, windows).join(windows).where(cells.c.name == name)).first()
    ) is None:
        raise NotFound("cell", f"got {name!r}; expected the name of a cell that exists")
    return cell


def find_ue(connection: sa.Connection, cell: sa.Row, ue: int) -> sa.Row:
    query = sa.select(ues).where(ues.c.cell_id == cell.id, ues.c.ue == ue, ues.c.source != LEFT)
    if (row := connection.execute(query).first()) is None:
        raise NotFound("ue", f"got {ue}; expected the id of a UE in cell {cell.name!r}")
    return row


def raise_version(connection: sa.Connection, cell: sa.Row, **values: Any) -> int:
    connection.execute(cells.update().where(cells.c.id == cell.id).values(version=cell.version + 1, **values))
    return cell.version + 1
