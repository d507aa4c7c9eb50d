"""Open the store, bring its schema up to date, and hand out transactions."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from juicerx.cells.schema import VERSION_TABLE
from juicerx.errors import Unavailable

_MIGRATIONS = Path(__file__).parent / "migrations"
_REVISIONS = sorted(path.name[:4] for path in (_MIGRATIONS / "versions").glob("[0-9]*.py"))


class Database:
    """`location` is the path of an SQLite file, or a URL. Every failure is raised as `Unavailable`."""

    def __init__(self, location: str) -> None:
        url = sa.make_url(location) if "://" in location else sa.URL.create("sqlite", database=location)
        self.label = str(url.database)
        self._engine = sa.create_engine(url, connect_args={"timeout": 30, "isolation_level": None})
        sa.event.listen(self._engine, "connect", _configure_sqlite)
        self._writer = threading.Lock()
        try:
            self._migrate()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._engine.dispose()

    @contextmanager
    def transaction(self, write: bool = False) -> Iterator[sa.Connection]:
        """A reader sees one consistent state. A writer's changes are on disk when the block ends."""
        with self._writer if write else nullcontext(), self._connection() as connection, connection.begin():
            connection.exec_driver_sql("BEGIN IMMEDIATE" if write else "BEGIN")
            yield connection

    @contextmanager
    def _connection(self) -> Iterator[sa.Connection]:
        try:
            with self._engine.connect() as connection:
                yield connection
        except sa.exc.DBAPIError as error:
            raise Unavailable(None, f"the store {self.label} cannot be used: {error.orig}") from error

    def _migrate(self) -> None:
        with self.transaction() as connection:
            revision = _revision(connection)
        if revision is not None and revision not in _REVISIONS:
            detail = f"has format {revision}, from a newer juicerx; this one reads up to {_REVISIONS[-1]}"
            raise Unavailable(None, f"the store {self.label} {detail}. It was left as it is")
        if revision == _REVISIONS[-1]:
            return
        from alembic import command, config  # slow to import, and seldom needed

        with self._connection() as connection:
            connection.exec_driver_sql("PRAGMA journal_mode = WAL")
        with self.transaction(write=True) as connection:
            settings = config.Config(attributes={"connection": connection})
            settings.set_main_option("script_location", str(_MIGRATIONS).replace("%", "%%"))
            command.upgrade(settings, "head")


def _revision(connection: sa.Connection) -> str | None:
    if not sa.inspect(connection).has_table(VERSION_TABLE):
        return None
    return connection.scalar(sa.text(f"SELECT version_num FROM {VERSION_TABLE}"))


def _configure_sqlite(connection: Any, _: Any) -> None:
    connection.execute("PRAGMA synchronous = FULL")
    connection.execute("PRAGMA foreign_keys = ON")
