"""What `--store` takes, against real SQLite and PostgreSQL."""

import sqlite3
import threading
import traceback
from contextlib import closing

import psycopg
import pytest
from psycopg.conninfo import conninfo_to_dict

from juicerx.cells.database import Database
from juicerx.errors import JuicerxError, Unavailable
from juicerx_clients.local_service import free_port


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def answer(location, query):
    with closing(Database(location)) as database, database.reading() as connection:
        return tuple(connection.exec_driver_sql(query).one())


def test_postgresql_is_reached_in_every_form_with_the_users_options_and_ours(postgres, tmp_path):
    name, port, closed = postgres.new_database().rpartition("/")[2], postgres.port, free_port()
    option = "options=-c%20work_mem%3D7MB"
    for location in (
        f"host=127.0.0.1 port={port} dbname={name} user=juicerx password='a b' options='-c work_mem=7MB'",
        f"dbname = {name} host=127.0.0.1,127.0.0.1 port={closed},{port} user=juicerx options=-cwork_mem=7MB",
        f"postgresql://juicerx:p@ss@127.0.0.1:{closed},127.0.0.1:{port}/{name}?{option}",
        f"postgres://juicerx:a/b?c@127.0.0.1:{port}/{name}?options=-c work_mem=7MB",
        f"postgresql://127.0.0.1:{port}/{name}?user=juicerx&password=a@b&{option}",
        f"postgresql+psycopg://juicerx@/{name}?host=127.0.0.1:{closed}&host=127.0.0.1:{port}&{option}",
    ):
        query = "SELECT current_database(), current_setting('work_mem'), current_setting('lock_timeout')"
        assert answer(location, query) == (name, "7MB", "1min"), location
    assert list(tmp_path.iterdir()) == []


def test_an_at_sign_in_a_databases_name_is_read_as_libpq_reads_it(postgres):
    server, _, plain = postgres.new_database().rpartition("/")
    name, place = f"{plain}@lab", f"127.0.0.1:{postgres.port}"
    with psycopg.connect(f"{server}/postgres", autocommit=True) as connection:
        connection.execute(f'ALTER DATABASE {plain} RENAME TO "{name}"')
    for location in (
        f"postgresql://juicerx@{place}/{name}",
        f"postgresql://juicerx:secret@{place}/{name}?sslmode=disable",
        f"postgresql://{place}/{name}?user=juicerx",
        f"postgresql:///{name}?user=juicerx&host=127.0.0.1&port={postgres.port}",
    ):
        assert conninfo_to_dict(location)["dbname"] == name
        assert answer(location, "SELECT current_database()") == (name,)
    assert answer(f"postgresql://juicerx:12/3@{place}/{plain}%40lab", "SELECT current_database()") == (name,)
    with pytest.raises(Unavailable, match="%40") as refusal:  # the server's own answer would name the database
        Database(f"postgresql://juicerx:secret@{place}/" + "qqq".upper() + "@lab")
    assert "QQQ" not in "".join(traceback.format_exception(refusal.value))


@pytest.mark.parametrize(
    "location",
    [
        "host=127.0.0.1 port={port} password=QQQ",
        "host=127.0.0.1 port={port} password=QQQ ZZZ",
        "host=127.0.0.1 port={port} password='QQQ ZZZ",
        "host=127.0.0.1 port={port} dbname=a;password=QQQ",
        "host=127.0.0.1 port={port} dbname=postgresql://u:QQQ@127.0.0.1",
        "Host=127.0.0.1;Password=QQQ",
        "postgresql://u:QQQ@ZZZ@127.0.0.1:{port}/a",
        "postgresql://u:QQQ/ZZZ@127.0.0.1:{port}/a",
        "postgresql://u:QQQ@127.0.0.1:{port}/ZZZ@127.0.0.1:{port}/a",
        "postgresql://u:QQQ@127.0.0.1:ZZZ/ZZZ@127.0.0.1:{port}/a",
        "postgresql://u:QQQ@%2FZZZ/ZZZ@127.0.0.1:{port}",
        "postgresql://127.0.0.1:{port}/QQQ@127.0.0.1",
        "postgresql://u:QQQ%ZZZ@127.0.0.1:{port}/a",
        "postgresql://127.0.0.1:QQQ/a",
        "postgresql://127.0.0.1:{port}/a?password=QQQ&ZZZ",
        "postgresql://127.0.0.1:{port}/a?password=QQQ@ZZZ",
        "postgresql:/u:QQQ@127.0.0.1/a",
        "u:QQQ@127.0.0.1/a",
        "mysql://127.0.0.1/a?password=QQQ",
    ],
)
def test_no_part_of_a_password_is_printed_or_becomes_a_file(location, tmp_path):
    with pytest.raises(JuicerxError) as refusal:
        Database(location.format(port=free_port()))
    printed = "".join(traceback.format_exception(refusal.value))
    assert "QQQ" not in printed
    assert "ZZZ" not in printed
    assert list(tmp_path.iterdir()) == []


def test_a_file_may_have_an_odd_name_and_a_restored_copy_gets_its_log_back(tmp_path):
    assert answer("snr=10.db", "PRAGMA page_size") == (16384,)
    with closing(sqlite3.connect("snr=10.db")) as original:
        original.execute("VACUUM INTO 'port=1.db'")
    for location in "port=1.db", "sqlite:///port=1.db":
        assert answer(location, "PRAGMA journal_mode") == ("wal",)


def test_a_new_store_waits_for_another_that_is_creating_it():
    """SQLite refuses at once to change the journal's mode under another connection's write."""
    with closing(sqlite3.connect("new.db", isolation_level=None, check_same_thread=False)) as other:
        other.execute("BEGIN IMMEDIATE")
        (release := threading.Timer(0.1, other.rollback)).start()
        assert answer("new.db", "PRAGMA journal_mode") == ("wal",)
        release.join()


def test_an_old_sqlite_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 34, 1))
    with pytest.raises(Unavailable, match=r"expected 3\.35 or later"):
        Database("new.db")
    assert list(tmp_path.iterdir()) == []
