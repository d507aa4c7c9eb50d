"""Open the store, bring its schema up to date, and hand out transactions."""

import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

import sqlalchemy as sa

from juicerx.cells import sqlite
from juicerx.cells.location import postgres_address, sqlite_url
from juicerx.cells.schema import VERSION_TABLE
from juicerx.errors import Unavailable

_MIGRATIONS = Path(__file__).parent / "migrations"
_REVISIONS = sorted(path.name[:4] for path in (_MIGRATIONS / "versions").glob("[0-9]*.py"))
EVERY_CELL = ""  # a lock that no cell's name can take


class Database:
    """`location` is an SQLite file or a PostgreSQL address. Every failure to use it is raised as `Unavailable`."""

    def __init__(self, location: str) -> None:
        url = sqlite_url(location)
        self._sqlite = url is not None
        if url is not None:
            self.label = str(url.database)
            self._engine = sqlite.engine(url)
        else:
            parameters, is_private = postgres_address(location)
            from juicerx.cells import postgres  # its driver is optional

            host = parameters.get("host") or parameters.get("hostaddr") or "the default host"
            self.label = "on PostgreSQL" if is_private else f"{parameters.get('dbname', 'PostgreSQL')} on {host}"
            self._engine = postgres.engine(parameters, is_private)
            self._begin_postgres_write = postgres.begin_write
        self._writer = threading.Lock() if self._sqlite else nullcontext()
        try:
            self._migrate()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._engine.dispose()

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        """Sees one consistent state."""
        with self._connection() as connection, connection.begin():
            connection.exec_driver_sql("BEGIN" if self._sqlite else "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
            yield connection

    @contextmanager
    def writing(self, *locks: str) -> Iterator[sa.Connection]:
        """Excludes every writer that names one of the same locks. The changes are on disk when the block ends."""
        with self._writer, self._connection() as connection, connection.begin():
            if self._sqlite:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            else:  # always in one order, so that no two writers wait for each other
                keys = sorted({zlib.crc32(lock.encode()) for lock in locks})
                self._begin_postgres_write(connection, keys)
            yield connection

    @contextmanager
    def _connection(self) -> Iterator[sa.Connection]:
        try:
            with self._engine.connect() as connection:
                yield connection
        except (sa.exc.DBAPIError, sa.exc.TimeoutError) as error:
            cause = str(getattr(error, "orig", error)).partition("\n")[0]
            hint = ". Is its disk full?" if "I/O" in cause else ""
            raise Unavailable(None, f"the store {self.label} cannot be used: {cause}{hint}") from error

    def _migrate(self) -> None:
        with self.reading() as connection:
            tables = sa.inspect(connection).get_table_names()
            revision = None
            if VERSION_TABLE in tables:
                revision = connection.scalar(sa.text(f"SELECT version_num FROM {VERSION_TABLE}"))
            damage = connection.scalar(sa.text("PRAGMA quick_check(1)")) if self._sqlite else "ok"
        if damage != "ok":
            self._refuse(f"is corrupt ({' '.join(damage.split())})")
        if revision is None and tables and self._sqlite:
            self._refuse("is another program's database")
        if revision is not None and revision not in _REVISIONS:
            self._refuse(f"has format {revision}, from a newer juicerx; this one reads up to {_REVISIONS[-1]}")
        if self._sqlite:
            with self._connection() as connection:
                sqlite.use_write_ahead_log(connection)
        if revision == _REVISIONS[-1]:
            return
        from alembic import command, config  # slow to import, and seldom needed

        with self.writing(EVERY_CELL) as connection:
            settings = config.Config(attributes={"connection": connection})
            settings.set_main_option("script_location", str(_MIGRATIONS).replace("%", "%%"))
            command.upgrade(settings, "head")

    def _refuse(self, reason: str) -> None:
        raise Unavailable(None, f"the store {self.label} {reason}. It was left as it is")
