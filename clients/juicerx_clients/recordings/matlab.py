"""The variables of a MAT-file, with the fields of its structs.

A cell array of equal matrices is read as their stack, and so is one field of a struct array.
"""

import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from juicerx import InvalidInput
from juicerx_clients.recordings.arrays import Opened, Openers, in_memory, reading
from juicerx_clients.recordings.hdf5 import load_h5py

_BYTE_ORDER_AT = 126  # the last two bytes of a MAT-file's header
_HDF5_AT = 512  # where the HDF5 part of a v7.3 file starts
_NUMERIC_CLASSES = (
    "",
    "double",
    "single",
    "logical",
    *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)),
)


def list_variables(path: Path, file: IO[bytes], stack: ExitStack) -> Openers:
    head = file.read(_HDF5_AT + 8)
    if head.startswith((b"# Created by Octave", b"Octave-1", b"\x89HDF", b"\x1f\x8b")):
        raise InvalidInput(str(path), "got one of Octave's own formats; expected a MAT-file, as `save -v7` writes")
    if head[_HDF5_AT:].startswith(b"\x89HDF") or head.startswith(b"MATLAB 7.3"):
        return _v73_variables(path, stack)
    _check_length(file, path.stat().st_size)
    return _v5_variables(path, file)


def _check_length(file: IO[bytes], size: int) -> None:
    """SciPy lists the variables before a cut and says nothing of those after it."""
    file.seek(_BYTE_ORDER_AT)
    if (order := {b"IM": "little", b"MI": "big"}.get(file.read(2))) is None:
        return
    while (position := file.tell()) < size:
        if file.seek(position + 8 + int.from_bytes(file.read(8)[4:], order)) > size:  # type: ignore[arg-type]
            raise EOFError("it ends in the middle of a variable")


def _v5_variables(path: Path, file: IO[bytes]) -> Openers:
    import scipy.io

    def load(name: str) -> Any:  # without mat_dtype, which drops imaginary parts
        with warnings.catch_warnings(action="ignore", category=scipy.io.matlab.MatReadWarning):
            return scipy.io.loadmat(file, variable_names=[name])[name]

    def variable(name: str) -> Opened:
        return _v5_array(f"{name} in {path}", load(name))

    openers: Openers = {}
    for name, kind in _v5_classes(file).items():
        openers[name] = partial(variable, name)
        if kind == "struct":
            with suppress(InvalidInput), reading(path):  # it may be unrelated; if not, opening it reports the cause
                if fields := _v5_fields(path, name, load(name)):
                    del openers[name]
                    openers |= fields
    return openers


def _v5_classes(file: IO[bytes]) -> dict[str, str]:
    """By name. Objects such as a string, a datetime or a table are left out."""
    import scipy.io

    try:
        listed = scipy.io.whosmat(file)
    except TypeError:  # SciPy finds neither a name nor a shape in an object
        pieces = scipy.io.matlab.varmats_from_mat(file)
        listed = [entry for name, piece in pieces if name != "None" for entry in scipy.io.whosmat(piece)]
    return {name: kind for name, _, kind in listed if name != "__function_workspace__"}


def _v5_fields(path: Path, name: str, value: Any) -> Openers:
    """Those of a struct, at any depth. Objects are subclasses of ndarray, and have none."""
    if type(value) is not np.ndarray or not value.dtype.names:
        return {}
    openers: Openers = {}
    for field in value.dtype.names:
        inner = f"{name}.{field}"
        content = value[field].item() if value.size == 1 else value[field]
        openers |= _v5_fields(path, inner, content) or {inner: partial(_v5_array, f"{inner} in {path}", content)}
    return openers


def _v5_array(label: str, value: Any) -> Opened:
    array = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
    if array.dtype != object:
        return in_memory(array)
    return _stacked(label, array.shape, [partial(_v5_array, label, cell) for cell in array.flat])


def _v73_variables(path: Path, stack: ExitStack) -> Openers:
    h5py = load_h5py(str(path), "a v7.3 MAT-file", "`save -v7`")

    def members(prefix: str, group: Any) -> Openers:
        openers: Openers = {}
        for name, node in group.items():
            if name.startswith("#"):  # MATLAB's own store for cells and objects
                continue
            if isinstance(node, h5py.Group) and _v73_class(node) == "struct":
                openers |= members(f"{prefix}{name}.", node)
            else:
                openers[prefix + name] = partial(_v73_array, f"{prefix}{name} in {path}", node)
        return openers

    return members("", stack.enter_context(h5py.File(path)))


def _v73_class(node: Any) -> str:
    return np.bytes_(node.attrs.get("MATLAB_class", b"")).decode()


def _v73_array(label: str, node: Any) -> Opened:
    import h5py

    kind = _v73_class(node)
    is_full = isinstance(node, h5py.Dataset) and not node.attrs.get("MATLAB_empty")
    if is_full and h5py.check_ref_dtype(node.dtype):
        cells = [partial(_v73_array, label, node.file[reference]) for reference in node[()].flat]
        return _stacked(label, node.shape[::-1], cells)
    if is_full and kind == "char":  # UTF-16 code units
        return in_memory(np.array([node[()].astype("<u2").tobytes().decode("utf-16-le", "replace")]))
    if not is_full or kind not in _NUMERIC_CLASSES:
        raise InvalidInput(label, f"got an empty, sparse or non-numeric {kind} array; expected a full numeric one")
    # HDF5 lists the axes in reverse. All of them go back, or M x M x N covariances would come out conjugated.
    return Opened(node.shape[::-1], lambda axis, part: node[(slice(None),) * (node.ndim - 1 - axis) + (part,)].T)


def _stacked(label: str, shape: tuple[int, ...], openers: Sequence[Callable[[], Opened]]) -> Opened:
    """The cells of an array of this `shape`, along a last axis. A row and a column count as the same vector."""
    if not openers or len(openers) != max(shape):
        raise InvalidInput(label, f"got a cell or struct array of shape {shape}; expected one row or one column")
    cells = [opener() for opener in openers]
    if len(cells) == 1:
        return cells[0]
    shapes = [tuple(size for size in cell.shape if size != 1) for cell in cells]
    for number, found in enumerate(shapes):
        if found != shapes[0]:
            got = f"shape {cells[number].shape} in cell {number + 1}"
            raise InvalidInput(label, f"got {got}; expected {cells[0].shape}, as in the first")

    def read(axis: int, part: slice) -> np.ndarray:
        across_cells = axis == len(shapes[0])
        chosen = cells[part] if across_cells else cells
        whole = np.stack([cell.read(0, slice(None)).reshape(shapes[0]) for cell in chosen], axis=-1)
        return whole if across_cells else in_memory(whole).read(axis, part)

    return Opened((*shapes[0], len(cells)), read, from_cells=True)
