"""Each file here is written by another library, or by hand, and must be read back as the arrays that went in."""

import gzip
import subprocess
import sys
import tracemalloc
from contextlib import ExitStack, suppress

import numpy as np
import pytest
import scipy.io
import sigmf

from helpers import blocks_of
from juicerx import InvalidInput
from juicerx_clients.recordings import export
from juicerx_clients.recordings.reader import Recording
from juicerx_clients.recordings.roles import Hints
from reference import gaussian
from servers import program

RNG = np.random.default_rng(0)
Y, PILOTS, FACTORS = gaussian(RNG, 6, 4, 3), gaussian(RNG, 4, 5), gaussian(RNG, 5, 3, 3)
R = FACTORS @ FACTORS.conj().transpose(0, 2, 1)


def last(array):
    return np.moveaxis(array, 0, -1)


def read(path, setup=None, **hints):
    notes = []
    with ExitStack() as stack:
        recording = Recording(path, setup, Hints(**hints), stack, notes.append)
        cell = recording.cell()
        blocks = recording.blocks(len(cell["pilots"]), cell["antennas"])
        y = np.concatenate([blocks.read(start, min(start + 4, blocks.count)) for start in range(0, blocks.count, 4)])
    return y, cell, notes


def save(path, **arrays):
    savers = {
        ".mat": lambda: scipy.io.savemat(path, arrays, do_compression=True),
        ".npz": lambda: np.savez(path, **arrays),
    }
    savers[path.suffix]()
    return path


@pytest.fixture
def setup(tmp_path):
    return save(tmp_path / "setup.npz", pilots=PILOTS, covariances=R)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("stack", [np.asarray, last])
@pytest.mark.parametrize(
    "store", [np.ascontiguousarray, np.asfortranarray, lambda a: a.astype(">c16"), lambda a: a.astype("c8")]
)
def test_every_layout_and_storage_reads_the_same(tmp_path, suffix, stack, store):
    y, cell, notes = read(
        save(tmp_path / f"r{suffix}", Y=store(stack(Y)), PHI=store(PILOTS), r=store(stack(R)), Sigma2=0.5)
    )
    for found, expected in (y, Y), (cell["pilots"], PILOTS), (cell["covariances"], R):
        np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert (cell["noise_variance"], cell["antennas"], notes) == (0.5, 3, [])


@pytest.mark.parametrize("stack", [np.asarray, last])
@pytest.mark.parametrize(("blocks", "antennas", "ues"), [(1, 3, 5), (6, 1, 5), (1, 1, 1), (6, 3, 1)])
def test_unit_axes_may_be_dropped(tmp_path, stack, blocks, antennas, ues):
    y, covariances = Y[:blocks, :, :antennas], R[:ues, :antennas, :antennas]
    arrays = {"y": stack(y).squeeze(), "Phi": PILOTS[:, :ues].squeeze(), "R": stack(covariances).squeeze()}
    found, cell, _ = read(save(tmp_path / "r.npz", **arrays))
    np.testing.assert_array_equal(found, y)
    np.testing.assert_array_equal(cell["covariances"], covariances)


@pytest.mark.parametrize(("suffix", "usual", "other"), [(".npz", "first", "last"), (".mat", "last", "first")])
def test_an_ambiguous_shape_follows_the_format_says_so_and_obeys_the_flag(tmp_path, suffix, usual, other):
    cube = gaussian(RNG, 4, 4, 4)
    readings, path = (
        {"first": cube, "last": np.moveaxis(cube, 2, 0)},
        save(tmp_path / f"r{suffix}", y=cube, Phi=PILOTS.real),
    )
    y, _, (note,) = read(path)
    np.testing.assert_array_equal(y, readings[usual])
    assert f"--layout {other}" in note
    y, _, notes = read(path, layout=other)
    np.testing.assert_array_equal(y, readings[other])
    assert notes == []


def test_a_guess_at_the_antennas_is_said_too(tmp_path):
    assert "fits both layouts" in read(save(tmp_path / "r.npz", y=gaussian(RNG, 4, 4, 9), Phi=PILOTS))[2][0]


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_noise_and_gains_are_read_and_passed_only_when_present(tmp_path, suffix):
    path, gains = tmp_path / f"r{suffix}", np.arange(1.0, 6.0)
    _, cell, notes = read(save(path, y=Y, Phi=PILOTS, Noise_Covariance=R[0], gains=gains[:, None]))
    np.testing.assert_allclose(cell["noise_covariance"], R[0])
    assert (cell["gains"].tolist(), cell["noise_variance"], notes) == (gains.tolist(), None, [])
    _, cell, _ = read(save(path, y=Y, Phi=PILOTS, sigma2=R[0].diagonal()))
    assert cell["noise_variance"].tolist() == R[0].diagonal().real.tolist()
    assert not {"gains", "noise_covariance"} & cell.keys()


