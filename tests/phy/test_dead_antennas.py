"""What a dead antenna costs a cell that does not learn, counted in decomposed covariances."""

import numpy as np
import pytest

from helpers import model_of
from juicerx.phy import pipeline
from juicerx.phy.model import cell
from juicerx.phy.model.time_limit import TimeLimit
from juicerx.phy.options import Options


@pytest.fixture
def receive(paper, monkeypatch):
    """Returns the answer to a block whose antenna 3 is dead, and how many covariances it decomposed."""
    model, decomposed, counts = model_of(paper.pilots, paper.true_covariances()), cell.decomposed, []
    monkeypatch.setattr(cell, "decomposed", lambda matrices: counts.append(len(matrices)) or decomposed(matrices))
    y = paper.block(0).y * (np.arange(20) != 3)

    def receive(short):
        counts.clear()
        found = pipeline.receive(model, Options(paper.noise_variance, learn=False), y, TimeLimit(lambda: short))
        return found.reception, sum(counts)

    return receive


def test_only_the_first_block_decomposes_the_covariances(receive, paper):
    (first, once), (second, again) = receive(short=False), receive(short=False)
    assert (once, again) == (200, 0)
    assert first.active.tolist() == paper.block(0).active.tolist()
    np.testing.assert_array_equal(first.channels, second.channels)


def test_under_a_deadline_the_blocks_share_that_work(receive, paper):
    answers, counts = zip(*(receive(short=True) for _ in range(8)), strict=True)
    assert max(counts) < 50
    assert (sum(counts), counts[-1]) == (200, 0)
    assert all(found.active.tolist() == paper.block(0).active.tolist() for found in answers)
    np.testing.assert_array_equal(answers[-1].channels, receive(short=False)[0].channels)
