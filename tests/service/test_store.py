import shutil
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from helpers import setup_of
from juicerx.cells.capacity import Capacity
from juicerx.cells.database import Database
from juicerx.cells.footprint import Size
from juicerx.cells.schema import VERSION_TABLE, metadata
from juicerx.cells.station import Station
from juicerx.errors import TooLarge, Unavailable
from juicerx.phy.setup import UeInput

FIXTURES = Path(__file__).parent.parent / "fixtures"
TWO_UES = setup_of(np.eye(2), 2)


def test_the_migrations_build_the_schema(store):
    with closing(Database(store)) as database, database.reading() as connection:
        assert (
            compare_metadata(MigrationContext.configure(connection, opts={"version_table": VERSION_TABLE}), metadata)
            == []
        )


def test_concurrent_writers_each_get_their_own_version(store):
    stations, together = [Station(store) for _ in range(4)], threading.Barrier(4)

    def write(number):
        together.wait()
        stations[number].store.put_cell("c", TWO_UES)
        together.wait()
        for ue in range(5):
            stations[number].store.put_ue("c", 10 * (number + 1) + ue, UeInput([1, 1j]))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(4)))
    snapshot = stations[0].snapshots.refresh("c")
    assert (snapshot.version, len(snapshot.model.ids)) == (4 + 20, 2 + 20)
    for station in stations:
        station.stop()


def test_capacity_counts_cells_and_joins_and_a_refusal_changes_nothing(store):
    station = Station(
        store, Capacity(cells=2, state_bytes=Size(1, 0, 2, 2).resident_bytes + Size(3, 0, 2, 2).resident_bytes)
    )
    for name in "a", "b", "b":
        station.store.put_cell(name, TWO_UES)
    with pytest.raises(TooLarge, match="JUICERX_MAX_CELLS"):
        station.store.put_cell("c", TWO_UES)
    with pytest.raises(TooLarge, match="JUICERX_MAX_STATE_BYTES"):
        station.store.put_ue("a", 2, UeInput([1, 1]))
    assert station.store.describe_cell("a")["state_version"] == 1
    station.store.delete_ue("b", 0)
    assert station.store.put_ue("a", 2, UeInput([1, 1]))
    station.stop()


def execute(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute(statement)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_text("time,power\n" * 100), "not a database"),
        (lambda path: path.write_bytes(path.read_bytes()[:20_000]), "malformed|corrupt"),
        (lambda path: path.write_bytes(path.read_bytes()[:-8192] + b"\xff" * 8192), "malformed|corrupt"),
        (lambda path: execute(path, f"UPDATE {VERSION_TABLE} SET version_num = '9999'"), "newer juicerx"),
        (lambda path: execute(path, f"DROP TABLE {VERSION_TABLE}"), "another program"),
    ],
)
def test_a_store_that_cannot_be_trusted_is_named_and_left_alone(tmp_path, spoil, message):
    spoil(path := Path(shutil.copy(FIXTURES / "store-0001.db", tmp_path)))
    before = path.read_bytes()
    with pytest.raises(Unavailable, match=message):
        Database(str(path))
    assert path.read_bytes() == before


@pytest.mark.parametrize("fixture", sorted(FIXTURES.glob("store-*.db")), ids=lambda path: path.stem)
def test_a_store_from_every_release_opens_whole(tmp_path, fixture):
    """Each holds the cell `kept`, caught halfway through its second window. These files are never rewritten."""
    station = Station(shutil.copy(fixture, str(tmp_path)))
    cell = station.store.describe_cell("kept")
    assert (cell["ues"], cell["window_index"], cell["window_blocks"]) == ([0, 1, 2, 7], 1, 10)
    assert (cell["state_version"], cell["noise_variance"], cell["hyperparameters"]) == (6, 1e-4, {"admm": {"rho": 0.5}})
    ues = [station.store.describe_ue("kept", ue) for ue in cell["ues"]]
    assert [(ue["source"], ue["samples"]) for ue in ues] == [
        ("learned", 20),
        ("given", None),
        ("samples", 2),
        ("white", None),
    ]
    np.testing.assert_array_equal(ues[1]["covariance"], [[2, 1j], [-1j, 1]])
    np.testing.assert_array_equal(ues[3]["pilot"], [1, 1j, -1, -1j])

    snapshot, y = station.snapshots.refresh("kept"), np.outer([1, 0, 0, 0], [1, 1j])
    assert station.receive(snapshot, snapshot.options, y, None).index == 30
    assert station.receive(snapshot, snapshot.options, y, 40).reception.active.tolist() == [0]
    station.record()
    station.publish()
    assert station.store.describe_ue("kept", 0)["samples"] == 31
    station.stop()