def test_a_noise_covariance_goes_before_a_variance_and_a_flag_before_both(tmp_path):
    path = save(tmp_path / "r.npz", y=Y, Phi=PILOTS, noise_covariance=R[0], sigma2=0.5)
    _, cell, (note,) = read(path)
    np.testing.assert_allclose(cell["noise_covariance"], R[0])
    assert cell["noise_variance"] is None
    assert note.startswith(f"sigma2 in {path} is left out")
    for flag, expected in ({"noise_variance": 2.0}, 2.0), ({"noise_variance_name": "sigma2"}, 0.5):
        _, cell, notes = read(path, **flag)
        assert (cell["noise_variance"], "noise_covariance" in cell, notes) == (expected, False, [])


@pytest.mark.parametrize("other", [np.ones(5), np.eye(4), "text", np.zeros(0), FACTORS[0], np.ones((3, 3))])
def test_covariances_and_a_variance_serve_whatever_else_bears_the_other_names(tmp_path, other):
    path = save(tmp_path / "r.npz", y=Y, Phi=PILOTS, R=R, sigma2=0.5, gains=other, noise_covariance=other)
    _, cell, (note,) = read(path)
    np.testing.assert_array_equal(cell["covariances"], R)
    assert cell["noise_variance"] == 0.5
    assert not {"gains", "noise_covariance"} & cell.keys()
    assert note.startswith(f"noise_covariance in {path}: got")


@pytest.mark.parametrize("noise", [{"noise_covariance": R[0]}, {"sigma2": [1, 2, 3]}])
def test_the_noise_shows_the_antennas_of_a_raw_file(tmp_path, noise):
    Y.tofile(tmp_path / "r.bin")
    y, _, _ = read(tmp_path / "r.bin", save(tmp_path / "s.npz", Phi=PILOTS, **noise), datatype="cf64")
    np.testing.assert_array_equal(y, Y)


def test_what_octave_saves(tmp_path):
    save(tmp_path / "in.mat", y=last(Y), Phi=PILOTS, R=last(R))
    script = "load in.mat; rx = single(y); save -v7 v7.mat rx Phi R; save -v6 v6.mat rx Phi R; save text.mat y"
    subprocess.run([program("octave-cli", "Octave"), "--eval", script], cwd=tmp_path, check=True, capture_output=True)
    for name in "v6.mat", "v7.mat":
        y, cell, _ = read(tmp_path / name, y_name="rx")
        np.testing.assert_allclose(y, Y, rtol=1e-6)
        np.testing.assert_array_equal(cell["covariances"], R)
    with pytest.raises(InvalidInput, match="save -v7"):
        read(tmp_path / "text.mat")


@pytest.mark.parametrize(
    ("datatype", "part"), [("cf32_le", "<f4"), ("cf64_le", "<f8"), ("ci16_le", "<i2"), ("ci16_be", ">i2")]
)
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_sigmf_keeps_stored_values_and_takes_blocks_from_annotations_or_a_period(tmp_path, setup, datatype, part):
    counts = np.round(1000 * Y)
    frames = np.concatenate([np.zeros((6, 3, 3)), counts], axis=1)  # three samples of gap before each block
    frames.view(float).astype(part).tofile(tmp_path / "r.sigmf-data")
    meta = sigmf.SigMFFile(
        data_file=tmp_path / "r.sigmf-data", global_info={"core:datatype": datatype, "core:num_channels": 3}
    )
    meta.add_capture(0)
    for block in range(6):
        meta.add_annotation(7 * block + 3, 4)
    meta.tofile(tmp_path / "r.sigmf-meta")
    meta.archive(tmp_path / "packed.sigmf")
    for name, hints in ("r.sigmf-meta", {}), ("packed.sigmf", {}), ("r.sigmf-data", {"offset": 3, "period": 7}):
        np.testing.assert_array_equal(read(tmp_path / name, setup, **hints)[0], counts)
    raw = (tmp_path / "r.sigmf-data").rename(tmp_path / "r.bin")
    np.testing.assert_array_equal(read(raw, setup, datatype=datatype, offset=3, period=7)[0], counts)


@pytest.mark.parametrize(("suffix", "v73"), [*((suffix, False) for suffix in export.SUFFIXES), (".mat", True)])
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_every_export_reads_back(tmp_path, small, suffix, v73):
    blocks, path = blocks_of(small, 5), tmp_path / f"sample{suffix}"
    y, cell, notes = read(path, export.export(path, small, blocks, v73))
    np.testing.assert_allclose(y, [block.y for block in blocks], rtol=1e-6)
    np.testing.assert_array_equal(cell["covariances"], small.covariances)
    np.testing.assert_array_equal(cell["powers"], small.powers)
    assert (cell["noise_variance"], notes) == (small.noise_variance, [])
    if suffix in (".sigmf-meta", ".sigmf"):
        sigmf.fromfile(path).validate()
    if suffix == ".sigmf-collection":
        sigmf.fromfile(path).verify_stream_hashes()


