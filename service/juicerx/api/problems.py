"""Every error leaves as an RFC 9457 problem document."""

import json
import logging
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.routing import Match, Mount

from juicerx.api import metrics
from juicerx.api.codec import Malformed
from juicerx.api.errors import Busy, Forbidden, Unauthorized, UnsupportedType
from juicerx.errors import InvalidInput, JuicerxError, NotFound, TooLarge, Unavailable

log = logging.getLogger("juicerx")

PROBLEM = "application/problem+json"


_STATUS = {
    Malformed: 400,
    Unauthorized: 401,
    Forbidden: 403,
    Busy: 429,
    NotFound: 404,
    TooLarge: 413,
    UnsupportedType: 415,
    InvalidInput: 422,
    Unavailable: 503,
}
_METHODS = ("GET", "POST", "PUT", "PATCH", "DELETE")
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}, 503: {"Retry-After": "1"}}


def _document(status: int, field: str | None, detail: str) -> dict[str, Any]:
    metrics.REFUSALS.labels(status).inc()
    title = HTTPStatus(status).phrase
    field = field and _sendable(field)
    return {"type": "about:blank", "title": title, "status": status, "detail": _sendable(detail), "field": field}


def _sendable(text: str) -> str:
    """A name that is echoed may hold half a surrogate pair, which a stream's messages cannot carry."""
    return text.encode(errors="backslashreplace").decode()


def _response(document: dict[str, Any], headers: Mapping[str, str] | None = None) -> Response:
    status = document["status"]
    return Response(json.dumps(document), status, headers or _HEADERS.get(status), PROBLEM)


def response_to(error: Exception) -> Response:
    return _response(document_of(error))


def document_of(error: Exception) -> dict[str, Any]:
    if isinstance(error, JuicerxError):
        status = next(_STATUS[kind] for kind in type(error).__mro__ if kind in _STATUS)
        return _document(status, error.field, error.detail)
    if isinstance(error, MemoryError):
        return _document(503, None, "the service ran out of memory for this request; give it more, or lower its limits")
    if isinstance(error, ClientDisconnect):
        return _document(400, "body", "got part of a body and then nothing; expected all of it")
    log.error("A request failed", exc_info=error)
    return _document(500, None, f"the service failed with {type(error).__name__}; its log has the traceback")


def add_handlers(app: FastAPI) -> None:
    async def failed(_: Request, error: Exception) -> Response:
        return response_to(error)

    for kind in JuicerxError, ClientDisconnect, MemoryError, Exception:
        app.add_exception_handler(kind, failed)

    @app.exception_handler(HTTPException)
    async def routing(request: Request, error: HTTPException) -> Response:
        path = request.scope["path"]
        headers = error.headers
        expected = "a route that /docs lists"
        if error.status_code == HTTPStatus.METHOD_NOT_ALLOWED:
            headers = {"Allow": ", ".join(_allowed_methods(app, path))}
            expected = f"another method: {headers['Allow']}"
        detail = f"got {request.method} {path!r}; expected {expected}"
        return _response(_document(error.status_code, None, detail), headers)


def _allowed_methods(app: FastAPI, path: str) -> list[str]:
    """Those of all the path's routes, where Starlette names only the first route's. Static files allow only GET."""
    routes = [route for route in app.routes if not isinstance(route, Mount)]

    def is_routed(method: str) -> bool:
        scope = {"type": "http", "method": method, "path": path, "headers": []}
        return any(route.matches(dict(scope))[0] is Match.FULL for route in routes)

    methods = list(filter(is_routed, _METHODS)) or ["GET"]
    return sorted([*methods, "HEAD"] if "GET" in methods else methods)
