"""`tools/captures.py` on small files, laid out as libapsm's `cpp/TOOL_overview.md` lays out the real ones."""

import struct
import sys

import captures
import numpy as np
import pytest

from reference import gaussian


def write(path, **arrays):
    names = b"".join(struct.pack("<i", len(name)) + name.encode() for name in arrays)
    bodies = b"".join(
        struct.pack("<4i", 3, *array.shape, 2) + b"".join(struct.pack("<2f", z.real, z.imag) for z in array.flat)
        for array in arrays.values()
    )
    path.write_bytes(struct.pack("<i", len(arrays)) + names + bodies)
    return path


@pytest.fixture
def air(tmp_path):
    """Three of five radios are on, one of them 15 dB down, and the recording ends four symbols early."""
    rng = np.random.default_rng(0)
    symbols = rng.choice([-1, 1], (125, 5)) + 1j * rng.choice([-1, 1], (125, 5))
    on = symbols[:-4, [0, 1, 3]]
    y = (on * [1, 0.18, 1]) @ gaussian(rng, 3, 8) + 0.03 * gaussian(rng, 121, 8)
    sent = write(tmp_path / "tx.bin", mod_data=symbols[45:], mod_training=symbols[:45])
    return sent, write(tmp_path / "rx.bin", rxSigTraining=y[:45], rxSigData=y[45:]), on, y


def test_the_files_give_the_radios_that_are_on_in_step_with_the_recording(air):
    sent, received = captures.recording_of(*air[:2])
    np.testing.assert_array_equal(sent, air[2])
    np.testing.assert_array_equal(received, air[3].astype(np.complex64))


def test_the_command_scores_them(air, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["captures.py", *map(str, air[:2])])
    captures.main()
    assert "rx.bin, 3 radios: errors in the first 50 blocks 0 in 18," in capsys.readouterr().out


def test_a_npz_holds_named_recordings(air, tmp_path):
    np.savez(tmp_path / "both.npz", lab_sent=air[2], lab_received=air[3])
    np.testing.assert_equal(list(captures.recordings(tmp_path / "both.npz", [])), [("lab", *air[2:])])


def test_wrong_files_are_named(air, tmp_path):
    sent, received, _, y = air
    (cut := tmp_path / "cut.bin").write_bytes(received.read_bytes()[:-1])
    (text := tmp_path / "text.bin").write_text("version https://git-lfs.github.com/spec/v1\n")
    late = write(tmp_path / "late.bin", rxSigTraining=y[1:46], rxSigData=y[46:])
    for wrong, cause in (cut, "cut short"), (text, "LFS"), (sent, "expected rxSigTraining"), (late, "none of the"):
        with pytest.raises(SystemExit, match=f"{wrong.name}.*{cause}"):
            captures.recording_of(sent, wrong)
