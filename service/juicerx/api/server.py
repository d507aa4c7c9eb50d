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

from juicerx.api import failure, logs
from juicerx.api.closing import LingeringProtocol
from juicerx.api.settings import Settings
from juicerx.api.writes import JoiningProtocol
from juicerx.cells.database import Database
from juicerx.errors import Unavailable

log = logging.getLogger("juicerx")

_KEEP_ALIVE_SECONDS = 75  # longer than a proxy's usual 60, so that the proxy is the one to close an idle connection
_WORKER_SILENCE_SECONDS = 60  # before a worker is taken for dead; one that imports or compiles is slow to answer
_GIL_SWITCH_SECONDS = 0.0002  # how long background work may keep a block waiting for the GIL
_PING_SECONDS = 20  # keeps an idle stream open through a proxy, and makes TCP notice a client that has vanished
_MESSAGE_EXCESS_BYTES = 4 << 20  # a message this far past the limit on a body still gets its 413; more ends the stream
_LARGEST_MESSAGE_BYTES = 64 << 20  # twice the largest block in MessagePack; uvicorn holds a message until it is whole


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
        "http": JoiningProtocol,
        "ws": LingeringProtocol,
        "ws_per_message_deflate": False,  # samples are noise-like, so it would cost much and save nothing
        "ws_max_size": min(settings.max_body_bytes + _MESSAGE_EXCESS_BYTES, _LARGEST_MESSAGE_BYTES),
        "ws_ping_interval": _PING_SECONDS,
        "ws_ping_timeout": None,  # a pong waits behind the blocks that back-pressure holds; TCP finds a lost peer
        "server_header": False,
        "log_config": None,
        "access_log": False,
        "proxy_headers": False,
        "timeout_keep_alive": _KEEP_ALIVE_SECONDS,
        "timeout_graceful_shutdown": settings.shutdown_seconds,
        "timeout_lame_duck": settings.drain_seconds,
    }
    # uvicorn stops cleanly on SIGTERM, and then raises it again; that should read as success.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    if settings.workers == 1:
        uvicorn.run(_application(settings), workers=1, **options)
        return
    Database(settings.store).close()  # a bad store is reported once, and a migration runs once
    with tempfile.TemporaryDirectory(prefix="juicerx-") as shared, failure.of_workers(shared):
        os.environ.update(settings.environment(), PROMETHEUS_MULTIPROC_DIR=shared)
        os.environ["PYTHONSAFEPATH"] = "1"  # workers start as `python -c`, which would import from the working folder
        uvicorn.run(
            f"{__name__}:worker",
            factory=True,
            workers=settings.workers,
            timeout_worker_healthcheck=_WORKER_SILENCE_SECONDS,
            **options,
        )


def worker() -> ASGIApp:
    """One of several, which stops by itself if its parent is killed."""

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=follow_parent, daemon=True).start()
    settings = Settings()
    logs.configure(settings.log_format)
    try:
        return _application(settings)
    except Unavailable:
        raise  # the store was there when the service began, so the other workers go on and this one is started again
    except Exception as error:
        failure.end_process(error)


def _application(settings: Settings) -> ASGIApp:
    gc.disable()  # imports leave little garbage, and looking for it is an eighth of the time to start
    from juicerx.api.app import create_app  # the parent of several workers never needs numba

    gc.freeze()
    gc.enable()
    sys.setswitchinterval(_GIL_SWITCH_SECONDS)
    return create_app(settings)


def _probe(settings: Settings) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    """The address that the host stands for, if it can be listened on."""
    try:
        family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
        with socket.create_server((settings.host, settings.port), family=family) as listener:
            return ipaddress.ip_address(listener.getsockname()[0])
    except OSError as error:
        raise Unavailable(None, f"cannot listen on {settings.host}:{settings.port}: {error.strerror}") from None
