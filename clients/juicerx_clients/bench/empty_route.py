"""A FastAPI route that reads a body and returns as many bytes as it is told: the least that a round trip costs."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn
from fastapi import FastAPI, Request, Response

from juicerx_clients.children import module_command
from juicerx_clients.local_service import LocalService, free_port, supervised

app = FastAPI()


@app.post("/{size}")
async def empty(size: int, request: Request) -> Response:
    await request.body()
    return Response(bytes(size))


@app.get("/health/ready")
async def ready() -> None:
    pass


@contextmanager
def empty_service() -> Iterator[LocalService]:
    port = free_port()
    with supervised(subprocess.Popen(module_command(__name__, str(port))), port) as service:
        yield service


if __name__ == "__main__":
    uvicorn.run(app, port=int(sys.argv[1]), log_level="warning")
