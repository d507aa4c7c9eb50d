"""The `.npz` file around a saved cell: a JSON header and plain arrays. Clients use this too, so it needs no numba."""

import io
import json
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from juicerx.cells import npz
from juicerx.errors import InvalidInput, TooLarge

MEDIA_TYPE = "application/octet-stream"
FORMATS = 1, 2  # every later version must open all earlier ones; see docs/saved-cells.md
_HEADER = "juicerx_cell"
_COMPRESSIONS = zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED  # NumPy's two; zipfile expands the others without bound


def packed(format_number: int, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> bytes:
    file = io.BytesIO()
    members: dict[str, Any] = arrays | {_HEADER: np.array(json.dumps({"format": format_number} | header))}
    np.savez(file, **members)
    return file.getvalue()


class Arrays:
    """Those of a file that has matched all its checksums. None takes memory until its shape has been approved."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        self._layouts = {name: self._verified(member) for name, member in self._members.items()}

    def __contains__(self, name: str) -> bool:
        return name in self._members

    def read(self, name: str, dtype: type, *shape: int) -> np.ndarray:
        found = self._layouts[name]
        if found.shape == (0,) and 0 in shape:  # as a stack of no arrays is saved
            return np.zeros(shape, dtype)
        if found.shape != shape or not np.can_cast(found.dtype, dtype, "same_kind"):
            raise ValueError(f"{name} is {found.dtype} of shape {found.shape}, not {dtype.__name__} of shape {shape}")
        with self._archive.open(self._members[name]) as file:
            return np.lib.format.read_array(file, allow_pickle=False).astype(dtype, copy=False)

    def read_list(self, name: str, dtype: type, longest: int) -> np.ndarray:
        """An array with one axis, of any length up to `longest`."""
        return self.read(name, dtype, min((*self._layouts[name].shape, 0)[0], longest))

    def _verified(self, member: zipfile.ZipInfo) -> npz.Layout:
        if member.compress_type not in _COMPRESSIONS:
            raise ValueError(f"{member.filename} has a compression that NumPy does not write")
        npz.verify(self._archive, member)
        with self._archive.open(member) as file:
            found = npz.layout(file)
        if found.dtype.hasobject or found.start + found.data_bytes != member.file_size:
            raise ValueError(f"{member.filename} does not hold a plain array of shape {found.shape}")
        return found


def unpacked(field: str, data: bytes, most_bytes: float = np.inf) -> tuple[dict[str, Any], Arrays]:
    with _reading(field):
        archive = npz.opened(io.BytesIO(data))
    if (size := sum(member.file_size for member in archive.infolist())) > most_bytes:
        raise TooLarge(field, f"got {size} bytes of arrays; expected at most {most_bytes} (JUICERX_MAX_BODY_BYTES)")
    with _reading(field):
        arrays = Arrays(archive)
        header = json.loads(arrays.read(_HEADER, str).item()) if _HEADER in arrays else None
    if not isinstance(header, dict):
        raise InvalidInput(field, "got an .npz file of other arrays; expected one that `save` wrote")
    if (found := header.get("format")) not in FORMATS:
        raise InvalidInput(field, f"got format {found!r:.20}, from a newer juicerx; expected up to {FORMATS[-1]}")
    return header, arrays


@contextmanager
def _reading(field: str) -> Iterator[None]:
    """zipfile and NumPy report damage with exceptions of many kinds, down to a `SyntaxError`."""
    try:
        yield
    except Exception as error:
        raise InvalidInput(field, f"got a file that cannot be read ({error!s:.200}); expected a saved cell") from None


def is_saved_cell(path: str | os.PathLike) -> bool:
    """If the file cannot be read, the reader that is tried next says why."""
    try:
        with zipfile.ZipFile(path) as archive:
            return f"{_HEADER}.npy" in archive.namelist()
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        return False
