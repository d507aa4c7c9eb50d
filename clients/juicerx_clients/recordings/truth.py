"""Who really sent what in each block of a recording, and over which channels, where its file says so."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from juicerx import InvalidInput
from juicerx.seam.inputs import checks
from juicerx_clients.recordings.layout import Sizes, Stack, stack_of
from juicerx_clients.recordings.variables import Variable, Variables, complex_if
from juicerx_clients.simulator import Block

_ANY_ROWS: checks.Axes = {"transmissions": None, "bits": None}


class Sent(NamedTuple):
    """What the replies say of the data, and so which truth is wanted."""

    name: str  # "payloads", or "bits" without a code
    length: int  # in bits, for one UE


@dataclass(frozen=True)
class Truth:
    label: str
    active: np.ndarray  # (blocks, UEs), boolean
    channels: np.ndarray  # (transmissions, M), by block and then by UE; zero if the file has none
    first_rows: np.ndarray  # (blocks + 1,), where each block's channels begin
    data: dict[str, np.ndarray] = field(default_factory=dict)  # by a `Sent`'s name, with rows like those of `channels`
    variables: dict[str, Variable] = field(default_factory=dict)  # that it was read from, by role

    def block(self, index: int) -> Block:
        """For scoring, which needs no samples."""
        rows = slice(self.first_rows[index], self.first_rows[index + 1])
        own: dict[str, Any] = {name: table[rows] for name, table in ({"channels": self.channels} | self.data).items()}
        sent = self.active[index]
        return Block(y=np.empty((0, 0)), active=np.flatnonzero(sent), registered=len(sent), **own)


def read_truth(file: Variables, blocks: Stack, note: Callable[[str], None], sent: Sent | None = None) -> Truth | None:
    def find(name: str) -> Variable | None:
        return file.find([name]) or file.find([name], in_structs=True)

    if (variable := find("true_active")) is None:
        return None
    active = _activity(variable, blocks.numbers[-1] + 1)
    used = {"true_active": variable}
    channels = np.zeros((active.sum(), blocks.columns))
    try:
        if stated := find("true_channels"):
            channels = _by_transmission(stated, active, blocks.columns, note).astype(complex)
            used["true_channels"] = stated
    except InvalidInput as error:
        note(f"{error}. The channels are not scored.")
    data = {}
    try:
        if sent and (stated := find(f"true_{sent.name}")):
            data[sent.name] = checks.bits(stated.label, _by_transmission(stated, active, sent.length, note), _ANY_ROWS)
            used[f"true_{sent.name}"] = stated
    except InvalidInput as error:
        note(f"{error}. The data are not scored.")
    return Truth(variable.label, active, channels, np.concatenate([[0], np.cumsum(active.sum(axis=1))]), data, used)


def _activity(variable: Variable, count: int) -> np.ndarray:
    table = np.atleast_2d(variable.whole())
    readings = (table.T, table) if variable.stacks_last else (table, table.T)
    found = next((reading for reading in readings if reading.ndim == 2 and len(reading) == count), None)
    if found is None:
        expected = f"{count} x N or N x {count}, since there are {count} blocks"
        raise InvalidInput(variable.label, f"got shape {variable.shape}; expected {expected}")
    if not np.isin(found, (0, 1)).all():
        hint = ""
        if np.isrealobj(found) and np.array_equal(found, found.round(), equal_nan=True):
            hint = ". If they are ids, mark each in a table of blocks by UEs"
            hint += "" if (found == 0).any() else ". None is 0, so they may count from 1, where juicerx counts from 0"
        raise InvalidInput(
            variable.label, f"got values other than 0 and 1; expected 1 where a UE sent in a block{hint}"
        )
    return found == 1


def _by_transmission(variable: Variable, active: np.ndarray, columns: int, note: Callable[[str], None]) -> np.ndarray:
    """From a row per transmission, or from a matrix per block with a row per UE."""
    count, ues = active.shape
    rows = int(active.sum())
    if (listed := complex_if(variable, 3)).shape == (rows, columns) and variable.shape != (count, ues, columns):
        table = listed.whole()
    else:
        expected = f"{rows} x {columns}, with a row per transmission, or {count} matrices of {ues} x {columns}"
        table = stack_of(variable, Sizes(count, ues, columns), expected, None, note).read(0, count)[active]
    if not np.isfinite(table).all():
        raise InvalidInput(variable.label, "got NaN or infinity for a UE that sent; expected finite numbers")
    return table
