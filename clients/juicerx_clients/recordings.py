"""Read users' files."""

import zipfile
from pathlib import Path

import numpy as np

from juicerx.errors import InvalidInput


def read_channels(path: Path) -> np.ndarray:
    """UEs x snapshots x antennas: a `.npy` file, or the `channels` or only array of a `.npz`."""
    try:
        found = np.load(path)
        if isinstance(found, np.ndarray):
            return found
        with found:
            if "channels" not in found and len(found.files) != 1:
                raise InvalidInput(str(path), f"got the arrays {found.files}; expected one named channels")
            return found["channels" if "channels" in found else found.files[0]]
    except InvalidInput:
        raise
    except (ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InvalidInput(str(path), "got a file that NumPy cannot read safely; expected .npy or .npz") from error
