import numpy as np
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from juicerx.cells.database import Database
from juicerx.cells.schema import VERSION_TABLE, metadata
from juicerx_clients import Client
from juicerx_clients.local_service import local_service


def test_the_migrations_build_the_schema(tmp_path):
    database = Database(str(tmp_path / "store.db"))
    with database.transaction() as connection:
        assert (
            compare_metadata(MigrationContext.configure(connection, opts={"version_table": VERSION_TABLE}), metadata)
            == []
        )
    database.close()


def test_acknowledged_writes_survive_kill_9(tmp_path, small):
    store, y = str(tmp_path / "store.db"), small.block(0).y
    with local_service(store) as service, Client(service.url) as client:
        cell = client.create_cell("kept", **small.cell())
        cell.leave(0)
        cell.set_covariance(1, small.covariances[2])
        cell.update(estimator="ls")
        before = cell.receive(y)
        service.process.kill()
    with local_service(store) as service, Client(service.url) as client:
        cell = client.cell("kept")
        after = cell.receive(y)
        assert after.state_version == before.state_version == 4
        np.testing.assert_array_equal(after.channels, before.channels)
        np.testing.assert_allclose(cell.describe_ue(1)["covariance"], small.covariances[2])
        assert cell.describe()["ues"] == list(range(1, 30))