@pytest.mark.parametrize(
    ("suffix", "v73"),
    [*((s, False) for s in (".npz", ".npy", ".mat", ".sigmf", ".cfile", ".sigmf-meta")), (".mat", True)],
)
def test_a_truncated_file_is_called_that(tmp_path, small, suffix, v73):
    second = export.export(path := tmp_path / f"cut{suffix}", small, blocks_of(small, 20), v73)
    victim = path.with_suffix(".sigmf-data") if suffix == ".sigmf-meta" else path
    victim.write_bytes(victim.read_bytes()[: victim.stat().st_size * 2 // 3 - 1])
    with pytest.raises(InvalidInput, match="truncated"):
        read(path, second)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"y": Y, "A": PILOTS}, "got the variables y, A; expected pilots or Phi: name it with --pilots-name"),
        ({"y": np.array([{}], object), "Phi": PILOTS}, "pickled"),
        ({"y": Y, "phi": PILOTS, "PHI": PILOTS}, "both phi and PHI"),
        ({"y": Y, "Phi": PILOTS.T, "R": R}, "pilots are 5 symbols x 4 UEs"),
        ({"y": Y, "Phi": PILOTS, "noise_covariance": np.eye(4)}, r"noise_covariance in .*\(4, 4\); expected 3 x 3"),
        ({"y": Y, "Phi": PILOTS, "noise_covariance": FACTORS[0]}, "noise_covariance in .*expected a Hermitian"),
        ({"y": Y, "Phi": PILOTS, "gains": np.ones(3)}, "gains in .*each of the 5 UEs"),
        ({"y": Y, "Phi": PILOTS, "gains": PILOTS[0]}, "gains in .*expected real"),
        ({"y": Y, "Phi": PILOTS, "sigma2": np.ones(4)}, "sigma2 in .*each of the 3 antennas"),
    ],
)
def test_other_mistakes_name_their_cause(tmp_path, arrays, message):
    with pytest.raises(InvalidInput, match=message):
        read(save(tmp_path / "r.npz", **arrays))


@pytest.mark.parametrize("name", ["long.npy", "long.npz", "long.cfile"])
def test_a_long_recording_is_not_loaded_whole(tmp_path, setup, name):
    y, path = np.zeros((200_000, 4, 3), np.complex64), tmp_path / name
    {
        ".npy": lambda: np.save(path, y),
        ".npz": lambda: np.savez_compressed(path, y=y),
        ".cfile": lambda: y.tofile(path),
    }[path.suffix]()
    tracemalloc.start()
    with ExitStack() as stack:
        blocks = Recording(path, setup, Hints(), stack, print).blocks(4, 3)
        assert (blocks.count, blocks.read(100, 110).shape) == (200_000, (10, 4, 3))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < y.nbytes / 20


def test_a_flipped_bit_in_an_npz_file_is_refused_unless_it_changes_nothing(tmp_path):
    """The arrays are longer than zipfile reads ahead, so reading a part of one does not check its sum."""
    path = save(tmp_path / "r.npz", y=np.tile(Y, (10, 1, 1)), pilots=PILOTS, noise_variance=0.5, covariances=R)
    whole, expected = path.read_bytes(), read(path)
    header_length = whole.index(b"\x93NUMPY") + 8
    directory = np.random.default_rng(0).integers([whole.index(b"PK\1\2"), 0], [len(whole), 8], (100, 2))
    for place, bit in [(header_length, 4), (whole.rindex(b"covariances"), 0), *directory.tolist()]:
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1 << bit]) + whole[place + 1 :])
        with suppress(InvalidInput):
            np.testing.assert_equal(read(path), expected)


def test_a_npy_file_whose_header_has_a_wrong_length_is_refused(tmp_path, setup):
    np.save(path := tmp_path / "r.npy", Y)
    whole = path.read_bytes()
    path.write_bytes(whole[:8] + bytes([whole[8] - 16]) + whole[9:])
    with pytest.raises(InvalidInput, match="damaged"):
        read(path, setup)


def test_a_compressed_archive_is_held_to_its_checksum(tmp_path, small):
    second = export.export(path := tmp_path / "r.sigmf", small, blocks_of(small, 2))
    packed = gzip.compress(path.read_bytes() + bytes(1 << 18))
    path.write_bytes(packed[:-8] + bytes(4) + packed[-4:])
    with pytest.raises(InvalidInput, match="damaged"):
        read(path, second)


def test_writing_over_a_file_keeps_its_permissions(tmp_path, small):
    (path := tmp_path / "r.npz").touch(0o600)
    export.export(path, small, blocks_of(small, 1))
    assert path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("failure", ["ValueError('dtype size changed')", "ImportError('dtype size changed')"])
def test_an_h5py_that_cannot_be_imported_is_named(tmp_path, small, monkeypatch, failure):
    export.export(path := tmp_path / "r.mat", small, blocks := blocks_of(small, 1), v73=True)
    (tmp_path / "h5py.py").write_text(f"raise {failure}")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "h5py")
    for attempt in lambda: read(path), lambda: export.export(path, small, blocks, v73=True):
        with pytest.raises(InvalidInput, match=r"h5py cannot be imported \(dtype size changed"):
            attempt()
