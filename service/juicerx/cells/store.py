"""What an operator can do to cells and UEs. Each call is one transaction: all of it lands, or none."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import sqlalchemy as sa
from numpy.typing import ArrayLike

from juicerx.cells import backgrounds, rows, views, whole
from juicerx.cells.capacity import Capacity
from juicerx.cells.database import EVERY_CELL, Database
from juicerx.cells.footprint import Size
from juicerx.cells.schema import cells, ues
from juicerx.cells.state import CellState, Stamp
from juicerx.phy.learning.training import trained
from juicerx.phy.model.noise import Noise, checked_covariance
from juicerx.phy.model.ues import Ue
from juicerx.phy.setup import CellSetup, UeInput, with_covariance


class Store:
    def __init__(self, database: Database, capacity: Capacity) -> None:
        self.database = database
        self.capacity = capacity

    def check_room(self, name: str, size: Size) -> None:
        """Refuse a cell that is too large even alone, before anything of that size is built."""
        with self.database.reading() as connection:
            self.capacity.check_growth(connection, name, size)

    def put_cell(self, name: str, setup: CellSetup) -> bool:
        return self.put_state(name, CellState.new(setup))

    def put_state(self, name: str, state: CellState) -> bool:
        """Create or replace; true if it is new."""
        with self.database.writing(EVERY_CELL, name) as connection:
            self.capacity.check(connection, name, whole.size_of(state))
            before = connection.scalar(cells.delete().where(cells.c.name == name).returning(cells.c.version))
            whole.insert(connection, name, (before or 0) + 1, state)
        return before is None

    def state_of(self, name: str) -> CellState:
        with self.database.reading() as connection:
            return whole.read(connection, name)

    def change_options(self, name: str, changes: Mapping[str, Any]) -> None:
        with self.database.writing(name) as connection:
            cell = rows.find_cell(connection, name)
            options = rows.options_of(cell).updated(changes, rows.ids_of(connection, cell))
            options.check_for(rows.geometry_of(cell))
            version = rows.raise_version(connection, cell, options=rows.pack_options(options))
            if "noise_variance" in changes:
                _restate_noise(connection, cell, version, Noise.stated(cell.antennas, options.noise_variance))

    def put_noise(self, name: str, covariance: ArrayLike) -> None:
        with self.database.writing(name) as connection:
            cell = rows.find_cell(connection, name)
            noise = Noise(checked_covariance("covariance", covariance, cell.antennas), "given")
            options = replace(rows.options_of(cell), noise_variance=None)
            version = rows.raise_version(connection, cell, options=rows.pack_options(options))
            _restate_noise(connection, cell, version, noise)

    def delete_cell(self, name: str) -> None:
        with self.database.writing(name) as connection:
            connection.execute(cells.delete().where(cells.c.id == rows.find_cell(connection, name).id))

    def put_ue(self, name: str, number: int, given: UeInput) -> bool:
        """Join or replace; true if it is new."""
        with self.database.writing(name) as connection:
            cell = rows.find_cell(connection, name)
            return self._write_ue(connection, cell, number, given.checked(cell.pilot_length, cell.antennas))

    def put_covariance(self, name: str, number: int, covariance: ArrayLike, samples: int | None) -> None:
        with self.database.writing(name) as connection:
            cell = rows.find_cell(connection, name)
            row = rows.find_ue(connection, cell, number)
            ue = with_covariance(rows.ue_of(row, cell.antennas), cell.antennas, covariance, samples)
            self._write_ue(connection, cell, number, ue, timing_memory=row.timing_memory)

    def add_samples(self, name: str, number: int, samples: ArrayLike, noise_variance: float) -> None:
        with self.database.writing(name) as connection:
            cell = rows.find_cell(connection, name)
            row = rows.find_ue(connection, cell, number)
            ue = rows.ue_of(row, cell.antennas)
            ue, memory = trained(ue, rows.memory_of([row]).moments.get(number), cell.antennas, samples, noise_variance)
            self._write_ue(
                connection, cell, number, ue, memory=rows.pack_reals(memory), timing_memory=row.timing_memory
            )

    def delete_ue(self, name: str, number: int) -> None:
        with self.database.writing(name) as connection:
            cell = rows.find_cell(connection, name)
            gain_count = cell.gain_count - (rows.find_ue(connection, cell, number).source == "gain")
            options = rows.pack_options(rows.options_of(cell).without_ue(number))
            version = rows.raise_version(
                connection, cell, ue_count=cell.ue_count - 1, gain_count=gain_count, options=options
            )
            emptied = dict.fromkeys(["pilot", "covariance", "memory", "gain", "timing", "timing_memory"]) | {
                "source": rows.LEFT,
                "version": version,
                "written_version": version,
            }
            connection.execute(ues.update().where(ues.c.cell_id == cell.id, ues.c.ue == number).values(emptied))

    def describe_cell(self, name: str) -> dict[str, Any]:
        with self.database.reading() as connection:
            cell = rows.find_cell(connection, name)
            ids = rows.ids_of(connection, cell)
            warning = backgrounds.warning_of(connection, cell)
        shape = views.Shape(cell.pilot_length, cell.antennas, rows.waveform_of(cell))
        found = views.cell(shape, rows.options_of(cell), rows.window_of(cell, []), ids, cell.version)
        return {"name": name, **found, "standing_warning": warning}

    def list_cells(self) -> list[dict[str, Any]]:
        columns = cells.c.name, cells.c.version.label("state_version"), cells.c.pilot_length, cells.c.antennas
        with self.database.reading() as connection:
            found = connection.execute(sa.select(*columns).order_by(cells.c.name)).mappings()
            return [{str(key): value for key, value in row.items()} for row in found]

    def oldest_covariances(self) -> dict[str, float]:
        """Each cell's greatest covariance age, in seconds."""
        known = ues.c.source.not_in([rows.LEFT, "white", "gain"])
        query = sa.select(cells.c.name, sa.func.min(ues.c.updated_at)).join(ues).where(known).group_by(cells.c.name)
        with self.database.reading() as connection:
            return {name: max(time.time() - moment, 0.0) for name, moment in connection.execute(query)}

    def describe_ue(self, name: str, number: int) -> dict[str, Any]:
        with self.database.reading() as connection:
            cell = rows.find_cell(connection, name)
            row = rows.find_ue(connection, cell, number)
        return views.ue(number, rows.ue_of(row, cell.antennas), rows.stamp_of(row).ages(cell.serial), cell.version)

    def describe_noise(self, name: str) -> dict[str, Any]:
        with self.database.reading() as connection:
            cell = rows.find_cell(connection, name)
            ages = backgrounds.stamp_of(connection, cell).ages(cell.serial)
            return views.noise(backgrounds.read(connection, cell).background.noise, ages, cell.version)

    def _write_ue(self, connection: sa.Connection, cell: sa.Row, number: int, ue: Ue, **memories: bytes | None) -> bool:
        """True if the UE is new. Of what learning remembers, it keeps only the columns in `memories`."""
        removal = ues.delete().where(ues.c.cell_id == cell.id, ues.c.ue == number)
        before = connection.scalar(removal.returning(ues.c.source))
        created = before in (None, rows.LEFT)
        gain_count = cell.gain_count + (ue.source == "gain") - (before == "gain")
        size = Size.of(rows.frame_of(cell), cell.ue_count + created, gain_count, cell.antennas)
        if created or gain_count < cell.gain_count:
            self.capacity.check(connection, cell.name, size)
        if created and size.geometry:
            size.geometry.check_size(size.ues)
        version = rows.raise_version(connection, cell, ue_count=size.ues, gain_count=size.gain_only)
        values = rows.ue_values(cell.id, number, ue, version, Stamp(time.time(), cell.serial))
        connection.execute(ues.insert().values(**values, **memories))
        return created


def _restate_noise(connection: sa.Connection, cell: sa.Row, version: int, noise: Noise) -> None:
    backgrounds.write(connection, cell, version, backgrounds.read(connection, cell).background.restated(noise))
