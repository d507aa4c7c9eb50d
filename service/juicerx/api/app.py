"""Assembles the HTTP transport around one `Service`."""

import asyncio
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache
from importlib.metadata import version

from fastapi import FastAPI
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline

from juicerx.api import openapi, problems
from juicerx.api.bodies import ReleaseBodies
from juicerx.api.browsers import Browsers
from juicerx.api.front import Front
from juicerx.api.routes import blocks, cells, operation, page, stream
from juicerx.api.service import Service
from juicerx.api.settings import Settings
from juicerx.api.shortcut import Shortcut
from juicerx.api.startup import prepare
from juicerx.api.store_metrics import StoreCollector
from juicerx.phy.kernels.threads import one_blas_thread

_DESCRIPTION = """Send each received pilot block, `Y = Phi X^T + W`, and get the active UEs and their MMSE channels.

Bodies are JSON or MessagePack, by `Content-Type` and `Accept`. The examples run from top to bottom.
For the highest rate, send the same blocks as messages of the WebSocket `/v1/cells/{cell}/stream`."""


def create_app(settings: Settings) -> Browsers:
    service = Service(settings)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        with one_blas_thread:
            threading.Thread(target=prepare, args=[service], name="prepare", daemon=True).start()
            yield
            await asyncio.to_thread(service.station.stop)

    app = FastAPIOffline(
        title="juicerx",
        version=version("juicerx"),
        description=_DESCRIPTION,
        lifespan=lifespan,
        redoc_url=None,
        swagger_ui_parameters={"validatorUrl": None, "tryItOutEnabled": True},
    )
    app.state.service = service  # routes read it through `exchange.service_of`
    app.state.store_collector = StoreCollector(service.station.store)
    for module in (blocks, cells, operation, page, stream):
        app.include_router(module.router)
    app.mount("/page", StaticFiles(directory=page.FILES))
    problems.add_handlers(app)
    app.openapi = cache(lambda: openapi.document(app))  # type: ignore[method-assign]
    return Browsers(Front(ReleaseBodies(Shortcut(app), service.body_limits), settings), settings)
