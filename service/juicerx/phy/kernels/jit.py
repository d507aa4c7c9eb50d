"""How every kernel is compiled and cached.

With `NUMBA_DISABLE_JIT=1` nothing is compiled, and the kernels run as Python, for a debugger.
"""

import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import extending

from juicerx.phy.kernels import cache as disk

F = TypeVar("F", bound=Callable[..., Any])

INTERPRETED = bool(getattr(numba.config, "DISABLE_JIT", False))

# fastmath, less its licence to assume that NaN and infinity never occur.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}

try:
    from juicerx.phy.kernels import internals
except (ImportError, AttributeError) as error:
    logging.getLogger("juicerx").warning("With numba %s, each start compiles anew: %s", numba.__version__, error)
    CACHED = False
else:
    CACHED = not INTERPRETED


def kernel(function: F, nogil: bool = True, sources: str | None = None) -> F:
    """An entry point from Python: compiled on first use, and kept on disk."""
    if INTERPRETED:
        return np.errstate(all="ignore")(function)  # as compiled arithmetic does
    compiled = numba.njit(nogil=nogil, **_OPTIONS)(function)
    if CACHED:
        sources = sources or _sources(Path(function.__code__.co_filename))
        compiled = internals.cached(compiled, _name_of(function), sources)
    return cast(F, compiled)


def short_kernel(function: F) -> F:
    """One that keeps the GIL, because it takes less time than winning the GIL back from another thread would."""
    return kernel(function, nogil=False)


def whole_kernel(function: F) -> F:
    """One that may link any other, so that a change anywhere in `phy` compiles it again."""
    return kernel(function, sources=_all_sources())


def inline(function: F) -> F:
    """A part of a kernel that is copied into it, so that the kernels which the part calls are compiled only once."""
    return cast(F, numba.njit(inline="always", **_OPTIONS)(function))


def step(function: F, fused: bool = False) -> F:
    """A part of a kernel. It cannot allocate, and in return its array slices cost no reference counting.

    So it must never return an array to a `kernel`, which would free it once too often.
    """
    return cast(F, internals.unfinished(function, _OPTIONS, fused) if CACHED else numba.njit(**_OPTIONS)(function))


def fused_step(function: F) -> F:
    """A step that is merged into its caller. A call copies every field of its records, which can outweigh its work."""
    return step(function, fused=True)


def either(function: F) -> F:
    """A formula that Python and kernels both use, so that it is stated once."""
    return extending.register_jitable(function)


def intrinsic(typed: Callable[..., Any], plain: Callable[..., Any]) -> Any:
    """A step in LLVM's intermediate form. `plain` states it in NumPy, and runs if nothing is compiled."""
    return plain if INTERPRETED else extending.intrinsic(typed)


def _name_of(function: Callable[..., Any]) -> str:
    return f"{function.__module__.rpartition('.')[2]}.{function.__name__}"


@cache
def _sources(path: Path) -> str:
    """A kernel may link code from its own file, from this folder, and from its own if that too is named `kernels`."""
    folders = {Path(__file__).parent, *([path.parent] if path.parent.name == "kernels" else [])}
    return disk.digest_of_files([path, *(source for folder in folders for source in folder.glob("*.py"))])


@cache
def _all_sources() -> str:
    return disk.digest_of_files(list(Path(__file__).parent.parent.rglob("*.py")))


def all_cached() -> bool:
    return CACHED and disk.read(_stamp()) is not None


def note_all_cached() -> None:
    if CACHED and not all_cached():
        disk.write(_stamp(), b"complete")


def _stamp() -> str:
    return f"all-{_all_sources()}-{disk.target()}.stamp"
