"""Named arrays in NumPy, MATLAB, HDF5 and text files, read a slice at a time where the format allows."""

import io
import math
import zipfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import IO

import numpy as np

from juicerx import InvalidInput
from juicerx.seam.inputs import checks, npz
from juicerx_clients.recordings import hdf5, matlab, text
from juicerx_clients.recordings.arrays import Opened, Openers, in_memory, reading

SUFFIXES = (".npz", ".npy", ".mat", *hdf5.SUFFIXES)
ONE_ARRAY = (".npy", *text.SUFFIXES)  # the suffixes of files that give their array no name
_ROUNDING = 1e-5  # an imaginary part up to this share of the real one; float32 leaves about 1e-7


@dataclass(frozen=True)
class Variable:
    """Its shape and axes are those that its author saw, whatever the order on disk."""

    label: str
    shape: tuple[int, ...]
    stacks_last: bool  # the convention of its format
    read: Callable[[int, slice], np.ndarray]  # a slice along one axis
    text: Callable[[], str]  # in place of numbers
    from_cells: bool = False  # if so, it is certain to be stacked on the last axis

    def whole(self) -> np.ndarray:
        return self.read(0, slice(0, self.shape[0]))


class Variables:
    """One file, open until `stack` closes. If its one array has no name, it answers to any of `unnamed`."""

    def __init__(self, path: Path, stack: ExitStack, unnamed: Sequence[str] = ("y", "channels")) -> None:
        self.path = path
        suffix = checks.choice(str(path), path.suffix.lower(), (*SUFFIXES, *text.SUFFIXES))
        self.has_names = suffix not in ONE_ARRAY
        with reading(path):
            file = stack.enter_context(path.open("rb"))
            self._is_matlab = suffix == ".mat" or (suffix in hdf5.SUFFIXES and file.peek().startswith(b"MATLAB"))
            if self._is_matlab:
                self._openers = matlab.list_variables(path, file, stack)
            elif self.has_names:
                self._openers = _npz(path, file, stack) if suffix == ".npz" else hdf5.list_variables(path, stack)
            else:
                self._openers = dict.fromkeys(unnamed, _only_array(path, file))
        self.names = list(self._openers)

    def find(self, names: Sequence[str], in_structs: bool = False) -> Variable | None:
        """The first of `names` that it holds, in any letter case. With `in_structs`, as a field of any struct."""
        for given in names:
            name = given if given in self._openers else given.strip("/").replace("/", ".")  # as HDF5 writes a path
            if in_structs:
                matches = [found for found in self.names if found.lower().endswith(f".{name.lower()}")]
            elif name in self._openers:
                matches = [name]
            else:
                matches = [found for found in self.names if found.lower() == name.lower()]
            if len(matches) > 1:
                raise InvalidInput(
                    str(self.path), f"got both {' and '.join(matches)}; expected one, so name it with a flag"
                )
            if matches:
                return self._variable(matches[0])
        return None

    def _variable(self, name: str) -> Variable:
        label = f"{name} in {self.path}"
        with reading(label):
            shape, read, from_cells = self._openers[name]()
        if 0 in shape:
            raise InvalidInput(label, f"got an empty array of shape {shape}; expected numbers")

        def checked(axis: int, part: slice) -> np.ndarray:
            with reading(label):
                return _as_numbers(label, read(axis, part))

        def word() -> str:
            with reading(label):
                array = read(0, slice(0, 1)) if math.prod(shape) == 1 else np.zeros(shape[:1])
                if array.dtype.kind not in "SU":
                    raise InvalidInput(label, f"got an array of shape {shape}; expected one word of text")
                return array.astype(str).item()

        return Variable(label, shape or (1,), self._is_matlab, read=checked, text=word, from_cells=from_cells)


def long_axes(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size > 1]


def complex_if(variable: Variable, axes: int) -> Variable:
    """If it is real and has this many `axes`, a last one of two holds real and imaginary parts."""
    if len(variable.shape) != axes or variable.shape[-1] != 2 or variable.from_cells:
        return variable
    if np.iscomplexobj(variable.read(0, slice(0, 1))):
        return variable

    def read(axis: int, part: slice) -> np.ndarray:
        return np.ascontiguousarray(variable.read(axis, part), float).view(complex)[..., 0]

    return replace(variable, shape=variable.shape[:-1], read=read)


def vector(variable: Variable, size: int, expected: str) -> np.ndarray:
    """A row or a column of numbers. The diagonal of a complex matrix is real but for rounding, and is read so."""
    if long_axes(variable.shape) != long_axes((size,)):
        raise InvalidInput(variable.label, f"got shape {variable.shape}; expected {expected}")
    values = variable.whole().ravel()
    if np.any(np.abs(values.imag) > _ROUNDING * np.abs(values.real)):
        raise InvalidInput(variable.label, "got complex numbers; expected real ones")
    return values.real.astype(float)


def _as_numbers(label: str, array: np.ndarray) -> np.ndarray:
    if array.dtype.names and len(array.dtype.names) == 2 and array.dtype.names[0].lower() in ("real", "re", "r", "i"):
        array = array[array.dtype.names[0]] + 1j * array[array.dtype.names[1]].astype(float)
    if array.dtype.kind == "b":
        return array.astype(np.uint8)
    if array.dtype.kind not in "iufc":
        raise InvalidInput(label, f"got text, a struct or an object ({array.dtype}); expected a full numeric array")
    return array


def _only_array(path: Path, file: IO[bytes]) -> Callable[[], Opened]:
    if path.suffix.lower() == ".npy":
        return partial(_numpy_array, str(path), file, path.stat().st_size)
    return partial(in_memory, text.read_table(str(path), file.read()))


def _npz(path: Path, file: IO[bytes], stack: ExitStack) -> Openers:
    archive = stack.enter_context(npz.opened(file))

    @cache
    def member(info: zipfile.ZipInfo) -> Opened:
        npz.verify(archive, info)
        return _numpy_array(f"{info.filename[:-4]} in {path}", stack.enter_context(archive.open(info)), info.file_size)

    return {info.filename[:-4]: partial(member, info) for info in archive.infolist() if info.filename.endswith(".npy")}


def _numpy_array(label: str, file: IO[bytes], size: int) -> Opened:
    """Slices along the axis that is slowest on disk are read as they are needed; any other needs the whole array."""
    shape, fortran, dtype, start = npz.layout(file)
    if dtype.hasobject:
        raise InvalidInput(
            label, "got a pickled array of Python objects, which is unsafe to load; expected a numeric array"
        )
    shape = shape or (1,)
    if size - start < (needed := math.prod(shape) * dtype.itemsize):
        raise InvalidInput(
            label, f"got a truncated file with {size - start} bytes of data; expected {needed} for shape {shape}"
        )
    slowest = len(shape) - 1 if fortran else 0

    def slab(first: int, stop: int) -> np.ndarray:
        step = needed // shape[slowest]
        file.seek(start + first * step)
        sizes = (*shape[:slowest], stop - first, *shape[slowest + 1 :])
        return np.frombuffer(file.read((stop - first) * step), dtype).reshape(sizes, order="F" if fortran else "C")

    @cache
    def everything() -> Opened:
        if isinstance(file, io.BufferedReader):
            return in_memory(np.memmap(file, dtype, "r", start, shape, "F" if fortran else "C"))
        return in_memory(slab(0, shape[slowest]))

    def read(axis: int, part: slice) -> np.ndarray:
        if axis != slowest:
            return everything().read(axis, part)
        first, stop, _ = part.indices(shape[axis])
        return slab(first, stop)

    return Opened(shape, read)
