"""Score `juicerx detect` on a recording of radios that send known symbols all the time. See docs/results.md.

The recording is cut into blocks. Each radio's symbols in each block become the pilot of one UE, so that a few of many
UEs are active in a block, and the truth is known. The receiver is given the pilots and the blocks, and nothing else.
"""

import argparse
import json
import math
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from juicerx_clients.children import module_command

PILOT_LENGTH = 20  # as in the paper
LEAD = 50  # blocks in which the cell learns
SENT = "mod_training", "mod_data"  # the arrays of Fraunhofer HHI's files, in the order in which they were on the air
RECEIVED = "rxSigTraining", "rxSigData"
_STANDS_OUT = 20  # a radio explains this many times more of a recording than unrelated symbols do


def read_bin(path: Path) -> dict[str, np.ndarray]:
    """The file has a count of arrays, all their names, and then each one's shape and row-major float32 values.

    A name and a shape each start with their length. Integers are int32, and all is little-endian.
    """
    rest = memoryview(path.read_bytes())

    def take(dtype: str, count: int) -> np.ndarray:
        nonlocal rest
        if not 0 <= count <= len(rest) // np.dtype(dtype).itemsize:
            raise SystemExit(f"{path} is cut short, or is not in libapsm's format. A Git LFS pointer is not the file.")
        values = np.frombuffer(rest, dtype, count)
        rest = rest[values.nbytes :]
        return values

    def length() -> int:
        return int(take("<i4", 1)[0])

    names = [take("u1", length()).tobytes().decode(errors="replace") for _ in range(length())]
    arrays = {}
    for name in names:
        shape = take("<u4", length()).tolist()
        arrays[name] = take("<f4", math.prod(shape)).reshape(shape)
    return arrays


def recording_of(sent_file: Path, received_file: Path) -> tuple[np.ndarray, np.ndarray]:
    """The training and then the data, each as far as both files go. Only the radios that are heard are kept."""
    pairs = list(zip(_parts(sent_file, SENT), _parts(received_file, RECEIVED), strict=True))
    sent = np.vstack([own[: len(other)] for own, other in pairs])
    received = np.vstack([own[: len(other)] for other, own in pairs])
    channels = np.linalg.lstsq(sent, received, rcond=None)[0]
    explained = np.linalg.norm(sent, axis=0) * np.linalg.norm(channels, axis=1)
    by_chance = np.linalg.norm(received - sent @ channels) / math.sqrt(len(sent))
    heard = explained**2 > _STANDS_OUT * by_chance**2
    if not heard.any():
        raise SystemExit(f"{received_file} holds none of the symbols of {sent_file}. Is it of another modulation?")
    return sent[:, heard], received


def _parts(path: Path, names: tuple[str, ...]) -> list[np.ndarray]:
    arrays = read_bin(path)
    if not all(name in arrays and arrays[name].shape[2:] == (2,) for name in names):
        found = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise SystemExit(f"{path} has {found}; expected {' and '.join(names)}, each symbols x columns x 2")
    return [arrays[name][..., 0] + 1j * arrays[name][..., 1] for name in names]


def recordings(file: Path, received_files: list[Path]) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The name of each, what was sent, and what was received."""
    if received_files:
        for path in received_files:
            yield str(path), *recording_of(file, path)
        return
    with np.load(file) as arrays:
        for name in sorted(key.removesuffix("_sent") for key in arrays if key.endswith("_sent")):
            yield name, arrays[f"{name}_sent"], arrays[f"{name}_received"]


def errors_per_block(sent: np.ndarray, received: np.ndarray) -> list[int]:
    """`sent` is symbols x radios, and `received` is symbols x antennas."""
    count = min(len(sent), len(received)) // PILOT_LENGTH
    radios = sent.shape[1]
    pilots = np.hstack(np.split(sent[: count * PILOT_LENGTH], count))
    y = received[: count * PILOT_LENGTH].reshape(count, PILOT_LENGTH, -1)
    with tempfile.TemporaryDirectory() as folder:
        blocks = Path(folder, "blocks.npz")
        found = Path(folder, "found.json")
        np.savez(blocks, pilots=pilots, y=y)
        subprocess.run(module_command("juicerx_clients.cli", "detect", str(blocks), "--output", str(found)), check=True)
        replies = json.loads(found.read_text())
    return [len(np.setxor1d(reply["active"], radios * reply["index"] + np.arange(radios))) for reply in replies]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "file", type=Path, help="the .bin of the sent symbols, or a .npz with NAME_sent and NAME_received for each NAME"
    )
    parser.add_argument("received", type=Path, nargs="*", help="after a .bin, that of each recording")
    given = parser.parse_args()
    if (given.file.suffix == ".npz") == bool(given.received):
        parser.error("expected one .npz, or the .bin of the sent symbols and then that of each recording")
    for path in given.file, *given.received:
        if not path.is_file():
            parser.error(f"there is no file {path}")
    for name, sent, received in recordings(given.file, given.received):
        errors = errors_per_block(sent, received)
        first, later = (f"{sum(part)} in {sent.shape[1] * len(part)}" for part in (errors[:LEAD], errors[LEAD:]))
        print(f"{name}, {sent.shape[1]} radios: errors in the first {LEAD} blocks {first}, and after them {later}")


if __name__ == "__main__":
    main()
