"""Bodies as JSON or MessagePack, with complex arrays in either. The Python client uses this too."""

import json
import math
from typing import Any

import msgpack
import numpy as np
import orjson

from juicerx.errors import InvalidInput
from juicerx.phy import checks

JSON, MSGPACK = "application/json", "application/msgpack"
_DTYPES: dict[str, np.dtype] = {"complex64": np.dtype("<c8"), "complex128": np.dtype("<c16")}
_FORMS = 'an array as {"re": ..., "im": ...}, or in MessagePack as {"shape": ..., "dtype": ..., "data": ...}'


class Malformed(InvalidInput):
    """The body cannot be parsed at all."""


def dumps(value: Any, media_type: str) -> bytes:
    if media_type == MSGPACK:
        return msgpack.packb(value, default=_to_msgpack, buf_size=8192)
    return orjson.dumps(value, default=_to_json, option=orjson.OPT_SERIALIZE_NUMPY)


def _to_json(value: np.ndarray) -> Any:
    return {"re": value.real.copy(), "im": value.imag.copy()} if value.dtype.kind == "c" else value.tolist()


def _to_msgpack(value: Any) -> Any:
    if not isinstance(value, np.ndarray | np.generic):
        raise TypeError(f"cannot send a {type(value).__name__}")
    if value.dtype.kind != "c":
        return value.tolist()
    name = "complex64" if value.itemsize == 8 else "complex128"
    return {"shape": value.shape, "dtype": name, "data": value.astype(_DTYPES[name], copy=False).tobytes()}


def loads(body: bytes, media_type: str) -> Any:
    """Plain Python values. Arrays stay as they came, for `read_array`."""
    try:
        if media_type == MSGPACK:
            return msgpack.unpackb(body)
        try:
            return orjson.loads(body)
        except orjson.JSONDecodeError:
            # The standard parser also reads UTF-16, byte-order marks and NaN, so the error can name the field.
            return json.loads(body)
    except (ValueError, RecursionError, msgpack.UnpackException) as error:
        cause = str(error) or type(error).__name__
        raise Malformed("body", f"got {len(body)} bytes that do not parse ({cause}); expected {media_type}") from None


def read_array(field: str, value: Any) -> np.ndarray:
    """A complex array in either form, or a real one as plain lists. Its shape and values are not yet checked."""
    if not isinstance(value, dict):
        return checks.numbers(field, value)
    if value.keys() == {"shape", "dtype", "data"}:
        return _read_packed(field, **value)
    if value.keys() != {"re", "im"}:
        raise InvalidInput(field, f"got an object with members {checks.show(list(value))}; expected {_FORMS}")
    real, imaginary = checks.numbers(field, value["re"]), checks.numbers(field, value["im"])
    if real.shape != imaginary.shape:
        raise InvalidInput(field, f"got re of shape {real.shape} and im of shape {imaginary.shape}; expected one shape")
    result = real.astype(complex)
    result.imag = imaginary
    return result


def _read_packed(field: str, shape: Any, dtype: Any, data: Any) -> np.ndarray:
    element = _DTYPES[checks.choice(field, dtype, _DTYPES)]
    if not isinstance(shape, list) or not 0 < len(shape) <= 3:
        raise InvalidInput(field, f"got shape {checks.show(shape)}; expected a list of one to three sizes")
    sizes = [checks.integer(field, size, 0, 2**20) for size in shape]
    if not isinstance(data, bytes) or len(data) != math.prod(sizes) * element.itemsize:
        got = f"{len(data)} bytes" if isinstance(data, bytes) else checks.show(data)
        raise InvalidInput(
            field, f"got {got} of data; expected {math.prod(sizes) * element.itemsize} bytes for {dtype} {sizes}"
        )
    return np.frombuffer(data, element).reshape(sizes)
