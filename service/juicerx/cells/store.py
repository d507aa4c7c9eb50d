"""What an operator can do to cells and UEs. Each call is one transaction: all of it lands, or none."""

import json
import time
import uuid
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import sqlalchemy as sa
from numpy.typing import ArrayLike

from juicerx.cells import rows
from juicerx.cells.capacity import Capacity
from juicerx.cells.database import EVERY_CELL, Database
from juicerx.cells.schema import cells, ues, windows
from juicerx.phy.model import Ue
from juicerx.phy.options import Options
from juicerx.phy.ues import one_ue, trained, with_covariance


class Store:
    def __init__(self, database: Database, capacity: Capacity) -> None:
        self.database, self.capacity = database, capacity

    def put_cell(self, name: str, antennas: int, members: Mapping[int, Ue], options: Options) -> bool:
        """Create or replace; true if it is new."""
        cell_id = uuid.uuid4().hex
        with self.database.writing(EVERY_CELL, name) as connection:
            self.capacity.check(connection, name, len(members), len(members[0].pilot), antennas)
            before = connection.scalar(cells.delete().where(cells.c.name == name).returning(cells.c.version))
            version = (before or 0) + 1
            sizes = {"pilot_length": len(members[0].pilot), "antennas": antennas, "ue_count": len(members)}
            connection.execute(
                cells.insert().values(id=cell_id, name=name, version=version, options=_dump(options), **sizes)
            )
            counters = dict.fromkeys(["serial", "published", "ended_at", "blocks", "late_run", "next_index"], 0)
            connection.execute(windows.insert().values(cell_id=cell_id, seen=b"", **counters))
            connection.execute(
                ues.insert(), [_ue_values(cell_id, number, ue, version, 0) for number, ue in members.items()]
            )
        return before is None

    def change_options(self, name: str, changes: Mapping[str, Any]) -> None:
        with self.database.writing(name) as connection:
            cell = rows.find_cell(connection, name)
            rows.raise_version(connection, cell, options=_dump(replace(rows.options_of(cell), **changes)))

    def delete_cell(self, name: str) -> None:
        with self.database.writing(name) as connection:
            connection.execute(cells.delete().where(cells.c.id == rows.find_cell(connection, name).id))

    def put_ue(
        self, name: str, number: int, pilot: ArrayLike, power: float, covariance: ArrayLike | None, samples: int | None
    ) -> bool:
        """Join or replace; true if it is new."""
        with self.database.writing(name) as connection:
            cell = rows.find_cell(connection, name)
            ue = with_covariance(one_ue(cell.pilot_length, pilot, power), cell.antennas, covariance, samples)
            if created := _write_ue(connection, cell, number, ue):
                self.capacity.check(connection, name, cell.ue_count + 1, cell.pilot_length, cell.antennas)
                connection.execute(cells.update().where(cells.c.id == cell.id).values(ue_count=cell.ue_count + 1))
            return created

    def put_covariance(self, name: str, number: int, covariance: ArrayLike, samples: int | None) -> None:
        with self.database.writing(name) as connection:
            cell = rows.find_cell(connection, name)
            ue = rows.ue_of(rows.find_ue(connection, cell, number), cell.antennas)
            _write_ue(connection, cell, number, with_covariance(ue, cell.antennas, covariance, samples))

    def add_samples(self, name: str, number: int, samples: ArrayLike, noise_variance: float) -> None:
        with self.database.writing(name) as connection:
            cell = rows.find_cell(connection, name)
            row, antennas = rows.find_ue(connection, cell, number), cell.antennas
            ue, memory = trained(
                rows.ue_of(row, antennas), rows.memories_of([row], antennas), antennas, samples, noise_variance
            )
            _write_ue(connection, cell, number, ue, rows.pack_memory(memory, 0))

    def delete_ue(self, name: str, number: int) -> None:
        with self.database.writing(name) as connection:
            cell = rows.find_cell(connection, name)
            rows.find_ue(connection, cell, number)
            version = rows.raise_version(connection, cell, ue_count=cell.ue_count - 1)
            emptied = dict.fromkeys(["pilot", "covariance", "memory"]) | {
                "source": rows.LEFT,
                "version": version,
                "written_version": version,
            }
            connection.execute(ues.update().where(ues.c.cell_id == cell.id, ues.c.ue == number).values(emptied))

    def describe_cell(self, name: str) -> dict[str, Any]:
        with self.database.reading() as connection:
            cell = rows.find_cell(connection, name)
            present = sa.select(ues.c.ue).where(ues.c.cell_id == cell.id, ues.c.source != rows.LEFT).order_by(ues.c.ue)
            ids = list(connection.scalars(present))
        sizes = {"pilot_length": cell.pilot_length, "antennas": cell.antennas, "ues": ids}
        progress = {
            "window_index": (cell.open_index or 0) // rows.options_of(cell).window,
            "window_blocks": cell.blocks,
        }
        return {"name": name, "state_version": cell.version} | progress | sizes | asdict(rows.options_of(cell))

    def list_cells(self) -> list[dict[str, Any]]:
        columns = cells.c.name, cells.c.version.label("state_version"), cells.c.pilot_length, cells.c.antennas
        with self.database.reading() as connection:
            found = connection.execute(sa.select(*columns).order_by(cells.c.name)).mappings()
            return [{str(key): value for key, value in row.items()} for row in found]

    def oldest_covariances(self) -> dict[str, float]:
        """Each cell's greatest covariance age, in seconds."""
        known = ues.c.source.not_in([rows.LEFT, "white"])
        query = sa.select(cells.c.name, sa.func.min(ues.c.updated_at)).join(ues).where(known).group_by(cells.c.name)
        with self.database.reading() as connection:
            return {name: max(time.time() - moment, 0.0) for name, moment in connection.execute(query)}

    def describe_ue(self, name: str, number: int) -> dict[str, Any]:
        with self.database.reading() as connection:
            cell = rows.find_cell(connection, name)
            row = rows.find_ue(connection, cell, number)
        ages = {"age_seconds": max(time.time() - row.updated_at, 0.0), "age_windows": cell.serial - row.updated_serial}
        return {"ue": number, "state_version": cell.version} | vars(rows.ue_of(row, cell.antennas)) | ages


def _dump(options: Options) -> str:
    return json.dumps(asdict(options))


def _ue_values(cell_id: str, number: int, ue: Ue, version: int, serial: int) -> dict[str, Any]:
    own = {
        "cell_id": cell_id,
        "ue": number,
        "pilot": rows.pack(ue.pilot),
        "power": ue.power,
        "written_version": version,
    }
    return own | rows.covariance_values(ue, version, serial)


def _write_ue(connection: sa.Connection, cell: sa.Row, number: int, ue: Ue, memory: bytes | None = None) -> bool:
    version = rows.raise_version(connection, cell)
    before = connection.scalar(ues.delete().where(ues.c.cell_id == cell.id, ues.c.ue == number).returning(ues.c.source))
    connection.execute(ues.insert().values(_ue_values(cell.id, number, ue, version, cell.serial) | {"memory": memory}))
    return before in (None, rows.LEFT)
