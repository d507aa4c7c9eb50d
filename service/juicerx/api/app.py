"""Assembles the FastAPI application."""

import asyncio
import gc
import logging
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache
from importlib.metadata import version

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline

from juicerx.api import openapi, problems
from juicerx.api.front import Front
from juicerx.api.routes import blocks, cells, health
from juicerx.api.scheduler import Scheduler
from juicerx.api.settings import Settings
from juicerx.cells.station import Station
from juicerx.phy.threads import one_blas_thread
from juicerx.phy.warmup import COMPILING, warm_up

log = logging.getLogger("juicerx")

_DESCRIPTION = """Send each received pilot block, `Y = Phi X^T + W`, and get the active UEs and their MMSE channels.

Bodies are JSON or MessagePack, by `Content-Type` and `Accept`. The examples run from top to bottom."""


def create_app(settings: Settings) -> Front:
    station, ready = Station(settings.store), threading.Event()

    def prepare() -> None:
        station.start()
        warm_up(lambda: log.info(COMPILING))
        gc.freeze()  # a full collection over numba's objects would stall blocks for a tenth of a second
        ready.set()
        log.info("Ready on http://%s:%d", settings.host, settings.port)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        with one_blas_thread:
            threading.Thread(target=prepare, name="prepare", daemon=True).start()
            yield
            await asyncio.to_thread(station.stop)

    app = FastAPIOffline(
        title="juicerx",
        version=version("juicerx"),
        description=_DESCRIPTION,
        lifespan=lifespan,
        redoc_url=None,
        swagger_ui_parameters={"validatorUrl": None, "tryItOutEnabled": True},
    )
    app.state.station, app.state.ready, app.state.scheduler = station, ready, Scheduler()
    for module in (blocks, cells, health):
        app.include_router(module.router)
    problems.add_handlers(app)
    app.openapi = cache(lambda: openapi.document(app))  # type: ignore[method-assign]
    return Front(app)
