"""Score `juicerx detect` on a recording of radios that send known symbols all the time. See docs/results.md.

The recording is cut into blocks. Each radio's symbols in each block become the pilot of one UE, so that a few of many
UEs are active in a block, and the truth is known. The receiver is given the pilots and the blocks, and nothing else.
"""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from juicerx_clients.children import module_command

PILOT_LENGTH = 20  # as in the paper
LEAD = 50  # blocks in which the cell learns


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
    parser.add_argument("file", type=Path, help="a .npz with NAME_sent and NAME_received for each recording")
    with np.load(parser.parse_args().file) as arrays:
        for name in sorted(key.removesuffix("_sent") for key in arrays if key.endswith("_sent")):
            sent = arrays[f"{name}_sent"]
            errors = errors_per_block(sent, arrays[f"{name}_received"])
            first, later = (f"{sum(part)} in {sent.shape[1] * len(part)}" for part in (errors[:LEAD], errors[LEAD:]))
            print(f"{name}: errors in the first {LEAD} blocks {first}, and after them {later}")


if __name__ == "__main__":
    main()
