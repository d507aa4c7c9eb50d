"""The outermost layer of the application, in plain ASGI because `BaseHTTPMiddleware` is slow."""

import re

from fastapi import FastAPI, Request
from starlette.types import Receive, Scope, Send

from juicerx.api import problems
from juicerx.api.routes.blocks import receive_block

_BLOCKS = re.compile(r"/v1/cells/([^/]+)/blocks")


class Front:
    """Calls the block route directly: FastAPI's middleware and routing would add a quarter to its time."""

    def __init__(self, app: FastAPI) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["method"] != "POST" or not (match := _BLOCKS.fullmatch(scope["path"])):
            return await self._app(scope, receive, send)
        scope["app"], scope["path_params"] = self._app, {"cell": match[1]}
        try:
            response = await receive_block(Request(scope, receive))
        except Exception as error:
            response = problems.response_to(error)
        await response(scope, receive, send)
