"""Cells, UEs and covariances."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from fastapi import APIRouter, Request, Response

from juicerx.api import schemas
from juicerx.api.bodies import read_body
from juicerx.api.exchange import cell_name, read, respond, service_of, ue_id
from juicerx.api.openapi import described
from juicerx.cells import archive, saved
from juicerx.cells.footprint import Size
from juicerx.cells.store import Store
from juicerx.errors import NotFound, Unavailable
from juicerx.phy.model import checks
from juicerx.phy.model.ues import LONGEST_PILOT, MOST_ANTENNAS
from juicerx.phy.options import Options
from juicerx.phy.setup import CellInput, CellSetup, UeInput

T = TypeVar("T")
router = APIRouter(prefix="/v1/cells")

_FILE = {"content": {archive.MEDIA_TYPE: {"schema": {"type": "string", "format": "binary"}}}}
_LOADING = described(schemas.Cell, creates=True)
_LOADING["openapi_extra"]["requestBody"] = _FILE | {"required": True}


def _store(request: Request) -> Store:
    return service_of(request).station.store


async def _write(request: Request, change: Callable[..., T], *arguments: Any) -> T:
    """Commit a change to the cell, and have it in this process's copy of the cell state before the reply leaves."""
    station = service_of(request).station
    name = cell_name(request)

    def commit() -> T:
        result = change(name, *arguments)
        with suppress(NotFound, Unavailable):  # the write stands, and the follower will catch up
            station.snapshots.refresh(name)
        return result

    return await asyncio.to_thread(commit)


async def _cell(request: Request, status: int = 200) -> Response:
    found = await asyncio.to_thread(_store(request).describe_cell, cell_name(request))
    snapshot = service_of(request).station.snapshots.current.get(found["name"])
    return respond(request, found | {"notes": found["notes"] + (snapshot.model.notes if snapshot else [])}, status)


async def _ue(request: Request, view: type[schemas.Covariance], status: int = 200) -> Response:
    found = await asyncio.to_thread(_store(request).describe_ue, cell_name(request), ue_id(request))
    return respond(request, {name: found[name] for name in view.model_fields}, status)


@router.put("/{cell}", tags=["Setup"], **described(schemas.Cell, schemas.NewCell, creates=True))
async def create_cell(request: Request) -> Response:
    """Create a cell, or replace it and all that it has learned."""
    body = await read(request, schemas.NewCell)

    def create(name: str) -> bool:
        options = Options(**{option: getattr(body, option) for option in schemas.CellOptions.model_fields})
        antennas = checks.integer("antennas", body.antennas, 1, MOST_ANTENNAS)
        count = body.pilots.shape[-1]
        gain_only = 0 if body.gains is None else count
        length = min(len(body.pilots), LONGEST_PILOT)  # a longer one has its own refusal
        size = Size(ues=count, gain_only=gain_only, pilot_length=length, antennas=antennas)
        _store(request).check_room(name, size)
        given = CellInput(**{field: getattr(body, field) for field in CellInput.__dataclass_fields__})
        return _store(request).put_cell(name, CellSetup.of(given, options))

    created = await _write(request, create)
    return await _cell(request, 201 if created else 200)


@router.get("", tags=["Cells"], **described(schemas.CellList))
async def list_cells(request: Request) -> Response:
    return respond(request, {"cells": await asyncio.to_thread(_store(request).list_cells)})


@router.get("/{cell}", tags=["Cells"], **described(schemas.Cell))
async def get_cell(request: Request) -> Response:
    return await _cell(request)


@router.patch("/{cell}", tags=["Cells"], **described(schemas.Cell, schemas.CellOptions))
async def change_options(request: Request) -> Response:
    """Change the options that the body names, and keep the rest of the state."""
    body = await read(request, schemas.CellOptions)
    await _write(request, _store(request).change_options, body.model_dump(exclude_unset=True))
    return await _cell(request)


