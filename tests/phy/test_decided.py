"""The one compiled call for decided blocks, against the pipeline that it stands in for."""

import numpy as np
import pytest

from helpers import assert_same_to_rounding, blocks_of, model_of
from juicerx import Receiver
from juicerx.phy import decided, pipeline
from juicerx.phy.diagnosis.fit import doubted
from juicerx.phy.options import Options
from juicerx_clients.simulator import Scenario, Simulation

TRAFFIC = {
    "easy": ({}, 0.8),
    "sporadic": ({"traffic": "sporadic", "active": 3, "snr_db": 9}, 0.3),
    "near and far": ({"near_far_db": 20, "active": 4}, 0.2),
    "interferer": ({"interferers": 1, "interference_db": -6, "snr_db": 10}, 0),
    "moved": ({"moving": 0.1, "turn_deg": 25, "window": 1}, 0),
    "two by two": ({"ues": 2, "antennas": 2, "pilot_length": 2, "active": 1, "snr_db": 20}, 0.1),
}


@pytest.mark.parametrize("traffic", TRAFFIC)
def test_it_answers_as_the_pipeline_does(traffic):
    scenario, least_share = TRAFFIC[traffic]
    simulation = Simulation(Scenario(**scenario))
    model, options = model_of(simulation.pilots, simulation.true_covariances()), Options(simulation.noise_variance)
    blocks = np.array([block.y for block in blocks_of(simulation, 40)])
    attempts = decided.attempts(model, options, blocks)
    assert np.mean([bool(attempt.reception) for attempt in attempts]) >= least_share
    for y, attempt in zip(blocks, attempts, strict=True):
        found, slow = (pipeline.receive(model, options, y, attempt=one) for one in (attempt, decided.Attempt()))
        assert found.reception.warnings == slow.reception.warnings
        for name in "active", "confidence", "channels", "error_variance", "misfit", "noise_variance", "iterations":
            np.testing.assert_allclose(*(getattr(one.reception, name) for one in (found, slow)), rtol=1e-3, atol=1e-3)
        for column, expected in zip(found.observation or (), slow.observation or (), strict=True):
            np.testing.assert_allclose(column, expected, rtol=1e-4)


def test_a_batch_is_answered_as_its_blocks_are_one_by_one_through_ends_of_windows(small):
    blocks = np.array([block.y for block in blocks_of(small, 90)])
    blocks[40], blocks[41] = 0, 1e3 * blocks[41]
    told = small.cell() | {"window": 25, "covariance_samples": 4}
    alone, together = Receiver(**told), Receiver(**told).receive_batch(blocks)
    for y, found in zip(blocks, together, strict=True):
        expected = alone.receive(y)
        assert (found.active.tolist(), found.warnings) == (expected.active.tolist(), expected.warnings)
        if len(found.active):
            assert_same_to_rounding(found.channels, expected.channels)


def test_no_confidence_hangs_on_a_last_bit():
    near_one = 1 - np.array([0, 1.2e-16, 2.3e-16])
    for doubt in np.linspace(0, 30, 61):
        assert np.ptp(doubted(near_one, doubt)) < 0.005


def test_an_overloaded_blocks_confidences_survive_rounding():
    simulation = Simulation(Scenario(active=24))
    receiver = Receiver(**simulation.cell(), learn=False)
    for block in blocks_of(simulation, 12):
        one, other = (receiver.receive(block.y * scale) for scale in (1, 1 + 1e-7))
        np.testing.assert_allclose(one.confidence, other.confidence, atol=0.01)
