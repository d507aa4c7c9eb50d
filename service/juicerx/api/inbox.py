"""The messages of one stream that have been read and not yet answered."""

import asyncio
import itertools
import time
from collections import deque
from typing import NamedTuple

from starlette.types import Receive

from juicerx.api.limits import SMALL_BODY_BYTES, BodyLimits
from juicerx.errors import JuicerxError

_MOST_BYTES = 1 << 20  # a tenth of a second's work at the paper's size; the blocking client relies on this much
# TCP may hold 40 full inboxes. At this long for each, a ping behind them waits the 20 s after which clients give up.
_SLOW_SECONDS = 0.5
_LEAST_MESSAGE_BYTES = 512  # that a message counts as, so that empty ones fill the inbox too
_TURNS_TO_READ = 3  # of the event loop, for bytes to get from the socket through the server into the inbox


class Letter(NamedTuple):
    """One message."""

    body: bytes  # empty if it was refused
    binary: bool
    arrived_at: float  # by `time.perf_counter`
    read_at: float  # later than that, if it was held back outside
    refusal: JuicerxError | None = None


class Inbox:
    """Reads ahead of the answers, so that each message's wait is known.

    While it is full it reads nothing, and TCP holds the sender back. The wait outside cannot be seen, so until the
    backlog is gone, messages count as having arrived when reading first stopped.

    A client's ping waits outside too, behind its blocks. So a stream whose answers are slow reads on, into room that
    it borrows from what all streams share.
    """

    def __init__(self, limits: BodyLimits) -> None:
        self._limits = limits
        self._letters: deque[Letter] = deque()
        self._bytes = 0
        self._borrowed_bytes = 0
        self._is_slow = False
        self._stopped_at: float | None = None
        self.is_closed = False
        self._has_news = asyncio.Event()
        self._has_room = asyncio.Event()

    async def fill(self, receive: Receive) -> None:
        """Runs until the stream ends."""
        try:
            while (message := await receive())["type"] == "websocket.receive":
                text = message.get("text")
                self._put(message["bytes"] if text is None else text.encode(), binary=text is None)
                while self._is_full():
                    self._stopped_at = self._stopped_at or time.perf_counter()
                    self._has_room.clear()
                    await self._has_room.wait()
        finally:
            self.is_closed = True
            self._has_news.set()

    async def first(self) -> Letter | None:
        """The oldest message, which stays until `remove_first`. None once there is nobody to answer."""
        if self._stopped_at and not self._letters:
            for _ in range(_TURNS_TO_READ):
                await asyncio.sleep(0)
            if not self._letters:
                self._stopped_at = None
        while not (self._letters or self.is_closed):
            self._has_news.clear()
            await self._has_news.wait()
        return None if self.is_closed else self._letters[0]

    def oldest(self, most: int) -> list[Letter]:
        """The first message, and those that already wait behind it."""
        return list(itertools.islice(self._letters, most))

    def remove_first(self) -> None:
        letter = self._letters.popleft()
        self._is_slow = time.perf_counter() - letter.read_at >= _SLOW_SECONDS
        size = len(letter.body)
        self._count(-max(size, _LEAST_MESSAGE_BYTES))
        if size > SMALL_BODY_BYTES:
            self._limits.release(size)
        self._has_room.set()

    def clear(self) -> None:
        while self._letters:
            self.remove_first()

    def _is_full(self) -> bool:
        return self._bytes >= _MOST_BYTES and not (self._is_slow and self._limits.spare_backlog_bytes > 0)

    def _count(self, size: int) -> None:
        self._bytes += size
        borrowed = max(self._bytes - _MOST_BYTES, 0)
        self._limits.spare_backlog_bytes -= borrowed - self._borrowed_bytes
        self._borrowed_bytes = borrowed

    def _put(self, body: bytes, binary: bool) -> None:
        refusal = self._refusal_of(len(body))
        now = time.perf_counter()
        letter = Letter(b"" if refusal else body, binary, self._stopped_at or now, now, refusal)
        self._letters.append(letter)
        self._count(max(len(letter.body), _LEAST_MESSAGE_BYTES))
        self._has_news.set()

    def _refusal_of(self, size: int) -> JuicerxError | None:
        """A large message that is let in holds its share of the limit until it is removed."""
        held = 0
        try:
            self._limits.check(size)
            if size > SMALL_BODY_BYTES:
                held = size
                self._limits.hold(size)
        except JuicerxError as refusal:
            self._limits.release(held)
            return refusal.with_traceback(None)  # whose frames would keep the body
        return None
