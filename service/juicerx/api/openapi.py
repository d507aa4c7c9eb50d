"""The OpenAPI description of routes that read their own bodies. The examples run, in the order listed."""

from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from juicerx.api import schemas
from juicerx.api.codec import JSON, MSGPACK
from juicerx.api.exchange import CELL_NAME, LARGEST_UE
from juicerx.api.problems import PROBLEM

_COVARIANCE = {"re": [[1, 0.5], [0.5, 1]], "im": [[0, 0.25], [-0.25, 0]]}
_Y = {"re": [[0.61, -0.2], [0.62, -0.18], [-0.59, 0.21]], "im": [[0.3, 0.52], [0.29, 0.49], [-0.31, -0.5]]}
_EXAMPLES: dict[type[BaseModel], dict[str, Any]] = {
    schemas.NewCell: {
        "pilots": {
            "re": [[1, 1, 1, 1], [1, 1, -1, 0], [1, -1, 0, 0]],
            "im": [[0, 0, 0, 0], [0, 0, 0, 1], [0, 0, 1, -1]],
        },
        "antennas": 2,
        "covariances": {part: [rows] * 4 for part, rows in _COVARIANCE.items()},
        "noise_variance": 0.001,
    },
    schemas.CellOptions: {"window": 500},
    schemas.Block: {"y": _Y},
    schemas.Batch: {"y": {part: [rows] * 2 for part, rows in _Y.items()}, "index": 1},
    schemas.Check: {"y": {part: [rows] * 2 for part, rows in _Y.items()}},
    schemas.NewUe: {"pilot": {"re": [1, -1, -1], "im": [0, 0, 0]}},
    schemas.Samples: {"samples": _Y},
    schemas.NewNoise: {"covariance": {"re": [[0.001, 0.0002], [0.0002, 0.002]], "im": [[0, 0], [0, 0]]}},
    schemas.NewCovariance: {"covariance": _COVARIANCE},
}
_PARAMETERS: dict[str, dict[str, Any]] = {
    # Not the name of the cell that `juicerx demo --watch` keeps, which the examples would replace and then delete.
    "cell": {"schema": {"type": "string", "pattern": f"^{CELL_NAME.pattern}$"}, "example": "example"},
    "ue": {"schema": {"type": "integer", "minimum": 0, "maximum": LARGEST_UE}, "example": 3},
}


def _content(model: type[BaseModel], *media_types: str) -> dict[str, Any]:
    return {kind: {"schema": {"$ref": f"#/components/schemas/{model.__name__}"}} for kind in media_types}


def described(
    reply: type[BaseModel] | None, body: type[BaseModel] | None = None, creates: bool = False
) -> dict[str, Any]:
    """Keyword arguments for a route's decorator."""
    done = {"description": "Done"} | ({"content": _content(reply, JSON, MSGPACK)} if reply else {})
    refused = {"description": "Refused; nothing was changed", "content": _content(schemas.Problem, PROBLEM)}
    unavailable = refused | {"description": "The store is down, or the service is stopping; try again"}
    responses = {"200" if reply else "204": done, "4XX": refused, "503": unavailable}
    extra: dict[str, Any] = {"responses": responses | ({"201": done | {"description": "Created"}} if creates else {})}
    if body:
        extra["requestBody"] = {"required": True, "content": _content(body, JSON, MSGPACK)}
        extra["requestBody"]["content"][JSON]["example"] = _EXAMPLES[body]
    return {"openapi_extra": extra, "status_code": 200 if reply else 204}


def document(app: FastAPI) -> dict[str, Any]:
    result = get_openapi(title=app.title, version=app.version, description=app.description, routes=app.routes)
    models = [
        model for model in vars(schemas).values() if isinstance(model, type) and model.__module__ == schemas.__name__
    ]
    _, definitions = models_json_schema(
        [(model, "validation") for model in models], ref_template="#/components/schemas/{model}"
    )
    result["components"] = {"schemas": definitions["$defs"]}
    result["components"]["securitySchemes"] = {
        "key": {"type": "http", "scheme": "bearer", "description": "JUICERX_API_KEY"}
    }
    result["security"] = [{}, {"key": []}]
    result["tags"] = [
        {"name": name} for name in ("Setup", "Blocks", "Cells", "Covariances", "UEs", "Removal", "Operation")
    ]
    for path, operations in result["paths"].items():
        shared = [
            {"name": name, "in": "path", "required": True} | rest
            for name, rest in _PARAMETERS.items()
            if f"{{{name}}}" in path
        ]
        for operation in operations.values():
            operation["parameters"] = shared
    return result
