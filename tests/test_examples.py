"""The scripts in examples/ run as they are written, and show what their README says."""

import runpy
from pathlib import Path

import matplotlib
import numpy as np
import pytest

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a script in this process, where the kernels are loaded already, and return its variables."""
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)

    def script(name):
        variables = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        variables["plt"].close("all")
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return variables

    return script


def test_the_readme_shows_every_script_with_its_picture():
    readme = (EXAMPLES / "README.md").read_text()
    for script in EXAMPLES.glob("*.py"):
        assert f"]({script.name})" in readme
        assert f"]({script.stem}.png)" in readme
        assert script.with_suffix(".png").exists()


def test_the_first_block_finds_who_sent(run):
    found = run("first_block")
    assert found["reply"].active.tolist() == found["block"].active.tolist()


def test_every_message_arrives_and_is_shown_as_plain_text(run):
    found = run("messages")
    assert found["arrived"] == found["sent"]
    assert found["to_text"](found["to_bits"]("a\x1b[2J\x9b\n")) == "a?[2J??"


def test_the_roc_of_ep_lies_below_the_baselines(run):
    ep, _, baseline, _ = (line.get_xydata().T for line in run("roc")["panel"].get_lines())
    assert 0 < np.interp(0.01, *ep) < np.interp(0.01, *baseline) < 0.5


def test_a_cold_cell_keeps_what_it_learned_when_it_moves(run, service, client, monkeypatch):
    monkeypatch.setenv("JUICERX_URL", service.url)
    found = run("cold_start")
    gaps = np.subtract(found["here"] + found["there"], found["bound"])
    assert 0 < gaps[len(found["here"])] < gaps[0] / 2
    assert "cold-start-example" not in client.cells()


def test_delays_are_found_to_within_the_delay_spread(run):
    found = run("ofdm_delays")
    assert len(found["pairs"]) > 75
    assert found["error_ns"] < 300


def test_all_eight_preambles_are_found(run):
    found = run("prach")
    assert found["reply"].active.tolist() == sorted(found["sent"])
    assert found["reply"].delays == pytest.approx(found["delays"][np.argsort(found["sent"])], abs=2e-7)