@router.get("/{cell}/state", tags=["Cells"], response_class=Response, responses={200: _FILE | {"description": "Done"}})
async def save_cell(request: Request) -> Response:
    """All of the cell, with what it has learned, as the `.npz` file that `Receiver.load` opens."""
    station, name = service_of(request).station, cell_name(request)
    data = await asyncio.to_thread(lambda: saved.dumps(station.state_of(name)))
    return Response(data, media_type=archive.MEDIA_TYPE)


@router.put("/{cell}/state", tags=["Cells"], **_LOADING)
async def load_cell(request: Request) -> Response:
    """Create a cell from a saved file, or replace it."""
    service = service_of(request)
    data = await read_body(request, service.body_limits)

    def load(name: str) -> bool:
        return _store(request).put_state(name, saved.loads("body", data, service.settings.max_body_bytes))

    return await _cell(request, 201 if await _write(request, load) else 200)


@router.put("/{cell}/ues/{ue}", tags=["UEs"], **described(schemas.Ue, schemas.NewUe, creates=True))
async def join_ue(request: Request) -> Response:
    """Add a UE, or replace it. Other UEs keep their ids."""
    body = await read(request, schemas.NewUe)
    given = UeInput(
        pilot=body.pilot,
        power=body.power,
        covariance=body.covariance,
        covariance_samples=body.covariance_samples,
        gain=body.gain,
    )
    created = await _write(request, _store(request).put_ue, ue_id(request), given)
    return await _ue(request, schemas.Ue, 201 if created else 200)


@router.get("/{cell}/ues/{ue}", tags=["UEs"], **described(schemas.Ue))
async def get_ue(request: Request) -> Response:
    return await _ue(request, schemas.Ue)


@router.put("/{cell}/ues/{ue}/covariance", tags=["Covariances"], **described(schemas.Covariance, schemas.NewCovariance))
async def set_covariance(request: Request) -> Response:
    """Takes effect at once, and learning for this UE starts afresh from it."""
    body = await read(request, schemas.NewCovariance)
    await _write(request, _store(request).put_covariance, ue_id(request), body.covariance, body.covariance_samples)
    return await _ue(request, schemas.Covariance)


@router.get("/{cell}/ues/{ue}/covariance", tags=["Covariances"], **described(schemas.Covariance))
async def get_covariance(request: Request) -> Response:
    return await _ue(request, schemas.Covariance)


@router.post("/{cell}/ues/{ue}/samples", tags=["Covariances"], **described(schemas.Covariance, schemas.Samples))
async def add_samples(request: Request) -> Response:
    """Channel snapshots from a training phase. They add to earlier ones, and replace any other covariance."""
    body = await read(request, schemas.Samples)
    await _write(request, _store(request).add_samples, ue_id(request), body.samples, body.noise_variance)
    return await _ue(request, schemas.Covariance)


@router.put("/{cell}/noise", tags=["Covariances"], **described(schemas.Noise, schemas.NewNoise))
async def set_noise(request: Request) -> Response:
    """Takes effect at once, in place of any `noise_variance`. It stays until traffic contradicts it."""
    body = await read(request, schemas.NewNoise)
    await _write(request, _store(request).put_noise, body.covariance)
    return await get_noise(request)


@router.get("/{cell}/noise", tags=["Covariances"], **described(schemas.Noise))
async def get_noise(request: Request) -> Response:
    return respond(request, await asyncio.to_thread(_store(request).describe_noise, cell_name(request)))


@router.delete("/{cell}/ues/{ue}", tags=["UEs"], **described(None))
async def remove_ue(request: Request) -> Response:
    await _write(request, _store(request).delete_ue, ue_id(request))
    return Response(status_code=204)


@router.delete("/{cell}", tags=["Removal"], **described(None))
async def remove_cell(request: Request) -> Response:
    await _write(request, _store(request).delete_cell)
    return Response(status_code=204)
