"""Whatever is done to a saved cell, it is refused as bad input or it opens as a cell that works."""

import io
import json
import tracemalloc
import zipfile
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pytest

from juicerx.cells import saved
from juicerx.cells.capacity import Capacity
from juicerx.cells.database import Database
from juicerx.cells.store import Store
from juicerx.errors import InvalidInput, TooLarge

WHOLE = (Path(__file__).parent.parent / "fixtures/cell-1.npz").read_bytes()
with np.load(io.BytesIO(WHOLE)) as members:
    ARRAYS = dict(members)


def packed(**changes):
    np.savez(file := io.BytesIO(), **ARRAYS | changes)
    return file.getvalue()


def contents(data):
    with np.load(io.BytesIO(saved.dumps(saved.loads("file", data)))) as found:
        return {name: array.tobytes() for name, array in found.items()}


def test_a_flipped_bit_is_refused_unless_it_changes_nothing(thorough):
    """The flips are in the headers of the zip file and of its arrays, where a checksum is easiest to get past."""
    with zipfile.ZipFile(io.BytesIO(WHOLE)) as archive:
        starts = [member.header_offset for member in archive.infolist()]
    directory = range(WHOLE.index(b"PK\1\2", starts[-1]), len(WHOLE))
    places = [*directory, *(start + step for start in starts for step in range(200))]
    flips = np.random.default_rng(0).permutation([(place, bit) for place in places for bit in range(8)])
    header_lengths = [(WHOLE.index(b"\x93NUMPY", start) + 8, 4) for start in starts]
    expected = contents(WHOLE)
    for place, bit in [*header_lengths, *flips[: None if thorough else 200]]:
        damaged = bytearray(WHOLE)
        damaged[place] ^= 1 << int(bit)
        with suppress(InvalidInput):
            assert contents(bytes(damaged)) == expected, (place, bit)


def test_an_array_that_the_directory_has_lost_is_missed():
    """A wrong length of one entry's comment makes the next entry a part of it."""
    data = bytearray(packed(spare=np.zeros(1), noise_offset=np.ones((12, 6), complex)))
    entries = [place for place in range(len(data) - 2000, len(data)) if data.startswith(b"PK\1\2", place)]
    lost = next(n for n, place in enumerate(entries) if data.startswith(b"noise_offset", place + 46))
    data[entries[lost - 1] + 32] = [*entries, data.rindex(b"PK\5\6")][lost + 1] - entries[lost]
    with pytest.raises(InvalidInput, match="cannot be read"):
        saved.loads("file", bytes(data))


@pytest.mark.parametrize("shape", [(2_000_000, 0), (0, 2_000_000), (2_000_000,)])
def test_a_wrong_shape_is_refused_before_it_takes_memory(shape):
    for name in ARRAYS if 0 in shape else ["covariances_ids", "noise_history"]:
        data = packed(**{name: np.zeros(shape, ARRAYS[name].dtype if name != "noise_history" else np.uint16)})
        tracemalloc.start()
        try:
            with pytest.raises(InvalidInput):
                saved.loads("file", data)
            assert tracemalloc.get_traced_memory()[1] < 2_000_000, name
        finally:
            tracemalloc.stop()


@pytest.mark.parametrize(
    "changes",
    [
        {"moments_ids": ARRAYS["moments_ids"] + 1000},
        {"moments_ids": ARRAYS["moments_ids"] * 0},
        {"moments": ARRAYS["moments"].T},
        {"seen": np.array([np.nan])},
        {"noise_pending": np.frombuffer(np.array([0, 5], "<i4").tobytes() + bytes(8 * 12 * 6), np.uint8)},
        {"noise_pending": np.frombuffer(bytes(8) + b"\xff" * (8 * 12 * 6), np.uint8)},
    ],
)
def test_arrays_that_contradict_the_cell_are_refused(changes):
    with pytest.raises(InvalidInput, match=next(iter(changes))):
        saved.loads("file", packed(**changes))


def places_in(node):
    for key in node if isinstance(node, dict) else range(min(len(node), 2)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places_in(node[key])


def test_any_value_in_the_header_is_refused_or_can_be_stored(store, thorough):
    header = json.loads(ARRAYS["juicerx_cell"].item())
    values = [None, "", [], {}, True, -1, 0, 1, 0.5, 2**40, 10**400, float("nan")]
    cases = [(node, key, value) for node, key in places_in(header) for value in values]
    chosen = [cases[n] for n in np.random.default_rng(0).permutation(len(cases))[: None if thorough else 40]]
    with closing(Database(store)) as database:
        for node, key, value in [(header["noise"], "samples", []), *chosen]:
            before, node[key] = node[key], value
            data = packed(juicerx_cell=np.array(json.dumps(header)))
            node[key] = before
            try:
                state = saved.loads("file", data)
            except (InvalidInput, TooLarge):
                continue
            Store(database, Capacity()).put_state("c", state)
            assert len(state.model().ids) == len(header["ues"]), (key, value)
