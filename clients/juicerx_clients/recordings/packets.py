"""The data that follow a recording's pilots: their format, and where their rows are kept."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from juicerx.seam.inputs import Waveform
from juicerx_clients.recordings.layout import Sizes, Stack, stack_of
from juicerx_clients.recordings.variables import Variable, vector
from juicerx_clients.simulator.scenario import PACKET

DATA_GRID = ("data_frequencies", "data_times")
FORMAT = (*PACKET, *DATA_GRID)


def with_format(
    waveform: Waveform,
    pilot_length: int,
    flagged: dict[str, Any],
    find: Callable[[str], Variable | None],
    number: Callable[[str], Any],
) -> Waveform:
    """A flag goes before a variable. Variables count only beside `data_length`, and a grid only beside the pilot's."""
    found = dict(flagged)
    if (length := number("data_length")) is not None:
        length = Waveform.checked(Waveform(data_length=length), pilot_length).data_length or 0
        for name in (name for name in FORMAT if name not in flagged):
            if name == "modulation":
                found[name] = variable.text() if (variable := find(name)) else None
            elif name not in DATA_GRID:
                found[name] = number(name)
            elif getattr(waveform, name.removeprefix("data_")) and (variable := find(name)):
                found[name] = vector(variable, length, f"one number for each of the {length} data symbols")
    elif not flagged and find("payload_bits"):
        found["payload_bits"] = number("payload_bits")  # so that the check names what is missing
    return Waveform.checked(replace(waveform, **found), pilot_length) if found else waveform


def joined(y: Stack, data: Variable, length: int, layout: str | None, note: Callable[[str], None]) -> Stack:
    """Each block of `y`, followed by its rows of `data`."""
    count, antennas = y.count, y.columns
    expected = f"{count} x {length} x {antennas} or {length} x {antennas} x {count}, from the blocks and data_length"
    rows = stack_of(data, Sizes(count, length, antennas), expected, layout, note)

    def read(start: int, stop: int) -> np.ndarray:
        return np.concatenate([y.read(start, stop), rows.read(start, stop)], axis=1)

    return replace(y, rows=y.rows + length, read=read, data_rows=length)
