"""A wrong description: the standing warning that traffic raises, and the changes that `check` finds."""

import copy
import pickle

import numpy as np
import pytest

from helpers import kinds
from juicerx import Receiver
from juicerx.cells.station import Station
from juicerx.phy.options import Options
from misdescribed import CARRIERS, Bench, errors_of
from reference import gaussian

BENCH = Bench()
MISTAKES = {
    "conjugated pilots": ({"pilots": BENCH.pilots.conj()}, "pilots"),
    "conjugated covariances": ({"covariances": BENCH.covariances.conj()}, "covariances"),
    "FFT order": ({"frequencies": np.fft.ifftshift(CARRIERS)}, "frequencies"),
    "other sign": ({"frequencies": -CARRIERS}, "frequencies"),
    "indices for Hz": ({"frequencies": CARRIERS / 30e3}, "frequencies"),
    "narrow range": ({"max_delay": 3e-7}, "max_delay"),
    "noise 6 dB low": ({"noise_variance": BENCH.noise_variance / 4}, "noise_variance"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_check_finds_the_field_to_change(mistake):
    wrong, field = MISTAKES[mistake]
    fields, blocks = BENCH.fields | wrong, BENCH.blocks(36)
    report = Receiver(**fields).check([y for y, _ in blocks[:16]])
    assert not report.fits
    assert field in report.changes
    errors, warned = errors_of(Receiver(**fields | report.changes, learn=False), blocks[16:])
    assert errors <= 1
    assert warned <= 2


def test_check_passes_a_right_description_and_changes_nothing():
    receiver, shares = Receiver(**BENCH.fields), []
    before = receiver.describe()
    report = receiver.check([y for y, _ in BENCH.blocks(16)], progress=shares.append)
    assert (report.fits, report.changes) == (True, {})
    assert shares == sorted(shares)
    assert shares[-1] == 1
    np.testing.assert_equal(receiver.describe(), before)


def test_check_gives_up_on_another_cell_s_blocks():
    report = Receiver(**BENCH.fields).check([y for y, _ in Bench(seed=1).blocks(16)])
    assert (report.fits, report.changes) == (False, {})
    assert report.findings[0] == "Nothing that I tried fits."


@pytest.fixture(scope="module")
def warned():
    """A cell whose UEs have been arriving early."""
    receiver = Receiver(**BENCH.fields)
    errors_of(receiver, BENCH.blocks(24, early_by=1.5e-6))
    return receiver


def test_a_standing_warning_names_the_field_and_caps_clean_blocks_too(warned):
    standing = warned.describe()["standing_warning"]
    assert standing.startswith("offsets:")
    assert "min_delay" in standing
    y, active = BENCH.blocks(1)[0]
    found = copy.deepcopy(warned).receive(y)
    assert (found.active.tolist(), found.warnings) == (active.tolist(), [standing])
    assert found.confidence.max() <= 0.85


def test_a_standing_warning_ends_when_the_traffic_fits_again(warned):
    receiver = pickle.loads(pickle.dumps(warned))
    assert receiver.describe()["standing_warning"]
    errors_of(receiver, BENCH.blocks(40))
    assert receiver.describe()["standing_warning"] is None
    assert receiver.receive(BENCH.blocks(41)[-1][0]).confidence.min() > 0.95


def test_min_delay_lets_ues_be_early():
    receiver = Receiver(**BENCH.fields | {"min_delay": -1.5e-6, "max_delay": 5e-7})
    assert errors_of(receiver, BENCH.blocks(24, early_by=1.5e-6)) == (0, 0)


def test_ues_on_the_edge_of_the_range_raise_no_standing_warning():
    """On a bench, every delay is zero. One of these blocks happens to be solved better in a wider range."""
    rng = np.random.default_rng(166)
    pilots = np.exp(2j * np.pi * rng.random((12, 20)))
    receiver = Receiver(pilots, antennas=6, frequencies=30e3 * np.arange(12), max_delay=3e-6)
    for _ in range(8):
        receiver.receive(pilots[:, rng.choice(20, 3, replace=False)] @ gaussian(rng, 3, 6) + 0.1 * gaussian(rng, 12, 6))
    assert receiver.describe()["standing_warning"] is None


def test_interferers_raise_no_standing_warning():
    rng, receiver = np.random.default_rng(0), Receiver(**BENCH.fields)
    replies = [receiver.receive(y + gaussian(rng, 24, 1) @ gaussian(rng, 1, 8)) for y, _ in BENCH.blocks(24)]
    assert receiver.describe()["standing_warning"] is None
    assert sum("interference" in kinds(reply) for reply in replies) > 12


def test_replicas_share_a_standing_warning(store):
    one, other = Station(store), Station(store)
    one.store.put_cell("c", BENCH.setup(Options(BENCH.noise_variance)))
    snapshot = one.snapshots.refresh("c")
    for y, _ in BENCH.blocks(16, early_by=1.5e-6):
        one.receive(snapshot, snapshot.options, y, None)
    one.learn_noise()
    standing, snapshot = other.store.describe_cell("c")["standing_warning"], other.snapshots.refresh("c")
    assert "min_delay" in standing
    assert other.receive(snapshot, snapshot.options, BENCH.blocks(1)[0][0], None).reception.warnings == [standing]
    one.stop()
    other.stop()
