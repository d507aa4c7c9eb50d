"""Bodies as JSON or MessagePack, with complex arrays in either. The Python client uses this too."""

import itertools
import json
import math
from typing import Any

import msgpack
import numpy as np
import orjson

from juicerx.cells.reply import Table
from juicerx.errors import InvalidInput, TooLarge
from juicerx.phy.model import checks

JSON, MSGPACK = "application/json", "application/msgpack"
_DTYPES: dict[str, np.dtype] = {"complex64": np.dtype("<c8"), "complex128": np.dtype("<c16")}
# Only in replies, because a request's bytes would grow sixteenfold as complex numbers.
TABLE_DTYPES: dict[str, np.dtype] = {"uint8": np.dtype("u1"), "float32": np.dtype("<f4"), "float64": np.dtype("<f8")}
_FORMS = 'an array as {"re": ..., "im": ...}, or in MessagePack as {"shape": ..., "dtype": ..., "data": ...}'
_VALUES_PER_CONTAINER = 4  # an empty list or object takes about as much memory as this many numbers
_MOST_AXES = 3  # a batch, or a stack of covariances
_LONGEST_AXIS = 1 << 20  # more than any count of UEs; it keeps a declared shape's product small
_LONGEST_LIST = 1 << 17  # in MessagePack, where a declared length is allocated: 1 MiB of pointers
_LARGEST_MAP = 256  # likewise; far more members than any body has
_FIRST_BUFFER_BYTES = 8192  # holds a usual reply, where MessagePack's default is slow to allocate


class Malformed(InvalidInput):
    """The body cannot be parsed at all."""


def dumps(value: Any, media_type: str) -> bytes:
    if media_type == MSGPACK:
        return msgpack.packb(value, default=_to_msgpack, buf_size=_FIRST_BUFFER_BYTES)
    return orjson.dumps(value, default=_to_json)


def _to_json(value: np.ndarray) -> Any:
    return {"re": value.real.tolist(), "im": value.imag.tolist()} if value.dtype.kind == "c" else value.tolist()


def _to_msgpack(value: Any) -> Any:
    if not isinstance(value := checks.without_tensors(value), np.ndarray | np.generic):
        raise TypeError(f"cannot send a {type(value).__name__}")
    if type(value) is Table:
        return _packed(value, value.dtype.name, TABLE_DTYPES)
    if value.dtype.kind != "c":
        return (value.astype(float, copy=False) if value.dtype.kind == "f" else value).tolist()  # also a long double
    return _packed(value, "complex64" if value.itemsize == 8 else "complex128", _DTYPES)


def _packed(value: np.ndarray | np.generic, name: str, dtypes: dict[str, np.dtype]) -> dict[str, Any]:
    return {"shape": value.shape, "dtype": name, "data": value.astype(dtypes[name], copy=False).tobytes()}


def loads(body: bytes, media_type: str, most_values: int | None = None) -> Any:
    """Plain Python values. Arrays stay as they came, for `read_array`.

    A value of two bytes can take forty in memory, and a list far more, so `most_values` bounds them as well.
    """
    try:
        if media_type == MSGPACK:
            return msgpack.unpackb(body, **_msgpack_limits(len(body), most_values))
        if most_values and _json_values(body) > most_values:
            raise _too_many(most_values)
        try:
            return orjson.loads(body)
        except orjson.JSONDecodeError:
            # The standard parser also reads UTF-16, byte-order marks and NaN, so the error can name the field.
            return json.loads(body)
    except TooLarge:
        raise
    except (ValueError, TypeError, RecursionError, msgpack.UnpackException) as error:
        cause = str(error) or type(error).__name__
        raise Malformed("body", f"got {len(body)} bytes that do not parse ({cause}); expected {media_type}") from None


def _json_values(body: bytes) -> int:
    """About how many values the body holds, without parsing it."""
    containers = body.count(b"[") + body.count(b"{")
    return body.count(b",") + _VALUES_PER_CONTAINER * containers


def _msgpack_limits(size: int, most_values: int | None) -> dict[str, Any]:
    """A list is allocated at its declared length, before any of it has been read."""
    if most_values is None:
        return {}
    left = most_values

    def count(container: Any) -> Any:
        nonlocal left
        left -= len(container) + _VALUES_PER_CONTAINER
        if left < 0:
            raise _too_many(most_values)
        return container

    return {
        "max_array_len": min(size, _LONGEST_LIST),
        "max_map_len": _LARGEST_MAP,
        "max_ext_len": 0,
        "list_hook": count,
        "object_hook": count,
    }


def _too_many(most_values: int) -> TooLarge:
    return TooLarge(
        "body", f"got more than {most_values} separate values; expected fewer, or arrays packed in MessagePack"
    )


def read_array(field: str, value: Any) -> np.ndarray:
    """A complex array in either form, or a real one as plain lists. Its shape and values are not yet checked."""
    if not isinstance(value, dict):
        return _read_lists(field, value)
    if value.keys() == {"shape", "dtype", "data"}:
        return _read_packed(field, _DTYPES, **value)
    if value.keys() != {"re", "im"}:
        raise InvalidInput(field, f"got an object with members {checks.show(list(value))}; expected {_FORMS}")
    real = _read_lists(field, value["re"])
    imaginary = _read_lists(field, value["im"])
    if real.shape != imaginary.shape:
        raise InvalidInput(field, f"got re of shape {real.shape} and im of shape {imaginary.shape}; expected one shape")
    result = real.astype(complex)
    result.imag = imaginary
    return result


def read_table(field: str, value: Any) -> np.ndarray:
    """A reply's real matrix, in either form."""
    return _read_packed(field, TABLE_DTYPES, **value) if isinstance(value, dict) else _read_lists(field, value)


def _read_lists(field: str, value: Any) -> np.ndarray:
    """NumPy alone would take true for 1, and would pad every entry to the longest string among them."""
    entries = [value]
    shape: list[int] = []
    while (kinds := set(map(type, entries))) == {list} and len(shape) < _MOST_AXES:
        if len(lengths := set(map(len, entries))) > 1:
            raise InvalidInput(field, "got rows of different lengths; expected a rectangular array")
        shape.append(lengths.pop())
        entries = list(itertools.chain.from_iterable(entries))
    if not kinds <= {int, float}:
        odd = next(entry for entry in entries if type(entry) not in (int, float))
        raise InvalidInput(
            field, f"got {checks.show(odd)} as an entry; expected numbers, in up to three levels of lists"
        )
    try:
        return np.array(entries, float).reshape(shape or 1)
    except OverflowError:
        raise InvalidInput(field, "got an integer too large for float64; expected finite numbers") from None


def _read_packed(field: str, dtypes: dict[str, np.dtype], shape: Any, dtype: Any, data: Any) -> np.ndarray:
    element = dtypes[checks.choice(field, dtype, dtypes)]
    if not isinstance(shape, list) or not 0 < len(shape) <= _MOST_AXES:
        raise InvalidInput(field, f"got shape {checks.show(shape)}; expected a list of one to three sizes")
    sizes = [checks.integer(field, size, 0, _LONGEST_AXIS) for size in shape]
    if not isinstance(data, bytes) or len(data) != math.prod(sizes) * element.itemsize:
        got = f"{len(data)} bytes" if isinstance(data, bytes) else checks.show(data)
        raise InvalidInput(
            field, f"got {got} of data; expected {math.prod(sizes) * element.itemsize} bytes for {dtype} {sizes}"
        )
    return np.frombuffer(data, element).reshape(sizes)
