"""NumPy users stack matrices on the first axis, and MATLAB users on the last."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from juicerx import InvalidInput
from juicerx_clients.recordings.clock import Clock
from juicerx_clients.recordings.variables import Variable, complex_if

LAYOUTS = ("first", "last")


class Sizes(NamedTuple):
    """What a stack of matrices must measure. None admits any size, and with `rows` None the matrices are square."""

    matrices: int | None
    rows: int | None
    columns: int | None


@dataclass(frozen=True)
class Stack:
    count: int
    rows: int
    columns: int
    read: Callable[[int, int], np.ndarray]  # start and stop -> (stop - start, rows, columns)
    indices: Sequence[int] | None = None  # of each block in its recording, if some are left out
    data_rows: int = 0  # how many of a block's rows, at its end, are its data
    clock: Clock | None = None  # if the blocks were searched for

    @property
    def numbers(self) -> Sequence[int]:
        """The index of each block in its recording."""
        return range(self.count) if self.indices is None else self.indices

    def split(self, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Some that were read, as their `y` and their `data`."""
        return (blocks[:, : -self.data_rows], blocks[:, -self.data_rows :]) if self.data_rows else (blocks, None)


def fits(variable: Variable, sizes: Sizes) -> bool:
    return bool(_readings(variable, sizes)[1])


def _readings(variable: Variable, sizes: Sizes) -> tuple[Variable, dict[str, tuple[int, int, int]]]:
    """By side. One matrix may have a last axis of real and imaginary parts, if nothing else explains that axis."""
    sides = ("last",) if variable.from_cells else LAYOUTS
    for axes in 4, 3:
        meant = complex_if(variable, axes)
        if readings := {side: found for side in sides if (found := _reading(meant.shape, sizes, side))}:
            break
    return meant, readings


def _order_hint(shape: tuple[int, ...], sizes: Sizes) -> str:
    """How the axes could be moved to fit."""
    if len(shape) == 2 and sizes.rows and _reading(shape[::-1], sizes._replace(matrices=1), "first"):
        return ". It fits as one matrix when transposed, without conjugating"
    for order in itertools.permutations(range(3)) if len(shape) == 3 else ():
        if _reading(tuple(shape[axis] for axis in order), sizes, "first"):
            in_matlab = " ".join(str(axis + 1) for axis in (*order[1:], order[0]))
            return f". Its axes seem to be in another order: try a.transpose{order} or permute(a, [{in_matlab}])"
    return ""


def stack_of(
    variable: Variable,
    sizes: Sizes,
    expected: str,
    layout: str | None,
    note: Callable[[str], None],
) -> Stack:
    """Read `variable` as a stack of these `sizes`. Unit axes may have been dropped from it."""
    shape, (variable, readings) = complex_if(variable, 4).shape, _readings(variable, sizes)
    if not readings:
        raise InvalidInput(variable.label, f"got shape {shape}; expected {expected}{_order_hint(shape, sizes)}")
    usual = layout or ("last" if variable.stacks_last else "first")
    side = usual if usual in readings else next(iter(readings))
    count, rows, columns = readings[side]
    if layout not in (None, side) and not variable.from_cells:
        note(f"{variable.label}: shape {variable.shape} fits only when stacked on the {side} axis, and is read so.")
    if len(readings) == 2 and layout is None and any(n > 1 and r * c > 1 for n, r, c in readings.values()):
        other = "last" if side == "first" else "first"
        note(
            f"{variable.label}: shape {variable.shape} fits both layouts. "
            f"Read as stacked on the {side} axis; --layout {other} says otherwise."
        )

    def read(start: int, stop: int) -> np.ndarray:
        if count == 1:
            return variable.whole().reshape(1, rows, columns)
        long = [axis for axis, size in enumerate(variable.shape) if size > 1]
        part = variable.read(long[0 if side == "first" else -1], slice(start, stop))
        if side == "first":
            return part.reshape(-1, rows, columns)
        return np.moveaxis(part.reshape(rows, columns, -1), 2, 0)

    return Stack(count, rows, columns, read)


def nearest_sizes(shape: tuple[int, ...], rows: int, columns: int | None) -> Sizes:
    """Those of blocks that should measure `rows` x `columns`, but may be transposed or cut to another length."""
    meant = Sizes(None, rows, columns)
    lengths = sorted(shape, key=lambda size: abs(size - rows))
    transposed = [Sizes(None, size, rows) for size in shape if columns in (None, size)]
    recut = [Sizes(None, size, columns) for size in lengths if len(shape) == 3]  # two axes may be a continuous capture
    both = [Sizes(None, columns, size) for size in lengths if len(shape) == 3 and columns]
    candidates = (meant, *transposed, *recut, *both)
    return next((sizes for sizes in candidates if any(_reading(shape, sizes, side) for side in LAYOUTS)), meant)


def _reading(shape: tuple[int, ...], sizes: Sizes, side: str) -> tuple[int, int, int] | None:
    """Tried in order: the shape as it stands; one matrix; and matrices with one column or one row."""
    long = [size for size in shape if size > 1]
    whole = [shape if side == "first" else (shape[2], *shape[:2])] if len(shape) == 3 else []
    guesses = whole + [(n, r, c) for n in (1, *long) for r in (*long, 1) for c in (*long, 1)]
    for count, rows, columns in guesses:
        order = (count, rows, columns) if side == "first" else (rows, columns, count)
        suits = all(size in (None, got) for size, got in zip(sizes, (count, rows, columns), strict=True))
        if suits and (sizes.rows or rows == columns) and [size for size in order if size > 1] == long:
            return count, rows, columns
    return None
