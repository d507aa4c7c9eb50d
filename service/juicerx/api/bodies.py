"""Reads request bodies within a limit on each, and on all that are in memory at once."""

import asyncio

from fastapi import Request
from starlette.requests import ClientDisconnect
from starlette.types import Scope

from juicerx.api.problems import Busy
from juicerx.errors import TooLarge

_SMALL = 1 << 16  # bodies up to here are bounded by the number of requests, so an upload never crowds blocks out
_IDLE_SECONDS = 60

Headers = list[tuple[bytes, bytes]]


def header(headers: Headers, name: bytes) -> str:
    """The first of that lower-case name, or nothing; several times quicker than `request.headers`."""
    for key, value in headers:
        if key == name:
            return value.decode("latin-1")
    return ""


class Bodies:
    def __init__(self, limit: int) -> None:
        self.limit, self._held = limit, 0

    async def read(self, request: Request) -> bytes:
        """Bytes are counted as they come, since a length need not be declared. `release` must follow."""
        declared = header(request.scope["headers"], b"content-length")
        self._check(int(declared) if declared.isdecimal() else 0)
        parts, size, message = [], 0, await request.receive()
        while message["type"] == "http.request":
            parts.append(part := message.get("body", b""))
            self._check(size := size + len(part))
            if size > _SMALL:
                self._held += size - request.scope.get("held", 0)
                request.scope["held"] = size
                if self._held > 2 * self.limit:
                    raise Busy(
                        "body", "got more large bodies at once than there is room for; expected fewer, so try again"
                    )
            if not message.get("more_body"):
                return b"".join(parts)
            try:
                message = await asyncio.wait_for(request.receive(), _IDLE_SECONDS)
            except TimeoutError:
                break
        raise ClientDisconnect

    def release(self, scope: Scope) -> None:
        self._held -= scope.pop("held", 0)

    def _check(self, size: int) -> None:
        if size > self.limit:
            raise TooLarge("body", f"got {size} bytes or more; expected at most {self.limit} (JUICERX_MAX_BODY_BYTES)")
