"""Connections to PostgreSQL that turn a vanished or frozen server into an error. This needs psycopg."""

import os
import time
from collections.abc import Generator
from typing import Any

import psycopg
import sqlalchemy as sa

_READ_SILENCE_SECONDS = 10.0  # a read waits for no other transaction, so a live server answers far sooner
_LOCK_SECONDS = 60  # that a write waits for others, which for a large cell take several each
_WRITE_SILENCE_SECONDS = _LOCK_SECONDS + 10.0  # so that a live server is the first to give up
_NETWORK = {"connect_timeout": "3", "tcp_user_timeout": "10000", "keepalives_idle": "5"}  # find a vanished host
# A replica that froze must not hold a lock for ever.
_OPTIONS = f"-c lock_timeout={_LOCK_SECONDS}s -c idle_in_transaction_session_timeout={2 * _LOCK_SECONDS}s"
_WITHHELD = (
    "connecting failed, and the cause might show a password. To see it, write each @ in the URL's password or "
    "database as %40, and each / as %2F"
)
_TAKE_LOCKS = sa.text("SELECT pg_advisory_xact_lock(key) FROM unnest(CAST(:keys AS bigint[])) AS key")


def engine(parameters: dict[str, str], is_private: bool) -> sa.Engine:
    """The user's parameters win over ours. Of several hosts, the first that takes writes is used.

    If the address `is_private`, no error names its host, its port or its database.
    """
    chosen: dict[str, Any] = _NETWORK | parameters
    chosen["options"] = f"{_OPTIONS} {parameters.get('options', os.environ.get('PGOPTIONS', ''))}"
    if "," in parameters.get("host", "") + parameters.get("hostaddr", ""):
        chosen.setdefault("target_session_attrs", "read-write")
    made = sa.create_engine("postgresql+psycopg://", pool_pre_ping=True, hide_parameters=True)

    @sa.event.listens_for(made, "do_connect")
    def connect(_dialect: Any, _record: Any, _arguments: Any, keywords: dict[str, Any]) -> _Connection:
        try:
            return _Connection.connect(**keywords | chosen)
        except (psycopg.Error, UnicodeError):
            if is_private:
                raise psycopg.OperationalError(_WITHHELD) from None
            raise

    @sa.event.listens_for(made, "checkin")
    def end_write(connection: _Connection | None, _record: Any) -> None:
        if connection is not None:
            connection.is_writing = False

    return made


def begin_write(connection: sa.Connection, lock_keys: list[int]) -> None:
    driver: Any = connection.connection.driver_connection
    driver.is_writing = True
    connection.execute(_TAKE_LOCKS, {"keys": lock_keys})


class _Connection(psycopg.Connection):
    """A frozen server's kernel still acknowledges every packet, so only the client can time it out."""

    is_writing = False

    def wait(self, gen: Any, *arguments: Any, **keywords: Any) -> Any:
        try:
            return super().wait(self._until_silent(gen), *arguments, **keywords)
        except TimeoutError as silence:
            self.close()
            raise psycopg.OperationalError(str(silence)) from None

    def _until_silent(self, exchange: Generator[Any, Any, Any]) -> Generator[Any, Any, Any]:
        """psycopg resumes an exchange several times per second, with a true value if its socket is ready."""
        most_seconds = _WRITE_SILENCE_SECONDS if self.is_writing else _READ_SILENCE_SECONDS
        heard_at = time.monotonic()
        try:
            awaited = next(exchange)
            while True:
                ready = yield awaited
                if not ready and time.monotonic() - heard_at > most_seconds:
                    raise TimeoutError(f"the server was silent for {most_seconds:g} s")
                awaited = exchange.send(ready)
                if ready:
                    heard_at = time.monotonic()
        except StopIteration as end:
            return end.value
