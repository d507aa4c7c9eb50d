"""A few blocks of the PRACH test of TS 38.104 8.4. tools/prach.py runs enough of them to measure its rates."""

import numpy as np
import pytest

from juicerx import Receiver
from juicerx_clients.simulator.prach import CASES


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return CASES[request.param]


@pytest.fixture(scope="module")
def receiver(case):
    return Receiver(**case.cell)


def errors(receiver, draw, blocks):
    rng, total = np.random.default_rng(0), 0
    for occasion in (draw(rng) for _ in range(blocks)):
        reply = receiver.receive(occasion.y)
        found = dict(zip(reply.active.tolist(), reply.delays, strict=True))
        total += occasion.failures(found) + occasion.false_alarms(found)
    return total


def test_the_faded_preamble_has_the_marks_snr(case):
    rng = np.random.default_rng(0)
    power = np.mean([np.abs(case.in_fading(rng).y) ** 2 for _ in range(100)]) - 1
    assert 10 * np.log10(power) == pytest.approx(case.fading.snr_db, abs=0.7)


def test_a_preamble_at_its_mark_is_found_in_time_in_fading(case, receiver):
    assert errors(receiver, case.in_fading, 10) == 0


def test_noise_gives_no_preamble(case, receiver):
    assert errors(receiver, case.noise, 20) == 0


def test_eight_preambles_20_db_apart_come_right(case, receiver):
    assert errors(receiver, case.crowded, 3) <= 1  # one of 24 may be in a deep fade
