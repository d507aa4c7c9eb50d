import threading

import numpy as np
import pytest

from helpers import blocks_of, eventually, model_of
from juicerx.phy import mmse
from juicerx.phy.detectors.ep import propagation
from juicerx.phy.kernels.jit import kernel
from juicerx.phy.kernels.team import add_up, in_halves
from juicerx.phy.problem import Problem
from juicerx_clients.simulator import Scenario, Simulation


@pytest.mark.parametrize(("ues", "least_noise", "strangers"), [(201, 1.0, 0), (201, 0.01, 2), (1, 1.0, 0)])
def test_two_threads_give_the_answer_of_one(monkeypatch, ues, least_noise, strangers):
    simulation = Simulation(Scenario(ues=ues, active=min(ues, 10), snr_db=9))
    model = model_of(simulation.pilots, simulation.true_covariances())
    for block in blocks_of(simulation, 5):
        problem, answers = Problem.of(model, block.y, simulation.noise_variance).in_double_precision(), []
        for two in False, True:
            for module in propagation, mmse:
                monkeypatch.setattr(module, "worth_two_threads", lambda _, two=two: two)
            estimate = mmse.iterative_posterior(problem, block.active)
            found = propagation.propagate(problem, least_noise, 0.7, 30, strangers)
            answers.append([*found, estimate.channels, estimate.error_variance])
        for alone, shared in zip(*answers, strict=True):
            np.testing.assert_allclose(shared, alone, rtol=1e-6, atol=1e-9)


@kernel
def wait_for_the_other(team, matrix):
    add_up(team, matrix, matrix, np.zeros(1))


@pytest.mark.parametrize("failing", [0, 1])
def test_a_thread_that_fails_leaves_the_other_free(failing):
    def work(team, first, _):
        if first == failing:
            raise MemoryError
        wait_for_the_other(team, np.zeros((1, 1), complex))

    before = set(threading.enumerate())
    with pytest.raises(MemoryError):
        in_halves(work, 2, 5)
    eventually(lambda: set(threading.enumerate()) <= before)
