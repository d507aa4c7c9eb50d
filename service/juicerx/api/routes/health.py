"""Liveness and readiness."""

from fastapi import APIRouter, Request, Response

from juicerx.api import schemas
from juicerx.api.exchange import respond
from juicerx.api.openapi import described
from juicerx.errors import Unavailable

router = APIRouter(prefix="/health", tags=["Operation"])


@router.get("/live", **described(schemas.Health))
async def live(request: Request) -> Response:
    """The process answers."""
    return respond(request, {"status": "live"})


@router.get("/ready", **described(schemas.Health))
async def ready(request: Request) -> Response:
    """Kernels are compiled and warm, and the stored cells are loaded."""
    if not request.app.state.ready.is_set():
        raise Unavailable(None, "the service is still compiling its kernels or loading its cells")
    return respond(request, {"status": "ready"})
