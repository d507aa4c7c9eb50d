"""MAT-files as people save them."""

import struct
from contextlib import ExitStack

import h5py
import numpy as np
import pytest
import scipy.io

from juicerx import InvalidInput
from juicerx_clients.recordings.channels import read_channels
from juicerx_clients.recordings.reader import Recording
from juicerx_clients.recordings.roles import Hints
from reference import gaussian

RNG = np.random.default_rng(0)
Y, PILOTS, R = gaussian(RNG, 6, 4, 3), gaussian(RNG, 4, 5), gaussian(RNG, 5, 3, 3)
PLAIN = {"Y": np.moveaxis(Y, 0, -1), "Phi": PILOTS, "R": np.moveaxis(R, 0, -1)}


def cells(matrices):
    array = np.empty(len(matrices), object)
    array[:] = list(matrices)
    return array


def check(path, **hints):
    notes = []
    with ExitStack() as stack:
        recording = Recording(path, None, Hints(**hints), stack, notes.append)
        cell = recording.cell()
        np.testing.assert_array_equal(recording.blocks_for(cell).read(1, 6), Y[1:])
    np.testing.assert_array_equal(cell["pilots"], PILOTS)
    np.testing.assert_array_equal(cell["covariances"], R)
    return cell, " ".join(notes)


@pytest.mark.parametrize(
    "variables",
    [
        {"capture": PLAIN},
        {"run": {"rx": {"y": PLAIN["Y"]}, "cfg": {"Phi": PILOTS, "R": cells(R), "site": "roof"}}},
        {"Y": cells(Y), "Phi": cells(PILOTS.T), "R": cells(R)[:, None]},
        {"Phi": PILOTS, "R": PLAIN["R"], "blocks": np.array([(y, "text") for y in Y], [("y", "O"), ("tag", "O")])},
        PLAIN | {"old": {"Y": 1, "R": 500, "powers": [1, 2], "antennas": "ULA"}},
    ],
)
def test_structs_and_cell_arrays_are_read(tmp_path, variables):
    scipy.io.savemat(tmp_path / "a.mat", variables)
    assert check(tmp_path / "a.mat")[0]["powers"] is None


def test_an_ambiguous_field_is_named_by_its_path(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"a": PLAIN, "b": {"Y": 0 * PLAIN["Y"], "sigma2": 0.5}})
    with pytest.raises(InvalidInput, match=r"both a\.Y and b\.Y"):
        check(path)
    cell, notes = check(path, y_name="a.Y")
    assert cell["noise_variance"] == 0.5
    assert f"b.sigma2 in {path} is read as noise_variance" in notes


def test_unequal_cells_are_refused(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", PLAIN | {"R": cells([*R[:4], np.eye(2)])})
    with pytest.raises(InvalidInput, match=r"shape \(2, 2\) in cell 5"):
        check(tmp_path / "a.mat")


def test_channels_may_have_a_cell_per_ue(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"H": cells(Y)})
    np.testing.assert_array_equal(read_channels(tmp_path / "a.mat"), Y)


def test_an_object_beside_the_variables_does_no_harm(tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    opaque_class = element(6, struct.pack("<II", 17, 0))
    names = b"".join(element(1, text) for text in (b"when", b"MCOS", b"datetime"))
    scipy.io.savemat(path := tmp_path / "a.mat", PLAIN)
    data = path.read_bytes()
    path.write_bytes(data[:128] + element(14, opaque_class + names + element(14, b"")) + data[128:])
    check(path)


def test_structs_and_cell_arrays_are_read_from_v73(tmp_path):
    with h5py.File(path := tmp_path / "a.mat", "w", userblock_size=512) as file:
        group = file.create_group("capture")
        group.attrs["MATLAB_class"] = np.bytes_("struct")
        group["Y"] = PLAIN["Y"].T
        group["Phi"] = PILOTS.T
        references = [file.create_dataset(f"#refs#/{ue}", data=matrix.T).ref for ue, matrix in enumerate(R)]
        group.create_dataset("R", data=[references], dtype=h5py.ref_dtype).attrs["MATLAB_class"] = np.bytes_("cell")
        group.create_dataset("sigma2", data=[[7]]).attrs["MATLAB_class"] = np.bytes_("string")
    assert check(path)[0]["noise_variance"] is None
