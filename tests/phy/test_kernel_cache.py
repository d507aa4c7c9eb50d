"""A small kernel of this test's own, in fresh processes that share a cache."""

import os
import subprocess
import sys

import pytest

from juicerx import Receiver

PROGRAM = """
from juicerx.phy.kernels.jit import kernel, step

@step
def twice(x):
    return 2 * x

@kernel
def answer(x):
    return twice(x) + {}

print(answer(20))
"""


@pytest.fixture
def run(tmp_path):
    """Returns what the program printed, and whether it compiled."""

    def run(addend=2, before=""):
        (tmp_path / "program.py").write_text(before + PROGRAM.format(addend))
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        done = subprocess.run(
            [sys.executable, tmp_path / "program.py"], env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return int(done.stdout), "Compiling" in done.stderr

    return run


def test_a_kernel_is_compiled_again_only_if_its_file_is_damaged_or_its_source_has_changed(run, tmp_path):
    assert [run(), run()] == [(42, True), (42, False)]
    [path] = (tmp_path / "cache").rglob("*.kernel")
    path.write_bytes(path.read_bytes()[:-100] + bytes(100))
    assert [run(), run(addend=3)] == [(42, True), (43, True)]


def test_a_full_disk_leaves_the_kernel_uncached(run, tmp_path):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))"
    assert run(before=full) == (42, True)
    assert [path for path in (tmp_path / "cache").rglob("*.*") if path.suffix != ".lock"] == []


@pytest.mark.parametrize("opened", ["folder", "file"])
def test_no_kernel_is_loaded_from_where_other_users_can_write(run, tmp_path, opened):
    elsewhere = f"""
from pathlib import Path
from juicerx.phy.kernels import cache
cache.folders = lambda: [Path({str(tmp_path / "cache")!r})]
"""
    assert [run(before=elsewhere), run(before=elsewhere)] == [(42, True), (42, False)]
    [path] = (tmp_path / "cache").rglob("*.kernel")
    (path if opened == "file" else path.parent).chmod(0o777)
    assert run(before=elsewhere) == (42, True)


def test_kernels_are_cached_whatever_the_umask(run):
    before = "import os; os.umask(0)"
    assert [run(before=before), run(before=before)] == [(42, True), (42, False)]


def test_a_numba_without_our_private_classes_compiles_plainly(run):
    lacking = "import numba.core.compiler; del numba.core.compiler.CompileResult._rebuild"
    assert [run(before=lacking), run(before=lacking)] == [(42, False), (42, False)]


def test_with_the_compiler_off_the_kernels_run_as_python(small):
    program = f"""
from juicerx import Receiver
from juicerx_clients.simulator import Scenario, Simulation
simulation = Simulation({small.scenario!r})
found = Receiver(**simulation.cell()).receive(simulation.block(0).y)
print(found.active.tolist(), round(found.misfit, 3))
"""
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    found = Receiver(**small.cell()).receive(small.block(0).y)
    assert done.stdout == f"{found.active.tolist()} {round(found.misfit, 3)}\n", done.stderr


def test_the_compiling_process_runs_no_file_from_the_working_folder(tmp_path):
    (tmp_path / "signal.py").write_text("open('ran', 'w')")
    program = """
import sys
from juicerx.phy import warmup
sys.path.insert(0, "")  # as in a notebook
warmup.is_cached = lambda: False
process = warmup.compile_ahead()
process.stdin.close()
sys.exit(process.wait())
"""
    done = subprocess.run([sys.executable, "-P", "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, os.listdir(tmp_path)) == (0, ["signal.py"]), done.stderr
