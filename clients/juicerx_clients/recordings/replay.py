"""Run a recording's blocks through a receiver, here or on a service.

A damaged block goes in as zeros, so that it keeps its place in the cell's count and teaches the cell nothing.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from juicerx import InvalidInput
from juicerx.seam.inputs import checks
from juicerx_clients.client import RemoteCell, Reply
from juicerx_clients.recordings.layout import Stack

if TYPE_CHECKING:
    from juicerx import Receiver

DAMAGED = "damaged"  # the kind of such a block's warning

# A batch stays well within a service's limits on a request, and the progress bar keeps moving.
_BYTES_AT_ONCE = 1 << 20
_BLOCKS_AT_ONCE = 200

_Answerer = Callable[[np.ndarray, np.ndarray | None, int], Iterable[Reply]]  # from blocks, their data, the first index


def in_process(
    cell: "Receiver | dict[str, Any]", blocks: Stack, numbered: bool = True, **overrides: Any
) -> Iterator[Reply]:
    """`cell` is a receiver or its arguments. Unless `numbered`, the blocks follow on from its own count."""
    from juicerx import Receiver

    receiver = Receiver(**cell) if isinstance(cell, dict) else cell
    described = receiver.describe()

    def answer(batch: np.ndarray, data: np.ndarray | None, first: int) -> Iterator[Reply]:
        for index, y in enumerate(batch, first):
            rows = None if data is None else data[index - first]
            began = time.perf_counter()
            found = vars(receiver.receive(y, data=rows, index=index if numbered else None, **overrides))
            solve_ms = 1e3 * (time.perf_counter() - began)
            window = index // described["window"]
            version = 1 + window * described["learn"]
            yield Reply(**found, index=index, window_index=window, state_version=version, solve_ms=solve_ms)

    return _replies(blocks, answer)


def on_service(cell: RemoteCell, blocks: Stack, numbered: bool, **overrides: Any) -> Iterator[Reply]:
    """Unless `numbered` as in the recording, the blocks follow on from the cell's own count.

    A cell with a deadline gets one block at a time, because those of a batch would use it up waiting for each other.
    """
    has_deadline = cell.describe().get("deadline_ms") is not None

    def answer(batch: np.ndarray, data: np.ndarray | None, first: int) -> Iterable[Reply]:
        index = first if numbered else None
        if has_deadline:
            return cell.stream(batch, data=data, index=index, in_flight=1, **overrides)
        return cell.receive_batch(batch, data=data, index=index, **overrides)

    return _replies(blocks, answer)


def renumbered(replies: Iterable[Reply], blocks: Stack) -> Iterator[Reply]:
    """With the indices that their blocks have in the recording."""
    return (replace(reply, index=index) for reply, index in zip(replies, blocks.numbers, strict=True))


def first_whole(blocks: Stack, most: int, note: Callable[[str], None]) -> np.ndarray:
    """The first `most` that are not damaged, or as many as there are, without their data."""
    whole: list[np.ndarray] = []
    faults = []
    for y in (y for start, stop in _batches(blocks) for y in blocks.split(_read(blocks, start, stop))[0]):
        if fault := _fault(y):
            faults.append(fault)
        else:
            whole.append(y)
        if len(whole) == most:
            break
    if not whole:
        raise InvalidInput(f"block {blocks.numbers[-1]}", f"got {faults[-1]}, and no block that is whole")
    if faults:
        note(f"{len(faults)} damaged block(s) are left out.")
    return np.array(whole)


def _read(blocks: Stack, start: int, stop: int) -> np.ndarray:
    with np.errstate(invalid="ignore", over="ignore"):
        return np.array(blocks.read(start, stop), complex, order="C")


def _replies(blocks: Stack, answer: _Answerer) -> Iterator[Reply]:
    damaged = 0
    for start, stop in _batches(blocks):
        batch = _read(blocks, start, stop)
        faults = [_fault(y) for y in batch]
        batch[[fault is not None for fault in faults]] = 0
        damaged += sum(fault is not None for fault in faults)
        if damaged == blocks.count:
            raise InvalidInput(f"block {blocks.numbers[stop - 1]}", f"got {faults[-1]}, and no block that is whole")
        for reply, fault in zip(answer(*blocks.split(batch), blocks.numbers[start]), faults, strict=True):
            yield replace(reply, warnings=[f"{DAMAGED}: it has {fault}, so it is not solved"]) if fault else reply


def _batches(blocks: Stack) -> Iterator[tuple[int, int]]:
    """The start and stop of each. The indices within one are consecutive."""
    block_bytes = np.dtype(complex).itemsize * blocks.rows * blocks.columns
    step = min(max(_BYTES_AT_ONCE // block_bytes, 1), _BLOCKS_AT_ONCE)
    jumps = [] if blocks.indices is None else (np.flatnonzero(np.diff(blocks.indices) > 1) + 1).tolist()
    for first, end in zip([0, *jumps], [*jumps, blocks.count], strict=True):
        for start in range(first, end, step):
            yield start, min(start + step, end)


def _fault(y: np.ndarray) -> str | None:
    bad_rows = np.flatnonzero(~(np.abs(y.view(float)) <= checks.LARGEST).all(axis=1))
    if not bad_rows.size:
        return None
    what = f"samples that are lost, NaN or beyond {checks.LARGEST:g}"
    return f"{what} in {bad_rows.size} of {len(y)} rows, from row {bad_rows[0]}"
