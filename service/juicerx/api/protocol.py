"""uvicorn's HTTP protocol, with two savings.

A block that has come whole is offered to the application at once, with no task and no ASGI messages, which are a
sixth of a round trip. And a reply's head and body leave in one write, where two would wake the client twice.
"""

import asyncio
import re
from typing import Any, cast

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

_BLOCKS = re.compile(rb"/v1/cells/([\w.:-]+)/blocks")
_HEAD = b"HTTP/1.1 200 OK\r\n%scontent-length: %d\r\ncontent-type: %s\r\n\r\n"


class Protocol(HttpToolsProtocol):
    """A block's request is held back from uvicorn until it is whole, or the bytes read so far have run out."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self._joining, self._answered = Joining(transport), False
        self._held: tuple[bytes, list[bytes]] | None = None  # a cell's name, and parts of a body
        super().connection_made(cast(asyncio.Transport, self._joining))

    def data_received(self, data: bytes) -> None:
        self._answered = False
        super().data_received(data)
        self._let_go()
        if self._answered and self._idle():
            self.on_response_complete()

    def on_headers_complete(self) -> None:
        parser, match = self.parser, _BLOCKS.fullmatch(self.url)
        usual = parser.get_http_version() == "1.1" and parser.should_keep_alive() and not parser.should_upgrade()
        if match and parser.get_method() == b"POST" and usual and self._idle():
            self._held = match[1], []
        else:
            super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        if self._held:
            self._held[1].append(body)
        else:
            super().on_body(body)

    def on_message_complete(self) -> None:
        if self._held and (
            reply := self.app.answer_at_once(self._held[0].decode(), self.headers, b"".join(self._held[1]))
        ):
            (body, media_type), self._held, self._answered = reply, None, True
            common = b"".join([b"%s: %s\r\n" % pair for pair in self.server_state.default_headers])
            self._joining.flush(_HEAD % (common, len(body), media_type.encode()) + body)
        else:
            self._let_go()
            super().on_message_complete()

    def _idle(self) -> bool:
        return (self.cycle is None or self.cycle.response_complete) and not self.flow.write_paused

    def _let_go(self) -> None:
        if self._held:
            (_, parts), self._held = self._held, None
            super().on_headers_complete()
            for part in parts:
                super().on_body(part)


class Joining:
    """A transport that keeps a write until the next one, or until the event loop's next turn."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport, self._kept, self._loop = transport, b"", asyncio.get_running_loop()
        self.is_closing = transport.is_closing

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def write(self, data: bytes) -> None:
        if self._kept:
            self.flush(data)
        else:
            self._kept = data
            self._loop.call_soon(self.flush)

    def close(self) -> None:
        self.flush()
        self._transport.close()

    def flush(self, more: bytes = b"") -> None:
        kept, self._kept = self._kept, b""
        if (kept or more) and not self.is_closing():
            self._transport.writelines((kept, more))
