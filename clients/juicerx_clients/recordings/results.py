"""Write replies as JSON, CSV, .npz or .mat."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from juicerx.seam import codec
from juicerx.seam.inputs import replacing
from juicerx_clients.client import Reply
from juicerx_clients.tables import write_csv

SUFFIXES = (".json", ".npz", ".mat", ".csv")
_PER_BLOCK = (
    "index",
    "window_index",
    "state_version",
    "noise_variance",
    "misfit",
    "iterations",
    "converged",
    "solve_ms",
)
_PER_DETECTION = (
    "active",
    "confidence",
    "error_variance",
    "channels",
    "delays",
    "frequency_offsets",
    "responses",
    "delivered",
    "payloads",
    "llrs",
)
_OFFSET_COLUMNS = {"delay": "delays", "frequency_offset": "frequency_offsets"}  # of a CSV file, from a reply's members


def write_replies(path: Path, replies: Iterable[Reply]) -> None:
    suffix = path.suffix.lower()
    with replacing(path) as draft:
        if suffix == ".csv":
            write_csv(draft, (row for reply in replies for row in _rows(reply)))
            return
        with draft.open("wb") as file:
            if suffix == ".json":
                _write_json(file, replies)
            elif suffix == ".npz":
                np.savez(file, **_tables(list(replies)))
            else:
                _write_mat(file, _tables(list(replies)))


def _write_json(file: IO[bytes], replies: Iterable[Reply]) -> None:
    for number, reply in enumerate(replies):
        members = {name: value for name, value in vars(reply).items() if value is not None}
        file.write((b",\n" if number else b"[\n") + codec.dumps(members, codec.JSON))
    file.write(b"\n]\n")


def _write_mat(file: IO[bytes], tables: dict[str, Any]) -> None:
    from scipy.io import savemat

    tables = tables | {f"{name}_from_1": tables[name] + 1 for name in ("block", "active")}
    # MATLAB's arithmetic rounds and saturates on integer classes, so its users expect doubles.
    as_matlab = {"i": float, "u": float, "U": object}
    converted = {name: table.astype(as_matlab.get(table.dtype.kind, table.dtype)) for name, table in tables.items()}
    savemat(file, converted, oned_as="column")


def _tables(replies: list[Reply]) -> dict[str, Any]:
    """Some columns have a row per block. The others have a row per detection, and `block` says whose."""
    tables = {name: np.array([getattr(reply, name) for reply in replies]) for name in _PER_BLOCK}
    tables["warnings"] = np.array([" | ".join(reply.warnings) for reply in replies])
    if replies[0].scores is not None:
        tables["scores"] = np.array([reply.scores for reply in replies])
    tables["block"] = np.repeat(np.arange(len(replies)), [len(reply.active) for reply in replies])
    present = [name for name in _PER_DETECTION if getattr(replies[0], name) is not None]
    return tables | {name: np.concatenate([getattr(reply, name) for reply in replies]) for name in present}


def _rows(reply: Reply) -> Iterator[dict[str, Any]]:
    """A row per detection. A block with nobody active has one row, with an empty `ue`."""
    shared = {"noise_variance": reply.noise_variance, "misfit": reply.misfit, "warnings": " | ".join(reply.warnings)}
    parts = [f"h{antenna}_{part}" for antenna in range(reply.channels.shape[1]) for part in ("re", "im")]
    offsets = {column: found for column, name in _OFFSET_COLUMNS.items() if (found := getattr(reply, name)) is not None}
    numbers = np.column_stack(
        [reply.confidence, reply.error_variance, *offsets.values(), np.ascontiguousarray(reply.channels).view(float)]
    )
    names = ["confidence", "error_variance", *offsets, *parts]
    packets = _packet_columns(reply)
    if not len(reply.active):
        yield {"index": reply.index, "ue": None} | dict.fromkeys(packets) | shared | dict.fromkeys(names)
    for row, (ue, values) in enumerate(zip(reply.active.tolist(), numbers.tolist(), strict=True)):
        packet = {name: column[row] for name, column in packets.items()}
        yield {"index": reply.index, "ue": ue} | packet | shared | dict(zip(names, values, strict=True))


def _packet_columns(reply: Reply) -> dict[str, list[Any]]:
    """Without its 0x, a spreadsheet would read a payload such as 0012 or 12e4 as a number."""
    if reply.delivered is None or reply.payloads is None:
        return {}
    pairs = zip(reply.delivered, reply.payloads, strict=True)
    return {
        "delivered": reply.delivered.astype(int).tolist(),
        "payload": [f"0x{np.packbits(bits).tobytes().hex()}" if delivered else None for delivered, bits in pairs],
    }
