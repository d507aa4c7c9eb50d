"""Start Python processes that import nothing from the working folder, where anyone's recordings may lie.

`python -m` and `python -c` put that folder first on `sys.path`, so a `signal.py` in it would be run.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_SAFE_PATH = "PYTHONSAFEPATH"
_lock = threading.Lock()
_askers: list[str | None] = []  # the variable as each open `safe_workers` found it


def module_command(module: str, *arguments: str) -> list[str]:
    return [sys.executable, "-P", "-m", module, *arguments]


@contextmanager
def safe_workers() -> Iterator[None]:
    """For joblib and multiprocessing, which write their own commands.

    Once started, their workers take over this process's `sys.path`, so they find the user's modules as it does.
    """
    with _lock:
        _askers.append(os.environ.get(_SAFE_PATH))
        os.environ[_SAFE_PATH] = "1"
    try:
        yield
    finally:
        with _lock:  # the last to leave restores what the first found
            if (before := _askers.pop()) is None:
                os.environ.pop(_SAFE_PATH, None)
            else:
                os.environ[_SAFE_PATH] = before
