"""Ends a stream so that its close code arrives, however much its client is still sending.

uvicorn closes the socket right after the close frame. With unread input, that resets the connection, and the client
loses what it had not yet read. Here input is read and discarded until the client has closed too (RFC 6455, 7.1.1).
"""

import asyncio

from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol
from websockets.frames import CloseCode
from websockets.protocol import State

_SHARE_OF_SHUTDOWN = 0.8  # of the time for open requests, so that a silent client is gone before that is over
_QUIET_SECONDS = 0.25  # without input, after which a client is taken to have sent all; longer than most round trips


class LingeringProtocol(WebSocketsSansIOProtocol):
    _quiet_timer: asyncio.TimerHandle | None = None

    def shutdown(self) -> None:
        if self.transport.is_closing():
            return
        if not self._is_accepted():
            return super().shutdown()
        if self.conn.state is State.OPEN:
            self.conn.send_close(CloseCode.SERVICE_RESTART)
        self._linger(min(self.close_timeout, _SHARE_OF_SHUTDOWN * (self.config.timeout_graceful_shutdown or 0)))

    def handle_parser_exception(self) -> None:
        """Called for an oversized or malformed message, and again for all input after it."""
        if not self._is_accepted():
            return super().handle_parser_exception()
        if not self.close_sent:
            self._linger(self.close_timeout)
        # The client's close frame can no longer be recognised, and it waits for this side to end. A proxy drops the
        # whole connection at that end, so it comes only once the client has stopped sending.
        if self._quiet_timer:
            self._quiet_timer.cancel()
        if self.conn.parser_exc:
            self._quiet_timer = self.loop.call_later(_QUIET_SECONDS, self._end_output)

    def _is_accepted(self) -> bool:
        return self.handshake_complete and self.initial_response is None and self.conn.state is not State.CONNECTING

    def _linger(self, seconds: float) -> None:
        """With `close_sent`, uvicorn discards messages, and closes at the client's close frame or at its end."""
        self.stop_keepalive()
        if not self.close_sent and (close := self.conn.close_sent):
            self.transport.write(b"".join(self.conn.data_to_send()))
            self.queue.put_nowait({"type": "websocket.disconnect", "code": close.code, "reason": close.reason})
        self.close_sent = True
        self.read_paused = False
        self.transport.resume_reading()
        if self.close_timer:
            self.close_timer.cancel()
        self.close_timer = self.loop.call_later(seconds, self.transport.abort)

    def _end_output(self) -> None:
        if not self.transport.is_closing():
            self.transport.write_eof()
