"""The outermost layer of the application: the API key, the bound on open requests, and the short cuts for blocks.

It is plain ASGI because `BaseHTTPMiddleware` is slow.
"""

import hmac
import re

from fastapi import FastAPI, Request
from starlette.types import Receive, Scope, Send

from juicerx.api import problems
from juicerx.api.bodies import Headers
from juicerx.api.routes.blocks import answer_at_once, receive_block
from juicerx.api.settings import Settings

_BLOCKS = re.compile(r"/v1/cells/([^/]+)/blocks")
_OPEN = re.compile(r"/|/health/(live|ready)|/docs|/openapi\.json|/(page|static-offline-docs)/[\w.-]+")  # no cell data


class Front:
    def __init__(self, app: FastAPI, settings: Settings) -> None:
        self._app, self._most_requests, self._requests = app, settings.max_requests, 0
        self._key = settings.api_key.strip().encode() if settings.api_key else None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        block = scope.get("method") == "POST" and _BLOCKS.fullmatch(scope["path"])
        if not block and (scope["type"] != "http" or _OPEN.fullmatch(scope["path"])):
            return await self._app(scope, receive, send)
        if refusal := self._refusal(scope):
            return await problems.response_to(refusal)(scope, receive, send)
        self._requests += 1
        try:
            if not block:
                return await self._app(scope, receive, send)
            # FastAPI's middleware and routing would add a quarter to a block's time.
            scope["app"], scope["path_params"] = self._app, {"cell": block[1]}
            try:
                response = await receive_block(Request(scope, receive))
            except Exception as error:
                response = problems.response_to(error)
            await response(scope, receive, send)
        finally:
            self._requests -= 1
            self._app.state.bodies.release(scope)

    def answer_at_once(self, cell: str, headers: Headers, body: bytes) -> tuple[bytes, str] | None:
        """A block's reply and its media type, if no other request is open and nothing is wrong with this one."""
        if self._requests or self._unauthorized(headers):
            return None
        try:
            return answer_at_once(self._app.state, cell, headers, body)
        except Exception:  # the route meets the same error, and reports it
            return None

    def _refusal(self, scope: Scope) -> Exception | None:
        if refusal := self._unauthorized(scope["headers"]):
            return refusal
        if self._requests >= self._most_requests and scope["path"] != "/metrics":
            return problems.Busy(
                None, f"got more than {self._most_requests} requests at once; expected fewer, so try again"
            )
        return None

    def _unauthorized(self, headers: Headers) -> Exception | None:
        if self._key is None:
            return None
        scheme, _, token = dict(headers).get(b"authorization", b"").partition(b" ")
        if scheme.lower() == b"bearer" and hmac.compare_digest(token.strip(), self._key):
            return None
        got = "another key" if token else "no bearer token"
        return problems.Unauthorized("Authorization", f"got {got}; expected `Bearer` and the service's JUICERX_API_KEY")
