"""A real service in a child process, on a free loopback port."""

import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import httpx

from juicerx.seam.errors import Unavailable
from juicerx_clients.children import module_command

_START_TIMEOUT_S = 900  # a first start compiles the kernels, which takes minutes on a slow machine
_STOP_TIMEOUT_S = 30  # for requests in flight and the last writes to the store
_POLL_S = 0.05


@dataclass(frozen=True)
class LocalService:
    url: str
    process: subprocess.Popen


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def local_service(
    store: str | None = None, settings: Mapping[str, object] = {}, log: IO | None = None
) -> Iterator[LocalService]:
    """Ready on entry and stopped on exit. The caller's JUICERX_* variables do not reach it; `settings` do."""
    with tempfile.TemporaryDirectory(prefix="juicerx-") as folder:
        chosen = {"port": free_port(), "log_format": "text", "store": store or Path(folder, "juicerx.db"), **settings}
        environment = {name: value for name, value in os.environ.items() if not name.upper().startswith("JUICERX_")}
        environment |= {f"JUICERX_{name.upper()}": str(value) for name, value in chosen.items()}
        command = module_command("juicerx_clients.cli", "serve")
        with supervised(subprocess.Popen(command, env=environment, stderr=log), chosen["port"]) as service:
            yield service


@contextmanager
def supervised(process: subprocess.Popen, port: object) -> Iterator[LocalService]:
    with process:
        try:
            _wait_until_ready(service := LocalService(f"http://127.0.0.1:{port}", process))
            yield service
        finally:
            process.terminate()
            try:
                process.wait(_STOP_TIMEOUT_S)
            except subprocess.TimeoutExpired:
                process.kill()


def _wait_until_ready(service: LocalService) -> None:
    deadline = time.monotonic() + _START_TIMEOUT_S
    with httpx.Client(trust_env=False, timeout=30) as http:
        while service.process.poll() is None and time.monotonic() < deadline:
            try:
                if http.get(f"{service.url}/health/ready").is_success:
                    return
            except httpx.TransportError:
                pass
            time.sleep(_POLL_S)
    raise Unavailable(None, "the service did not start; its log says why")
