"""Files are read as they were meant, and what is left out is named."""

from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from typer.testing import CliRunner

from helpers import blocks_of
from juicerx import InvalidInput
from juicerx_clients.cli import app, flags
from juicerx_clients.recordings.reader import Recording
from juicerx_clients.recordings.roles import Hints
from juicerx_clients.recordings.text import read_table
from reference import gaussian

RNG = np.random.default_rng(0)
Y, PILOTS, FACTORS = gaussian(RNG, 6, 4, 3), gaussian(RNG, 4, 5), gaussian(RNG, 5, 3, 3)
R = FACTORS @ FACTORS.conj().transpose(0, 2, 1)
TABLE = np.array([[1.5 + 2j, -1j, 3], [-0.25 - 1e-3j, 1j, -2 + 1j]])


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(flags, "prepare_kernels", lambda detectors: None)


def read(path, setup=None, **hints):
    with ExitStack() as stack:
        recording = Recording(Path(path), setup and Path(setup), Hints(**hints), stack, print)
        cell = recording.cell()
        blocks = recording.blocks_for(cell)
        return blocks.read(0, blocks.count), cell


def notes_of(*arguments):
    return CliRunner().invoke(app, list(arguments), catch_exceptions=False).stderr


def parts(array):
    return np.stack([array.real, array.imag], axis=-1)


@pytest.mark.parametrize("name", ["detect", "check", "setup"])
def test_each_command_names_what_it_used_and_what_it_did_not(request, small, name):
    cell, y = small.cell(), np.stack([block.y for block in blocks_of(small, 3)], axis=-1)
    covariances = np.moveaxis(cell["covariances"], 0, -1)
    scipy.io.savemat("a.mat", {"Y": y, "Phi": cell["pilots"], "Rh": covariances, "noiseVar": 0.05, "seed": 1})
    more = {"detect": ["--output", "out.json"], "check": []}.get(name)
    more = ["--cell", "named", "--url", request.getfixturevalue("service").url] if more is None else more
    notes = notes_of(name, "a.mat", *more)
    assert "Phi ({} x {}) as pilots".format(*cell["pilots"].shape) in notes
    assert "Not used from a.mat: Rh ({} x {} x {}), noiseVar, seed.".format(*covariances.shape) in notes
    assert "pass --covariances-name Rh" in notes
    assert "pass --noise-variance-name noiseVar" in notes
    assert "If seed" not in notes
    if name == "detect":
        notes = notes_of(name, "a.mat", *more, "--covariances-name", "Rh", "--noise-variance-name", "noiseVar")
        assert "noiseVar as noise_variance" in notes
        assert "Not used from a.mat: seed.\n" in notes
        assert "is given" not in notes


def test_setup_takes_pilots_alone(service, client, name):
    np.savetxt("p.txt", PILOTS)
    notes = notes_of("setup", "p.txt", "--antennas", "3", "--cell", name, "--url", service.url)
    assert "Used from p.txt: pilots (4 x 5)." in notes
    assert client.cell(name).describe_ue(4)["pilot"] == pytest.approx(PILOTS[:, 4])


def test_hdf5_is_read_with_its_groups_and_attributes():
    with h5py.File("a.h5", "w") as file:
        file["run/rx"], file["cell/R"] = Y, R.view([("real", float), ("imag", float)])
        file["cell/pilots/re"], file["cell/pilots/im"] = PILOTS.real, PILOTS.imag
        file["remark"], file["lost"], file["run/up"] = "text", h5py.SoftLink("/nowhere"), file["run"]
        file.attrs["noise_variance"] = 0.25
    y, cell = read("a.h5", y_name="/run/rx")
    assert (y == Y).all()
    assert (cell["pilots"] == PILOTS).all()
    assert (cell["covariances"] == R).all()
    assert cell["noise_variance"] == 0.25


