"""What comes before any route: the API key, the bound on open requests, HEAD, and requests cut short.

It is plain ASGI because `BaseHTTPMiddleware` is slow.
"""

import asyncio
import hmac
import re
from collections.abc import Awaitable

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from juicerx.api import problems, subprotocols
from juicerx.api.errors import Busy, Unauthorized
from juicerx.api.settings import Settings
from juicerx.errors import Unavailable

_PUBLIC = re.compile(r"/|/health/(live|ready)|/docs|/openapi\.json|/(page|static-offline-docs)/[\w.-]+")  # no cell data


class Front:
    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app = app
        self._key = settings.api_key.strip().encode() if settings.api_key else None
        self._most_requests = settings.max_requests
        self._open_requests = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("method") == "HEAD":
            scope = {**scope, "method": "GET"}  # the server, whose own scope is unchanged, leaves the body out
        if scope["type"] == "lifespan" or _PUBLIC.fullmatch(scope["path"]):
            return await self._app(scope, receive, send)
        try:
            self._check_key(scope)
            self._check_room(scope)
        except (Unauthorized, Busy) as refusal:
            return await problems.response_to(refusal)(scope, receive, send)
        self._open_requests += 1
        has_replied = False

        def send_and_note(message: Message) -> Awaitable[None]:
            nonlocal has_replied
            has_replied = True
            return send(message)

        try:
            await self._app(scope, receive, send_and_note)
        except asyncio.CancelledError:  # by the server, when the time for open requests at shutdown is over
            if has_replied:
                raise
            stopped = Unavailable(None, "the service stopped before it had finished this request; send it again")
            await problems.response_to(stopped)(scope, receive, send)
        finally:
            self._open_requests -= 1

    def _check_key(self, scope: Scope) -> None:
        if self._key is None:
            return
        authorization = dict(scope["headers"]).get(b"authorization", b"")
        scheme, _, token = authorization.partition(b" ")
        key = token.strip() if scheme.lower() == b"bearer" else subprotocols.offered_key(scope)
        if key and hmac.compare_digest(key, self._key):
            return
        got = "another key" if key else "no bearer token"
        raise Unauthorized("Authorization", f"got {got}; expected `Bearer` and the service's JUICERX_API_KEY")

    def _check_room(self, scope: Scope) -> None:
        """Metrics are always served, since they matter most under overload."""
        if self._open_requests >= self._most_requests and scope["path"] != "/metrics":
            raise Busy(None, f"got more than {self._most_requests} requests at once; expected fewer, so try again")
