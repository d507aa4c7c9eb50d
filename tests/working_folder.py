"""A working folder with files that a child process would import in place of Python's own."""

import sys
from contextlib import contextmanager

_SHADOWED = "signal", "socket", "multiprocessing", "joblib", "numpy", "juicerx_clients"


@contextmanager
def trapped(folder, monkeypatch):
    """Work in the folder, and fail if any of its files is run."""
    for module in _SHADOWED:
        (folder / f"{module}.py").write_text("open(__file__ + '.ran', 'w').close()\nraise SystemExit(1)")
    monkeypatch.chdir(folder)
    monkeypatch.delenv("PYTHONSAFEPATH", raising=False)
    monkeypatch.setattr("sys.path", [entry for entry in sys.path if entry])
    try:
        yield
    finally:
        assert [path.name for path in folder.glob("*.ran")] == []
