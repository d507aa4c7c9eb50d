"""SigMF's fields that move samples, its archives, and the types of raw samples."""

import json
import shutil
from contextlib import ExitStack

import numpy as np
import pytest

from juicerx import InvalidInput
from juicerx_clients.recordings import datatypes
from juicerx_clients.recordings.reader import Recording
from juicerx_clients.recordings.roles import Hints
from reference import gaussian

SAMPLES = (np.arange(48) * (1 + 2j)).astype("<c8").reshape(24, 2)
Y = SAMPLES.reshape(6, 4, 2)


def write(path, data, captures=(), annotations=(), **overall):
    def core(fields):
        return {f"core:{key}": value for key, value in fields.items()}

    overall = {"datatype": "cf32_le", "num_channels": 2} | overall
    meta = {"global": core(overall), "captures": [*map(core, captures)], "annotations": [*map(core, annotations)]}
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".sigmf-data").write_bytes(bytes(data))
    path.with_suffix(".sigmf-meta").write_text(json.dumps(meta))
    return path.with_suffix(".sigmf-meta")


def collect(folder, names):
    streams = [{"name": name} for name in names]
    (path := folder / "all.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": streams}}))
    return path


def read(path, **hints):
    notes = []
    with ExitStack() as stack:
        blocks = Recording(path, None, Hints(**hints), stack, notes.append).blocks(4, 2)
        return blocks.read(0, blocks.count), list(blocks.numbers), " ".join(notes)


def without(rows):
    expected = SAMPLES.copy()
    expected[rows] = np.nan
    return expected.reshape(Y.shape)


@pytest.mark.parametrize(("offset", "first"), [(0, 0), (100, 100), (100, 0)])
def test_lost_samples_move_no_later_block(tmp_path, offset, first):
    lost = [6, 7, 8, 17]
    captures = [{"sample_start": first + row, "global_index": 900 + at} for row, at in [(0, 0), (6, 9), (14, 18)]]
    captures.append({"sample_start": first + 16, "frequency": 1e9})
    kept = np.delete(SAMPLES, lost, axis=0)
    y, _, notes = read(write(tmp_path / "a", kept, captures, offset=offset))
    np.testing.assert_array_equal(y, without(lost))
    assert "4 lost sample(s)" in notes
    marks = [{"sample_start": offset + row, "sample_count": 4} for row in (4, 9, 16)]
    y, _, _ = read(write(tmp_path / "a", kept, captures, marks, offset=offset))
    np.testing.assert_array_equal(y, without(lost)[[1, 3, 5]])


def test_a_long_pause_is_left_out_and_later_blocks_keep_their_indices(tmp_path):
    captures = [{"sample_start": 0}, {"sample_start": 8, "global_index": 4 * 10**12}]
    y, numbers, notes = read(write(tmp_path / "a", SAMPLES, captures))
    np.testing.assert_array_equal(y, Y)
    assert numbers == [0, 1, *range(10**12, 10**12 + 4)]
    assert "blocks 2 to 999999999999 were not recorded" in notes


def test_bursts_of_one_block_are_read_between_their_headers(tmp_path):
    captures = [{"sample_start": 4 * n, "global_index": 1001 * n, "header_bytes": n + 1} for n in range(6)]
    data = b"".join(b"h" * (n + 1) + block.tobytes() for n, block in enumerate(Y)) + b"end"
    np.testing.assert_array_equal(read(write(tmp_path / "a", data, captures, trailing_bytes=3))[0], Y)


@pytest.mark.parametrize(
    ("second", "said"), [({"datetime": "2024-01-01T00:00:02Z"}, "pause of 2 s"), ({"global_index": 0}, "steps back")]
)
def test_a_gap_that_cannot_be_counted_gets_a_note(tmp_path, second, said):
    captures = [{"sample_start": 0, "datetime": "2024-01-01T00:00:00Z"}, {"sample_start": 8} | second]
    y, _, notes = read(write(tmp_path / "a", SAMPLES, captures, sample_rate=1e6))
    np.testing.assert_array_equal(y, Y)
    assert said in notes