@pytest.mark.parametrize(
    "written",
    [
        "1.5+2i,-0-1i,3+0i\n-0.25-0.001i,0+1i,-2+1i\n",
        "   1.5000 + 2.0000i   0.0000 - 1.0000i   3.0000 + 0.0000i\n  -0.2500 - 0.0010i   0 + 1i  -2 + 1i\n",
        " (1.5e+00+2e+00j)  (0+-1j)  (3+0j)\n (-2.5e-01-1e-03j)  (0+1j)  (-2+1j)\n",
        "[[ 1.5 +2.j  -0.  -1.j  3.  +0.j]\n [-0.25-0.001j  0. +1.j -2. +1.j]]",
        "# name: P\n# rows: 2\n (1.5,2) (0,-1) (3,0)\n (-0.25,-0.001) (0,1) (-2,1)\n",
        ",0,1,2\nfirst,(1.5+2j),-1j,(3+0j)\nsecond,(-0.25-0.001j),1j,(-2+1j)\n",
        '\ufeffPilots;;\r\nUE 1;UE 2;UE 3\r\n"1,5+2i";-i;3\r\n-0,25-1E-03i;i;-2+i\r\n;;\r\n',
        "re0,im0,re1,im1,re2,im2\n1.5,2,0,-1,3,0\n-0.25,-0.001,0,1,-2,1\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_complex_numbers_are_read_as_each_program_writes_them(written, encoding):
    assert (read_table("p.csv", written.lstrip("\ufeff" * (encoding != "utf-8")).encode(encoding)) == TABLE).all()


@pytest.mark.parametrize(
    ("written", "complaint"),
    [
        ("#N/A,1,2\n3,1,2\n", "#N/A"),
        ("re0,im0,re1\n1,2,4\n", "a real and an imaginary"),
        ("1+2i,x\n1,2\n", "'x' in line 1, column 2"),
        ("1,2,3\n1,2\n1,2,4\n", "in line 2"),
        ("", "an empty file"),
    ],
)
def test_a_faulty_table_is_refused_with_its_line(written, complaint):
    with pytest.raises(InvalidInput, match=complaint):
        read_table("p.csv", written.encode())


def test_a_set_up_of_one_array_is_the_pilots():
    np.save("y.npy", Y)
    np.save("p.npy", PILOTS)
    np.savetxt("p.csv", PILOTS, delimiter=",")
    for setup in "p.npy", "p.csv":
        assert (read("y.npy", setup)[1]["pilots"] == PILOTS).all()
    np.savez("other.npz", S=PILOTS)
    with pytest.raises(InvalidInput, match=r"got the variables S; .* --pilots-name$"):
        read("y.npy", "other.npz")
    with pytest.raises(InvalidInput, match=r"got the suffix \.xyz; expected .{1,120}$"):
        read("y.xyz")


@pytest.mark.parametrize("covariances", [R, R[0]])
def test_a_last_axis_of_parts_and_one_covariance_for_all(covariances):
    for stored, hints in (Y, {}), (np.moveaxis(Y, 0, -1), {}), (Y.reshape(-1, 3), {"period": 4}):
        for store in parts, np.asarray:
            np.savez("a.npz", y=parts(stored), pilots=parts(PILOTS), R=store(covariances))
            y, cell = read("a.npz", **hints)
            assert (y == Y).all()
            assert (cell["pilots"] == PILOTS).all()
            assert (cell["covariances"] == np.broadcast_to(covariances, R.shape)).all()


def test_real_blocks_on_two_antennas_are_not_taken_for_parts():
    np.savez("a.npz", y=Y.real[..., :2], pilots=PILOTS, R=R.real[:, :2, :2])
    assert (read("a.npz")[0] == Y.real[..., :2]).all()


def test_axes_in_another_order_get_the_way_back():
    np.savez("a.npz", y=Y.transpose(2, 0, 1), pilots=PILOTS, R=R)
    with pytest.raises(InvalidInput, match=r"a\.transpose\(1, 2, 0\) or permute\(a, \[3 1 2\]\)"):
        read("a.npz")
    np.savez("a.npz", y=Y, pilots=PILOTS.T)
    with pytest.raises(InvalidInput, match=r"pilots in a\.npz has shape \(5, 4\), and fits when transposed"):
        read("a.npz")


def test_true_ids_from_one_get_a_hint(small):
    blocks = blocks_of(small, 3)
    ids, every = np.array([block.active for block in blocks]), range(small.scenario.ues + 1)
    for truth, hinted in (ids + 1, True), *(([np.isin(every, row + n) for row in ids], bool(n)) for n in (0, 1)):
        np.savez("a.npz", **small.cell(), y=[block.y for block in blocks], true_active=truth)
        assert ("from 1" in notes_of("detect", "a.npz", "--output", "out.json")) == hinted
