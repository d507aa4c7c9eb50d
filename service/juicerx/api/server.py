"""Runs the application on uvicorn."""

import logging
import socket
import sys

import uvicorn

from juicerx.api.app import create_app
from juicerx.api.settings import Settings
from juicerx.errors import Unavailable


def serve(settings: Settings) -> None:
    logging.basicConfig(format="%(message)s")
    logging.getLogger("juicerx").setLevel(logging.INFO)
    sys.setswitchinterval(0.0005)  # how long background work may keep a block waiting for the GIL
    with _listen(settings) as listener:
        config = uvicorn.Config(
            create_app(settings), log_config=None, access_log=False, timeout_keep_alive=75, proxy_headers=False
        )
        uvicorn.Server(config).run([listener])


def _listen(settings: Settings) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
        listener = socket.create_server((settings.host, settings.port), family=family, backlog=2048)
    except OSError as error:
        raise Unavailable(None, f"cannot listen on {settings.host}:{settings.port}: {error.strerror}") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
