import os
import subprocess
import sys

import pytest

from juicerx_clients.local_service import free_port

# Workers import the main module again, so they get the fault too.
SCRIPT = """
import sys
from juicerx_clients.cli import main

if __name__ != "__main__" or sys.argv[-1] == "1":
    from juicerx.phy import warmup
    warmup.compile_ahead = lambda: 1 / 0
if __name__ == "__main__":
    main()
"""


@pytest.mark.parametrize("workers", [pytest.param(1, marks=pytest.mark.soak), 2])
def test_a_failure_to_start_ends_the_service_with_its_cause_and_the_working_folder_is_never_run(workers, tmp_path):
    (tmp_path / "faulty.py").write_text(SCRIPT)
    (folder := tmp_path / "recordings").mkdir()
    (folder / "signal.py").write_text("import os; open('ran', 'w'); os.kill(os.getppid(), 15); os._exit(1)")
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONSAFEPATH"}
    command = [sys.executable, "../faulty.py", "serve", "--port", str(free_port()), "--workers", str(workers)]
    run = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=120)
    assert not (folder / "ran").exists()
    assert run.returncode > 0
    assert "ZeroDivisionError: division by zero" in run.stderr.splitlines()[-1]
