"""Each rule of tools/rules.py is held by a bound on a hard case, or by a test. tools/ablate.py shows that they bite."""

from functools import cache
from pathlib import Path
from unittest import mock

import hard_cases
import numpy as np
import pytest
from rules import RULES, Bound

import juicerx.phy
from helpers import blocks_of, model_of
from juicerx import Receiver, joint_mmse
from juicerx.phy.detection.ep import proposal
from juicerx.phy.detection.result import Detection
from juicerx.phy.learning.snapshots import observe
from juicerx.phy.model.problem import Problem
from juicerx_clients.simulator import Scenario, Simulation
from reference import gaussian

measure = cache(hard_cases.measure)
BOUNDS = {name: rule.held_by for name, rule in RULES.items() if isinstance(rule.held_by, Bound)}


def test_every_listed_rule_is_in_the_source_once():
    folder = Path(juicerx.phy.__file__).parent
    counts = {name: (folder / rule.path).read_text().count(rule.text) for name, rule in RULES.items()}
    assert counts == dict.fromkeys(RULES, 1)


@pytest.mark.parametrize("rule", sorted(BOUNDS, key=BOUNDS.get))
def test_a_rule_keeps_its_case_within_bounds(rule):
    case, name, most = BOUNDS[rule]
    assert measure(case)[name] <= most


def test_settled_flat_ues_are_proposed_without_row_modes():
    scenario = hard_cases.CASES["learned offsets"].scenario
    simulation = Simulation(Scenario(**scenario))
    receiver = Receiver(**simulation.cell() | {"window": 100})
    for block in blocks_of(simulation, 201):
        receiver.receive(block.y)
    with mock.patch.object(proposal, "propagate_with_offsets", wraps=proposal.propagate_with_offsets) as slow:
        for block in blocks_of(simulation, 20, 201):
            assert receiver.receive(block.y).active.tolist() == block.active.tolist()
    assert slow.call_count <= 4


def test_a_block_without_noise_is_estimated_at_the_stated_level(paper):
    block = paper.block(0)
    y = paper.pilots[:, block.active] @ block.channels
    found = Receiver(**paper.cell()).receive(y)
    covariances = (paper.powers[:, None, None] * paper.covariances)[block.active]
    expected = joint_mmse(y, paper.pilots[:, block.active], covariances, paper.noise_variance)
    assert found.noise_variance == pytest.approx(paper.noise_variance)
    np.testing.assert_allclose(found.channels, expected.channels, atol=0.03 * np.abs(expected.channels).max())


def test_missed_ues_do_not_make_white_noise_look_coloured():
    simulation = Simulation(Scenario(snr_db=0))
    receiver = Receiver(**simulation.cell())
    for block in blocks_of(simulation, 48):
        receiver.receive(block.y)
    assert receiver.describe_noise()["source"] == "given"


class Bench:
    """Three UEs on orthogonal pilots, 20 dB above unit noise, in a block that teaches of each."""

    def __init__(self):
        self.rng = np.random.default_rng(0)
        self.pilots = np.fft.fft(np.eye(24), norm="ortho")[:, :3]
        self.channels = 10 * gaussian(self.rng, 3, 32)
        self.confidence = np.ones(3)
        self.noise = gaussian(self.rng, 24, 32)

    def teaches_of(self):
        model = model_of(self.pilots, np.tile(100 * np.eye(32, dtype=complex), (3, 1, 1)))
        problem = Problem.of(model, self.pilots @ self.channels + self.noise, 1.0)
        seen = observe(Detection(problem, self.confidence, 1, True))
        return [] if seen is None else seen.ues.tolist()


@pytest.fixture
def bench():
    found = Bench()
    assert found.teaches_of() == [0, 1, 2]
    return found


def test_a_doubtful_ue_teaches_nothing(bench):
    bench.confidence[1] = 0.7
    assert bench.teaches_of() == [0, 2]


def test_ues_on_nearly_one_pilot_teach_nothing(bench):
    bench.pilots[:, 1] = 0.99 * bench.pilots[:, 0] + 0.14 * bench.pilots[:, 1]
    assert bench.teaches_of() == [2]


def test_a_ue_under_the_noise_teaches_nothing(bench):
    bench.channels[0] = 0
    assert bench.teaches_of() == [1, 2]


def test_a_false_alarm_on_an_interferer_teaches_nothing(bench):
    symbols = bench.pilots[:, 2] + 3 * np.fft.fft(np.eye(24), norm="ortho")[:, 7]
    bench.noise += np.outer(symbols, 0.065 * bench.channels[2] / np.abs(bench.channels[2]).mean() * 8)
    bench.channels[2] *= 0.2
    assert bench.teaches_of() == [0, 1]


def test_a_block_with_missed_ues_teaches_nothing(bench):
    bench.noise *= 1.15
    assert bench.teaches_of() == []
