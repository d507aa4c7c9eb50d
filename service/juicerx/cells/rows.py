"""Between the store's rows and the receiver's records."""

import json
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import sqlalchemy as sa

from juicerx.cells.schema import cells, ues, windows
from juicerx.cells.window import Window
from juicerx.errors import NotFound
from juicerx.phy.covariance import Moments
from juicerx.phy.learning import Memory, Observation, joined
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


def pack_memory(memory: Memory) -> bytes:
    """Little-endian float64: `unused`, then for the history and the recent snapshots four sums and a matrix.

    A Hermitian matrix is stored as its real part plus its imaginary part. Absent moments are zeros.
    """
    antennas = len((memory.history or memory.recent).outer)  # type: ignore[union-attr]
    parts = np.zeros((2, 4 + antennas**2))
    for part, moments in zip(parts, (memory.history, memory.recent), strict=True):
        if moments:
            outer, *sums = vars(moments).values()
            part[:4], part[4:] = sums, (outer.real + outer.imag).ravel()
    return np.append(memory.unused, parts).astype("<f8").tobytes()


def memory_of(row: sa.Row, antennas: int) -> Memory:
    def moments(part: np.ndarray) -> Moments | None:
        both = part[4:].reshape(antennas, antennas)
        return Moments((both + both.T) / 2 + 0.5j * (both - both.T), *part[:4].tolist()) if part[3] else None

    if row.memory is None:
        return Memory()
    values = np.frombuffer(row.memory, "<f8")
    history, recent = map(moments, values[1:].reshape(2, -1))
    return Memory(history, recent, float(values[0]))


def observation_type(antennas: int) -> np.dtype:
    """One stored snapshot of one UE."""
    return np.dtype(
        [("ue", "<i8"), ("version", "<i8"), ("noise", "<f8"), ("weight", "<f8"), ("snapshot", "<c16", (antennas,))]
    )


def pack_observations(found: Sequence[tuple[int, Observation]], antennas: int) -> bytes:
    """Each comes with the version that its block was solved against."""
    whole = joined([observation for _, observation in found])
    records = np.empty(len(whole.ues), observation_type(antennas))
    records["version"] = np.repeat(
        [version for version, _ in found], [len(observation.ues) for _, observation in found]
    )
    records["ue"], records["snapshot"], records["noise"], records["weight"] = vars(whole).values()
    return records.tobytes()


def window_of(cell: sa.Row) -> Window:
    seen = dict.fromkeys(np.frombuffer(cell.seen, "<u8").tolist())
    return Window(cell.serial, cell.open_index, cell.blocks, cell.late_run, cell.next_index, seen)


def window_values(window: Window) -> dict[str, Any]:
    return vars(window) | {"seen": np.fromiter(window.seen, "<u8").tobytes()}


def find_cell(connection: sa.Connection, name: str) -> sa.Row:
    """The cell's row, with its window's."""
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
