"""Between the store's rows and the receiver's records."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sa

from juicerx.cells.schema import cells, ues, windows
from juicerx.cells.state import Stamp
from juicerx.cells.window import Window
from juicerx.errors import NotFound
from juicerx.phy.learning import timing
from juicerx.phy.learning.memory import Memory
from juicerx.phy.learning.snapshots import Observation, joined
from juicerx.phy.model.frame import Frame
from juicerx.phy.model.geometry import Geometry
from juicerx.phy.model.ues import Timing, Ue
from juicerx.phy.model.waveform import Waveform
from juicerx.phy.options import Options

LEFT = "left"  # the source in the row of a UE that has gone, which stays so that other processes see it go
COMPLEX_BYTES = 16
FINGERPRINT = np.dtype("<u8")
UE_COLUMNS = [column for column in ues.c if column.name not in ("memory", "timing_memory")]


class VersionedObservation(NamedTuple):
    """One block's channel snapshots."""

    version: int  # of the cell state that the block was solved against
    observation: Observation


def pack(array: np.ndarray | None) -> bytes | None:
    return None if array is None else np.asarray(array, "<c16").tobytes()


def unpack(data: bytes | None, columns: int) -> np.ndarray | None:
    return None if data is None else np.frombuffer(data, "<c16").reshape(-1, columns)


def stamp_of(row: sa.Row) -> Stamp:
    return Stamp(row.updated_at, row.updated_serial)


def pack_options(options: Options) -> str:
    """An unset deadline is left out, so that a replica of an earlier version can still read the cell."""
    stored = options.of_the_cell()
    if options.deadline_ms is None:
        del stored["deadline_ms"]
    return json.dumps(stored)


def options_of(cell: sa.Row) -> Options:
    return Options.restored(json.loads(cell.options))


def waveform_of(cell: sa.Row) -> Waveform:
    return Waveform(**json.loads(cell.waveform))


def frame_of(cell: sa.Row) -> Frame:
    return Frame(waveform_of(cell), cell.pilot_length)


def geometry_of(cell: sa.Row) -> Geometry | None:
    return Geometry.of(waveform_of(cell), cell.pilot_length)


def ue_of(row: sa.Row, antennas: int) -> Ue:
    covariance = None if row.covariance is None else np.frombuffer(row.covariance, "<c16").reshape(antennas, antennas)
    return Ue(
        pilot=np.frombuffer(row.pilot, "<c16"),
        power=row.power,
        covariance=covariance,
        source=row.source,
        samples=row.samples,
        gain=row.gain,
        timing=row.timing and Timing(**json.loads(row.timing)),
    )


def ue_values(cell_id: str, number: int, ue: Ue, version: int, stamp: Stamp) -> dict[str, Any]:
    """All columns but those of its memory."""
    own = {
        "cell_id": cell_id,
        "ue": number,
        "pilot": pack(ue.pilot),
        "power": ue.power,
        "timing": pack_timing(ue.timing),
        "written_version": version,
    }
    return own | covariance_values(ue, version, stamp)


def covariance_values(ue: Ue, version: int, stamp: Stamp) -> dict[str, Any]:
    """The columns that change when a covariance does."""
    return {
        "covariance": pack(ue.covariance),
        "source": ue.source,
        "samples": ue.samples,
        "gain": ue.gain,
        "version": version,
        "updated_at": stamp.moment,
        "updated_serial": stamp.serial,
    }


def pack_timing(found: Timing | None) -> str | None:
    return None if found is None else json.dumps(asdict(found))


def pack_reals(array: np.ndarray | None) -> bytes | None:
    return None if array is None else array.astype("<f8").tobytes()


def memory_of(members: Sequence[sa.Row]) -> Memory:
    found = Memory({}, {})
    for member in members:
        if member.memory is not None:
            found.moments[member.ue] = np.frombuffer(member.memory, "<f8")
        if member.timing_memory is not None:
            found.measurements[member.ue] = np.frombuffer(member.timing_memory, "<f8").reshape(-1, timing.COLUMNS)
    return found


def observation_type(cell: sa.Row) -> np.dtype:
    """One stored channel snapshot of one UE. In a synchronised cell its timing takes no room."""
    columns = 0 if waveform_of(cell).is_synchronised else timing.COLUMNS
    scalars = [("ue", "<i8"), ("version", "<i8"), ("noise", "<f8"), ("weight", "<f8")]
    return np.dtype([*scalars, ("snapshot", "<c16", (cell.antennas,)), ("timing", "<f8", (columns,))])


def pack_observations(observed: Sequence[VersionedObservation], cell: sa.Row) -> bytes:
    ids, snapshots, noise, weights, timings = joined([block.observation for block in observed])
    versions = [block.version for block in observed]
    ues_per_block = [len(block.observation.ues) for block in observed]
    records = np.empty(len(ids), observation_type(cell))
    records["ue"] = ids
    records["version"] = np.repeat(versions, ues_per_block)
    records["noise"] = noise
    records["weight"] = weights
    records["snapshot"] = snapshots
    records["timing"] = timings
    return records.tobytes()


def window_of(cell: sa.Row, fingerprints: Sequence[int]) -> Window:
    """Of the blocks that it has seen, it holds only those among `fingerprints`."""
    asked = np.array(fingerprints, FINGERPRINT)
    is_seen = np.isin(asked, np.frombuffer(cell.seen, FINGERPRINT), kind="sort")
    return Window(
        serial=cell.serial,
        open_index=cell.open_index,
        blocks=cell.blocks,
        late_run=cell.late_run,
        next_index=cell.next_index,
        seen=dict.fromkeys(asked[is_seen].tolist()),
    )


def find_cell(connection: sa.Connection, name: str) -> sa.Row:
    """The cell's row, with its window's."""
    query = sa.select(cells, windows).join(windows).where(cells.c.name == name)
    if (cell := connection.execute(query).first()) is None:
        raise NotFound("cell", f"got {name!r}; expected the name of a cell that exists")
    return cell


def find_ue(connection: sa.Connection, cell: sa.Row, ue: int) -> sa.Row:
    query = sa.select(ues).where(ues.c.cell_id == cell.id, ues.c.ue == ue, ues.c.source != LEFT)
    if (row := connection.execute(query).first()) is None:
        raise NotFound("ue", f"got {ue}; expected the id of a UE in cell {cell.name!r}")
    return row


def ids_of(connection: sa.Connection, cell: sa.Row) -> list[int]:
    query = sa.select(ues.c.ue).where(ues.c.cell_id == cell.id, ues.c.source != LEFT).order_by(ues.c.ue)
    return list(connection.scalars(query))


def raise_version(connection: sa.Connection, cell: sa.Row, **values: Any) -> int:
    connection.execute(cells.update().where(cells.c.id == cell.id).values(version=cell.version + 1, **values))
    return cell.version + 1
