"""HDF5 files, and the optional library behind them and v7.3 MAT-files."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from juicerx import InvalidInput
from juicerx_clients.recordings.arrays import Opened, Openers, in_memory

SUFFIXES = (".h5", ".hdf5", ".hdf")
_PARTS = ("real", "imag"), ("re", "im"), ("r", "i")  # of a complex array that is stored as a group of two


def load_h5py(field: str, got: str, otherwise: str) -> ModuleType:
    """One that was built for another NumPy fails with a `ValueError`, which must not pass for a damaged file."""
    try:
        import h5py
    except Exception as error:
        missing = isinstance(error, ModuleNotFoundError) and error.name == "h5py"
        cause = "" if missing else f", but h5py cannot be imported ({error})"
        expected = f"juicerx's `hdf5` extra to be installed{'' if missing else ' and up to date'}, or {otherwise}"
        raise InvalidInput(field, f"got {got}{cause}; expected {expected}") from None
    return h5py


def list_variables(path: Path, stack: ExitStack) -> Openers:
    """Datasets and attributes. A group is named as a struct is, so /run/y is run.y."""
    h5py = load_h5py(str(path), "an HDF5 file", "a .npz or .mat file")

    def members(prefix: str, node: Any, above: tuple[Any, ...]) -> Openers:
        openers: Openers = {prefix + name: partial(_attribute, node, name) for name in node.attrs}
        for name, child in node.items() if isinstance(node, h5py.Group) else ():
            if child is None or child in above:  # a link that leads nowhere, or in a circle
                continue
            if isinstance(child, h5py.Dataset):
                openers[prefix + name] = partial(_dataset, child)
            elif isinstance(child, h5py.Group) and (parts := [pair for pair in _PARTS if set(pair) == set(child)]):
                openers[prefix + name] = partial(_complex, *(child[part] for part in parts[0]))
                continue
            openers |= members(f"{prefix}{name}.", child, (*above, child))
        return openers

    root = stack.enter_context(h5py.File(path))
    return members("", root, (root,))


def _attribute(node: Any, name: str) -> Opened:
    return _small(node.attrs[name])


def _small(value: Any) -> Opened:
    array = np.asarray(value)
    return in_memory(array.astype(str) if array.dtype == object else array)


def _dataset(node: Any) -> Opened:
    if not node.shape or node.dtype == object:
        return _small(node[()])
    return Opened(node.shape, lambda axis, part: node[(slice(None),) * axis + (part,)])


def _complex(real: Any, imaginary: Any) -> Opened:
    first, second = _dataset(real), _dataset(imaginary)
    if first.shape != second.shape:
        raise ValueError(f"its parts have the shapes {first.shape} and {second.shape}")
    return Opened(first.shape, lambda axis, part: first.read(axis, part) + 1j * second.read(axis, part))
