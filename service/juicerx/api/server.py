"""Runs the application on uvicorn, in one process or several."""

import gc
import ipaddress
import logging
import multiprocessing
import os
import signal
import socket
import sys
import tempfile
import threading
from typing import Any

import uvicorn
from starlette.types import ASGIApp

from juicerx.api import logs
from juicerx.api.protocol import Protocol
from juicerx.api.settings import Settings
from juicerx.cells.database import Database
from juicerx.errors import Unavailable

log = logging.getLogger("juicerx")


def serve(settings: Settings) -> None:
    logs.configure(settings.log_format)
    if not _probe(settings).is_loopback and not settings.api_key:
        log.warning(
            "WARNING: NO API KEY. Anyone who reaches %s can read, change and delete every cell. Set JUICERX_API_KEY",
            settings.host,
        )
    options: dict[str, Any] = {
        "host": settings.host,
        "port": settings.port,
        "http": Protocol,
        "ws": "none",
        "server_header": False,
        "log_config": None,
        "access_log": False,
        "proxy_headers": False,
        "timeout_keep_alive": 75,
        "timeout_graceful_shutdown": 5,
    }
    # uvicorn stops cleanly on SIGTERM, and then raises it again; that should read as success.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    if settings.workers == 1:
        uvicorn.run(_application(settings), workers=1, **options)
        return
    Database(settings.store).close()  # a bad store is reported once, and a migration runs once
    with tempfile.TemporaryDirectory(prefix="juicerx-") as shared:
        os.environ.update(settings.environment(), PROMETHEUS_MULTIPROC_DIR=shared)
        uvicorn.run(
            f"{__name__}:worker", factory=True, workers=settings.workers, timeout_worker_healthcheck=60, **options
        )


def worker() -> ASGIApp:
    """One of several, which stops by itself if its parent is killed."""

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=follow_parent, daemon=True).start()
    logs.configure((settings := Settings()).log_format)
    return _application(settings)


def _application(settings: Settings) -> ASGIApp:
    gc.disable()  # imports leave little garbage, and looking for it is an eighth of the time to start
    from juicerx.api.app import create_app  # the parent of several workers never needs numba

    gc.freeze()
    gc.enable()
    sys.setswitchinterval(0.0002)  # how long background work may keep a block waiting for the GIL
    return create_app(settings)


def _probe(settings: Settings) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    """The address that the host stands for, if it can be listened on."""
    try:
        family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
        with socket.create_server((settings.host, settings.port), family=family) as listener:
            return ipaddress.ip_address(listener.getsockname()[0])
    except OSError as error:
        raise Unavailable(None, f"cannot listen on {settings.host}:{settings.port}: {error.strerror}") from None
