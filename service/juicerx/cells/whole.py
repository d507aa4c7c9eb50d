"""Read or write all of a cell in the store."""

import json
import uuid
from dataclasses import asdict

import numpy as np
import sqlalchemy as sa

from juicerx.cells import backgrounds, rows
from juicerx.cells.footprint import Size
from juicerx.cells.schema import cells, ues, windows
from juicerx.cells.state import CellState, Stamp
from juicerx.phy.learning.residuals import pack_samples, unpack_samples


def size_of(state: CellState) -> Size:
    gain_only = sum(ue.source == "gain" for ue in state.ues.values())
    return Size.of(state.frame, len(state.ues), gain_only, state.antennas)


def insert(connection: sa.Connection, name: str, version: int, state: CellState) -> None:
    cell_id = uuid.uuid4().hex
    size = size_of(state)
    # Without the empty fields, a replica of an earlier version can read any cell that uses no later one.
    stated = {field: value for field, value in asdict(state.waveform).items() if value is not None}
    connection.execute(
        cells.insert().values(
            id=cell_id,
            name=name,
            version=version,
            options=rows.pack_options(state.options),
            waveform=json.dumps(stated),
            pilot_length=size.pilot_length,
            antennas=size.antennas,
            ue_count=size.ues,
            gain_count=size.gain_only,
        )
    )
    seen = np.array(list(state.window.seen), rows.FINGERPRINT).tobytes()
    counts = vars(state.window) | {"seen": seen, "published": state.window.serial, "ended_at": 0}
    connection.execute(windows.insert().values(cell_id=cell_id, **counts))
    members = [
        rows.ue_values(cell_id, number, ue, version, state.stamps[number])
        | {
            "memory": rows.pack_reals(state.memory.moments.get(number)),
            "timing_memory": rows.pack_reals(state.memory.measurements.get(number)),
        }
        for number, ue in state.ues.items()
    ]
    if members:
        connection.execute(ues.insert(), members)
    cell = rows.find_cell(connection, name)
    backgrounds.write(connection, cell, version, state.background, pack_samples(state.history), state.noise_stamp)


def read(connection: sa.Connection, name: str) -> CellState:
    """Channel snapshots that have not been summed into the UEs' memories are left out."""
    cell = rows.find_cell(connection, name)
    members = connection.execute(sa.select(ues).where(ues.c.cell_id == cell.id, ues.c.source != rows.LEFT)).all()
    waveform = rows.waveform_of(cell)
    history = backgrounds.read_history(connection, cell)
    window = rows.window_of(cell, [])
    window.seen = dict.fromkeys(np.frombuffer(cell.seen, rows.FINGERPRINT).tolist())
    return CellState(
        antennas=cell.antennas,
        pilot_length=cell.pilot_length,
        waveform=waveform,
        options=rows.options_of(cell),
        ues={member.ue: rows.ue_of(member, cell.antennas) for member in members},
        stamps={member.ue: Stamp(member.updated_at, member.updated_serial) for member in members},
        background=backgrounds.read(connection, cell).background,
        noise_stamp=backgrounds.stamp_of(connection, cell),
        memory=rows.memory_of(members),
        history=unpack_samples(history, waveform.pilot_rows(cell.pilot_length), cell.antennas),
        window=window,
    )
