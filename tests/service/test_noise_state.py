"""The noise as cell state: its routes, its store, and how processes learn it together."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from helpers import as_json, blocks_of, cell_as_json, eventually, setup_of
from juicerx.cells.capacity import Capacity
from juicerx.cells.footprint import Size
from juicerx.cells.station import Station
from juicerx.errors import TooLarge
from juicerx.phy.options import Options
from juicerx.phy.setup import UeInput
from juicerx_clients.simulator import Scenario, Simulation

LOUD = Simulation(Scenario(ues=30, antennas=8, pilot_length=12, active=3, snr_db=20, neighbours=30, neighbour_db=-15))
TRUE = LOUD.true_noise_covariance()


def error(found):
    return np.linalg.norm(found - TRUE) / np.linalg.norm(TRUE)


@pytest.fixture
def stations(store):
    both = Station(store), Station(store)
    setup = setup_of(LOUD.pilots, 8, Options(LOUD.noise_variance), covariances=LOUD.covariances, powers=LOUD.powers)
    both[0].store.put_cell("c", setup)
    yield both
    for station in both:
        station.stop()


def feed(station, count, start):
    snapshot = station.snapshots.refresh("c")
    for index, block in enumerate(blocks_of(LOUD, count, start), start):
        station.receive(snapshot, snapshot.options, block.y, index)


def test_a_retried_block_is_sampled_once(stations):
    one, _ = stations
    for _ in range(10):
        feed(one, 2, 0)
    one.learn_noise()
    assert one.store.describe_noise("c")["source"] == "given"


def test_replicas_merge_their_samples_and_a_restart_keeps_the_result(stations, store):
    one, other = stations
    feed(one, 10, 0)
    feed(other, 10, 10)
    one.learn_noise()
    other.learn_noise()  # it has not yet seen the first one's result, so it must not overwrite that
    first = one.store.describe_noise("c")
    assert (first["source"], first["state_version"]) == ("learned", 2)
    feed(other, 20, 20)
    other.learn_noise()
    merged = one.store.describe_noise("c")
    assert merged["samples"] > 2.5 * first["samples"]
    assert error(merged["covariance"]) < 0.25

    restarted = Station(store)
    snapshots = [station.snapshots.refresh("c") for station in (one, restarted)]
    replies = [restarted.receive(snapshot, snapshot.options, LOUD.block(99).y, 99) for snapshot in snapshots]
    np.testing.assert_array_equal(replies[0].reception.channels, replies[1].reception.channels)
    assert replies[0].reception.warnings == []
    restarted.stop()


def test_an_operators_noise_voids_the_samples_before_it(stations):
    one, _ = stations
    feed(one, 10, 0)
    one.store.put_noise("c", np.eye(8))
    one.learn_noise()
    feed(one, 1, 10)
    one.learn_noise()
    np.testing.assert_array_equal(one.store.describe_noise("c")["covariance"], np.eye(8))


def test_a_running_service_learns_within_tens_of_blocks_unless_told_not_to(client, name):
    y = np.array([block.y for block in blocks_of(LOUD, 40)])
    fixed, cell = (client.create_cell(f"{name}-{learn}", **LOUD.cell(), learn=learn) for learn in (False, True))
    for one in fixed, cell:
        one.receive_batch(y)
    eventually(lambda: error(cell.describe_noise()["covariance"]) < 0.35)
    assert (cell.describe_noise()["source"], fixed.describe_noise()["source"]) == ("learned", "given")
    cell.update(noise_variance=None, learn=False)
    assert (cell.describe_noise()["source"], cell.describe_noise()["covariance"]) == ("unknown", None)


@pytest.mark.parametrize(
    ("covariance", "cause"),
    [(np.eye(7), "shape"), (np.triu(np.ones((8, 8))), "Hermitian"), (np.ones((8, 8)), "singular")],
)
def test_an_unusable_noise_is_refused_and_changes_nothing(http, name, covariance, cause):
    path, cell = f"/v1/cells/{name}", cell_as_json(LOUD)
    http.put(path, json=cell)
    refusals = {
        "covariance": http.put(f"{path}/noise", json={"covariance": as_json(covariance)}),
        "noise_covariance": http.put(
            path, json=cell | {"noise_variance": None, "noise_covariance": as_json(covariance)}
        ),
    }
    for field, response in refusals.items():
        assert (response.status_code, response.json()["field"]) == (422, field)
        assert cause in response.json()["detail"]
    assert http.patch(path, json={"noise_variance": [1, 2]}).json()["field"] == "noise_variance"
    found = http.get(f"{path}/noise").json()
    assert (found["state_version"], found["covariance"]) == (1, as_json(LOUD.noise_variance * np.eye(8)))


def test_ues_with_gains_take_no_room_for_matrices(store):
    station = Station(store, Capacity(state_bytes=Size(5, 5, 4, 100).resident_bytes + 100_000))
    station.store.put_cell("c", setup_of(np.eye(4), 100, gains=2.0))
    station.store.put_ue("c", 9, UeInput(np.ones(4), gain=3.0))
    with pytest.raises(TooLarge):
        station.store.put_covariance("c", 9, np.eye(100), None)
    assert [station.store.describe_ue("c", ue)["gain"] for ue in (0, 9)] == [2.0, 3.0]
    station.stop()


def test_a_cell_from_format_0001_has_its_stated_noise_and_goes_on_to_learn(tmp_path):
    station = Station(shutil.copy(Path(__file__).parent.parent / "fixtures/store-0001.db", str(tmp_path)))
    found = station.store.describe_noise("kept")
    assert found["source"] == "given"
    np.testing.assert_array_equal(found["covariance"], 1e-4 * np.eye(2))
    snapshot, rng = station.snapshots.refresh("kept"), np.random.default_rng(0)
    for _ in range(16):
        station.receive(snapshot, snapshot.options, rng.standard_normal((4, 2, 2)) @ [1e-3, 1e-3j], None)
    station.learn_noise()
    found = station.store.describe_noise("kept")
    assert found["source"] == "learned"
    assert found["covariance"][0, 0].real == pytest.approx(2e-6, rel=0.5)
    station.stop()


def test_a_learned_noise_and_gains_of_format_0002_open_whole(tmp_path):
    station = Station(shutil.copy(Path(__file__).parent.parent / "fixtures/store-0002.db", str(tmp_path)))
    found = station.store.describe_noise("noisy")
    assert (found["source"], found["samples"], found["dead_antennas"]) == ("learned", 64, [2])
    np.testing.assert_allclose(found["covariance"], np.diag([1.5922e-4, 2.070846e-2, 0]), atol=1e-8)
    np.testing.assert_allclose(found["offset"][:, 0], 0.3, atol=0.02)
    assert station.store.describe_ue("noisy", 1)["gain"] == 2.0

    snapshot, rng = station.snapshots.refresh("noisy"), np.random.default_rng(1)
    for _ in range(10):
        y = rng.standard_normal((8, 3, 2)) @ [1, 1j] * [0.01, 0.1, 0] + [0.3, 0, 0]
        assert station.receive(snapshot, snapshot.options, y, None).reception.active.size == 0
    station.learn_noise()
    assert station.store.describe_noise("noisy")["samples"] >= 120  # the stored blocks, and the new ones
    station.stop()
