"""The manual's `python` and `sh` examples run as they are written. Long or endless commands are marked `text`."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from servers import program

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(language):
    found = [(page, re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)) for page in PAGES]
    return [pytest.param("\n".join(blocks), id=page.name) for page, blocks in found if blocks]


@pytest.mark.parametrize("program", examples("python"))
def test_a_pages_python_runs(program, service, tmp_path):
    (tmp_path / "example.py").write_text(program.replace("http://127.0.0.1:8000", service.url))
    run = subprocess.run([sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert run.stdout or list(tmp_path.glob("*.png"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("script", examples("sh"))
def test_a_pages_shell_commands_run(script, service, tmp_path):
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "no_proxy": "127.0.0.1",
    }
    command = [program("bash"), "-e", "-c", script.replace("http://127.0.0.1:8000", service.url)]
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert '"active":[1]' in run.stdout or (tmp_path / "found.mat").exists()
