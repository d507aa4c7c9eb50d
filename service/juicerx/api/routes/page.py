"""The live page, and the one route that exists for it."""

import os
import socket
from pathlib import Path

from fastapi import APIRouter, Request, Response
from fastapi.responses import HTMLResponse

from juicerx.api import schemas
from juicerx.api.exchange import cell_name, respond, service_of
from juicerx.api.openapi import described

FILES = Path(__file__).parent.parent / "page"
_HTML = (FILES / "index.html").read_text(encoding="utf-8")
router = APIRouter()


@router.get("/", include_in_schema=False)
async def page() -> Response:
    """`juicerx demo --watch` names a loopback port from which the page, and never the service, fetches its scores."""
    html, policy = _HTML, "default-src 'self'; img-src data:"
    if (port := os.environ.get("JUICERX_DEMO_SCORES_PORT", "")).isdecimal():
        scores = f"http://127.0.0.1:{int(port)}"
        html = html.replace("<body>", f'<body data-scores="{scores}">')
        policy += f"; connect-src 'self' {scores}"
    return HTMLResponse(html, headers={"Content-Security-Policy": policy})


@router.get("/v1/cells/{cell}/activity", tags=["Cells"], **described(schemas.Activity))
async def recent_blocks(request: Request) -> Response:
    """The cell's last blocks and windows, as far as this one process answered them."""
    service = service_of(request)
    snapshot = await service.snapshot_of(cell_name(request))
    activity = {
        "process": f"{os.getpid()} on {socket.gethostname()}",
        "workers": service.settings.workers,
        "blocks": service.activity.recent(snapshot.cell_id),
        "windows": service.activity.windows(snapshot.cell_id),
    }
    return respond(request, activity)
