import signal
import sys

import pytest

from juicerx_clients.cli import main


@pytest.fixture
def command(monkeypatch, capsys):
    """Run the command in this process, which has done its imports. Returns its output, or raises its complaint."""
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["juicerx", *map(str, arguments)])
        try:
            main()
        except SystemExit as stop:
            if stop.code:
                raise
        return capsys.readouterr().out

    return run