@pytest.mark.parametrize(
    ("marks", "expected"),
    [
        ([{"sample_start": 0, "comment": "run 1"}], range(6)),
        ([{"sample_start": 0, "label": "run 1"}], range(6)),
        ([{"sample_start": 0, "sample_count": 24}], range(6)),
        ([{"sample_start": 0, "comment": "run 1"}, {"sample_start": 7, "comment": "door opens"}], range(6)),
        ([{"sample_start": 1, "comment": "run 1"}, {"sample_start": 8, "sample_count": 4}], [2]),
        ([{"sample_start": 4}, {"sample_start": 16}], [1, 4]),
        ([{"sample_start": start, "comment": "pilot"} for start in (0, 8, 16)], [0, 2, 4]),
    ],
)
def test_a_remark_marks_no_block(tmp_path, marks, expected):
    np.testing.assert_array_equal(read(write(tmp_path / "a", SAMPLES, annotations=marks))[0], Y[list(expected)])


@pytest.mark.parametrize("by", ["offset", "global_index", "annotations"])
def test_streams_are_lined_up(tmp_path, by):
    for antenna, early in enumerate([3, 0]):
        first = 100 - early
        marks = [{"sample_start": 100 + 4 * n, "sample_count": 4} for n in range(6) if by == "annotations"]
        place = (
            {"captures": [{"sample_start": 0, "global_index": first}]} if by == "global_index" else {"offset": first}
        )
        data = np.pad(SAMPLES[:, antenna], (early, antenna))
        write(tmp_path / f"s{antenna}", data, annotations=marks, num_channels=1, **place)
    np.testing.assert_array_equal(read(collect(tmp_path, ["s0", "s1"]))[0], Y)


@pytest.mark.parametrize("kind", ["tar", "gztar", "xztar", "bztar", "zip"])
def test_every_archive_is_read_whatever_else_it_holds(tmp_path, kind):
    for antenna in range(2):
        write(tmp_path / f"in/s{antenna}/s{antenna}", SAMPLES[:, antenna].copy(), num_channels=1)
    collect(tmp_path / "in", ["s0", "s1"])
    (tmp_path / "in/._all.sigmf-collection").write_bytes(b"\0\5\x16\7")
    path = tmp_path / shutil.make_archive(tmp_path / "a.sigmf", kind, tmp_path / "in")
    np.testing.assert_array_equal(read(path)[0], Y)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InvalidInput, match="truncated"):
        read(path)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"datatype": "ru8"}, "real-valued"),
        ({"captures": [{"sample_start": 0}, {"sample_start": 30}]}, "segment from sample 30"),
        ({"offset": 9, "annotations": [{"sample_start": 4, "sample_count": 4}]}, "5 samples before core:offset"),
        ({"annotations": [{"sample_start": 4, "sample_count": 5}]}, "no annotation of 4 samples"),
    ],
)
def test_a_refusal_names_its_cause(tmp_path, fields, message):
    with pytest.raises(InvalidInput, match=message):
        read(write(tmp_path / "a", SAMPLES, **fields))


@pytest.mark.parametrize(
    ("name", "part", "zero"),
    [("cu8", "u1", 128), ("CS8", "i1", 0), ("sc16", "<i2", 0), ("cu16_be", ">u2", 2**15), ("cu32_le", "<u4", 2**31)],
)
def test_sample_types_go_by_their_usual_names(tmp_path, name, part, zero):
    data = (SAMPLES.view("f4").astype(float) - 40 + zero).astype(part)
    data.tofile(tmp_path / "a.dat")
    for y, _, _ in read(tmp_path / "a.dat", datatype=name), read(write(tmp_path / "a", data, datatype=name)):
        np.testing.assert_array_equal(y, Y - 40 - 40j)


@pytest.mark.parametrize(
    ("name", "scale"), [("cf32", 1e-3), ("cf64", 1), ("ci16", 30), ("ci16_be", 2000), ("ci8", 20), ("cu8", 20)]
)
def test_a_raw_file_of_the_wrong_type_gets_a_hint(tmp_path, name, scale):
    part = datatypes.part_type(name, name)
    values = scale * gaussian(np.random.default_rng(0), 512).view(float) + (128 if part.kind == "u" else 0)
    values.astype(part).tofile(path := tmp_path / "a.dat")
    for stated in "cf32", "cf64", "ci16", "ci8":
        assert (f"Try --datatype {name}." in read(path, datatype=stated)[2]) == (stated != name)
    assert not read(path, datatype=name)[2]
