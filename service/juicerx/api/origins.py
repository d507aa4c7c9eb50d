"""Origins and hosts, as browsers write them in headers."""

import re
from typing import NamedTuple, Self

_ADDRESS = re.compile(
    r"(?:(?P<scheme>[a-z][a-z0-9+.-]*)://)?(?P<name>[\w.-]+|\[[0-9a-f:.]+\])(?::(?P<port>[0-9]{1,5}))?"
)
_DEFAULT_PORTS = {"http": 80, "https": 443}


class Address(NamedTuple):
    scheme: str | None  # None in a host
    name: str
    port: int | None  # None in a host that states none

    @classmethod
    def of(cls, text: str) -> Self | None:
        """From `[scheme://]name[:port]`. None for anything else."""
        if not (match := _ADDRESS.fullmatch(text.strip().lower())):
            return None
        scheme, name, port = match.groups()
        return cls(scheme, name, int(port) if port else _DEFAULT_PORTS.get(scheme))


def listed_origins(text: str) -> set[Address]:
    """From origins with commas between them."""
    origins = set()
    for item in text.replace(",", " ").split():
        origin = Address.of(item.removesuffix("/"))
        if not (origin and origin.scheme):
            raise ValueError("expected origins like http://lab.example:3000, with commas between them")
        origins.add(origin)
    return origins
