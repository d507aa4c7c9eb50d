"""How every kernel is compiled and cached."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# fastmath, less its licence to assume that NaN and infinity never occur.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "arcp", "nsz"}, "error_model": "numpy"}

# numba checks only a kernel's own file for changes, so the shared kernels it links go into its cache name.
_SHARED_CODE = zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


def kernel(function: F, nogil: bool = True) -> F:
    """An entry point from Python: compiled on first use, and kept on disk if any cache folder is writable."""
    function.__qualname__ += f"_{_SHARED_CODE:08x}"
    try:
        return cast(F, numba.njit(cache=True, nogil=nogil, **_OPTIONS)(function))
    except RuntimeError:
        return cast(F, numba.njit(nogil=nogil, **_OPTIONS)(function))


def short_kernel(function: F) -> F:
    """One that keeps the GIL, because it takes less time than winning the GIL back from another thread would."""
    return kernel(function, nogil=False)


def part(function: F, **options: Any) -> F:
    """A part of a kernel, compiled and cached within it."""
    options |= _OPTIONS | {"no_cfunc_wrapper": True}
    return cast(F, numba.njit(**options)(function))


def step(function: F) -> F:
    """A part that cannot allocate. In return its array slices cost no reference counting."""
    return part(function, _nrt=False)
