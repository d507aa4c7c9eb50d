"""Read the replies and the truth that a user gives to be scored."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from juicerx import InvalidInput
from juicerx.seam import codec
from juicerx.seam.inputs import checks

LARGEST_ID = 2**53  # ids may arrive as MATLAB's doubles, which are exact up to here


def member_of(reply: Any, name: str) -> Any:
    value = reply.get(name) if isinstance(reply, Mapping) else getattr(reply, name, None)
    if value is None:
        hint = f", from a block sent with {name}=True" if name in ("responses", "llrs") else ""
        raise InvalidInput("reply", f"got a {type(reply).__name__} without `{name}`; expected a reply with it{hint}")
    return value


def checked_ids(name: str, value: Any) -> np.ndarray:
    ids = checks.numbers(name, list(value) if isinstance(value, set | frozenset) else _not_a_mask(name, value))
    if ids.size and ids.size != max(ids.shape):
        raise InvalidInput(name, f"got shape {ids.shape}; expected the ids of one block's UEs")
    ids = ids.ravel()
    if ids.dtype.kind == "c" or not np.all((ids >= 0) & (ids <= LARGEST_ID) & (ids == np.round(ids))):
        raise InvalidInput(name, f"got {checks.show(ids.tolist())}; expected UE ids, which are whole numbers from 0")
    distinct, counts = np.unique(ids, return_counts=True)
    if len(distinct) < len(ids):
        got = f"UE {int(distinct[counts.argmax()])} more than once"
        raise InvalidInput(name, f"got {got}; expected distinct ids, as np.flatnonzero gives for a mask")
    return ids.astype(np.int64)


def _not_a_mask(name: str, value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype == bool:
        raise InvalidInput(name, "got booleans; expected UE ids, as np.flatnonzero gives for a mask")
    return value


def checked_rows(name: str, value: Any, ues: int) -> np.ndarray:
    """A row for each of `ues`. A lone UE's may come as a vector, and nobody's as any empty array."""
    rows = checks.numbers(name, codec.read_array(name, value) if isinstance(value, Mapping) else value)
    if not ues and not rows.size:
        return np.zeros((0, *rows.shape[1:]))
    if rows.ndim == 1:
        rows = rows[None] if ues == 1 else rows[:, None]
    if len(rows) != ues or rows.ndim > 3:
        raise InvalidInput(name, f"got shape {np.shape(rows)}; expected a row for each of the {ues} active UEs")
    if not np.isfinite(rows).all():
        raise InvalidInput(name, "got NaN or infinity; expected finite numbers")
    return rows.astype(complex)


def checked_bits(name: str, value: Any, ues: int) -> np.ndarray:
    """A row of zeros and ones, or of booleans, for each of `ues`."""
    with suppress(ValueError):  # `checked_rows` names what is wrong
        value = np.asarray(value, np.uint8) if np.asarray(value).dtype == bool else value
    rows = checked_rows(name, value, ues)
    if rows.ndim > 2 or not np.isin(rows, (0, 1)).all():
        raise InvalidInput(name, f"got {checks.show(value)}; expected a row of zeros and ones for each active UE")
    return rows.real.astype(np.uint8)
