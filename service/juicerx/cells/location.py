"""What the setting `store` names: an SQLite file, or PostgreSQL by a URL or by libpq's `key=value` string.

A location may hold a password anywhere if it is mistyped, so no error here repeats any of it.
"""

import os
import re
from typing import NamedTuple
from urllib.parse import parse_qsl, quote, unquote

import sqlalchemy as sa

from juicerx.errors import InvalidInput, Unavailable

_EXPECTED = "the path of an SQLite file, postgresql://user:password@host/name, or 'host=... dbname=...'"
_POSTGRES_SCHEME = re.compile(r"\s*postgres(ql)?(\+\w+)?://", re.IGNORECASE)
_KEYWORD = re.compile(r"(^|[\s;])(host|hostaddr|port|dbname|user|password|service)\s*=", re.IGNORECASE)
_SECRET = re.compile(r"(password|pwd)\s*=|://", re.IGNORECASE)
_BROKEN_URL = re.compile(r"^\s*postgres(ql)?:|^(?![a-z]:[/\\])[^/\\]+:.*@", re.IGNORECASE)  # but not a Windows drive
_QUERY = re.compile(r"\?(?=\w+=)")
_HOSTS = re.compile(r"([/@][^,]*|[\w.:%-]*)(,([/@][^,]*|[\w.:%-]*))*")  # sockets' folders, names or addresses
_PORTS = re.compile(r"[0-9,]*")
_SERVERS = re.compile(r"((\[[^\]]*\]|[\w.%-]*)(:\d+)?(,|$))+")  # in a URL, each with its port


class PostgresAddress(NamedTuple):
    parameters: dict[str, str]  # by libpq's keywords
    is_private: bool  # its host, port or database may be part of a password whose @ or / was not encoded


def sqlite_url(location: str) -> sa.URL | None:
    """None if the location is PostgreSQL's."""
    if _POSTGRES_SCHEME.match(location):
        return None
    is_store_already = os.path.isfile(location) and not _SECRET.search(location)
    if _KEYWORD.search(location) and not (is_store_already and " " not in location):
        return None
    if location.startswith("sqlite:///"):
        url = sa.make_url(location)
    elif _SECRET.search(location) or (_BROKEN_URL.search(location) and not is_store_already):
        raise InvalidInput("store", f"got another kind of address; expected {_EXPECTED}")
    else:
        url = sa.URL.create("sqlite", database=location)
    if url.database in (None, "", ":memory:"):
        raise InvalidInput("store", f"got no file's name; expected {_EXPECTED}")
    return url


def postgres_address(location: str) -> PostgresAddress:
    try:
        from psycopg import ProgrammingError
        from psycopg.conninfo import conninfo_to_dict, make_conninfo
    except ImportError:
        raise Unavailable(None, "PostgreSQL needs psycopg: install juicerx with its `postgres` extra") from None
    scheme = _POSTGRES_SCHEME.match(location)
    try:
        base, query, is_private = _split_url(location[scheme.end() :]) if scheme else (location, {}, False)
        parameters = {key: str(value) for key, value in conninfo_to_dict(make_conninfo(base, **query)).items()}
    except (ProgrammingError, ValueError):
        raise _unreadable("that does not parse, or has a keyword that libpq lacks") from None
    if not _HOSTS.fullmatch(parameters.get("host", "")) or not _PORTS.fullmatch(parameters.get("port", "")):
        raise _unreadable("whose host or port is not one")
    if any(_SECRET.search(value) for key, value in parameters.items() if "password" not in key and "oauth" not in key):
        raise _unreadable("with a password or a URL inside another value")
    return PostgresAddress(parameters, is_private)


def _split_url(rest: str) -> tuple[str, dict[str, str], bool]:
    """A URL that libpq reads as it was meant, the query's parameters, and `is_private`. `rest` follows the scheme."""
    address, *query = _QUERY.split(rest, maxsplit=1)
    credentials, at, place = _split_credentials(address)
    user, colon, password = credentials.partition(":")
    base = f"postgresql://{quote(unquote(user), safe='')}{colon}{quote(unquote(password), safe='')}{at}{place}"

    pairs = parse_qsl("".join(query), strict_parsing=True)
    parameters = dict(pairs)
    hosts = [value for key, value in pairs if key == "host"]
    if len(hosts) > 1 or (hosts and hosts[0].count(":") == 1):  # SQLAlchemy's form: host=a:5432&host=b:5433
        parameters["host"] = ",".join(host.partition(":")[0] for host in hosts)
        parameters.setdefault("port", ",".join(host.partition(":")[2] for host in hosts))
    return base, parameters, "@" in place and ":" in address.rpartition("@")[0]


def _split_credentials(address: str) -> tuple[str, str, str]:
    """As in libpq, they end before the first /, and a later @ is part of the database's name.

    A password may still hold a / where that reading leaves no server, or where the only @ has a server after it.
    """
    authority, slash, name = address.partition("/")
    credentials, at, servers = authority.rpartition("@")
    has_later_server = not at and ":" in servers and re.search("@.*[:/]", name) is not None
    if "@" not in name or (_SERVERS.fullmatch(servers) and not has_later_server):
        return credentials, at, servers + slash + name
    credentials, at, place = address.rpartition("@")
    user, _, password = credentials.partition(":")
    if "/" in user or "/" in password.partition("@")[2]:
        raise _unreadable("with an @ that may belong to its password or to its database's name")
    return credentials, at, place


def _unreadable(reason: str) -> InvalidInput:
    advice = "Percent-encode special characters in a URL, and put a value with spaces in single quotes otherwise"
    return InvalidInput("store", f"got a PostgreSQL address {reason}; expected {_EXPECTED}. {advice}")
