"""How the receiver uses threads: one for the BLAS, and NumPy calls that share the GIL well."""

import threading
from functools import cache

from threadpoolctl import LibController, ThreadpoolController

_ENTRIES_AT_ONCE = 1 << 14  # a quarter of a megabyte of complex numbers


def parts(count: int, entries: int) -> list[slice]:
    """Of `count` matrices: enough at once that the GIL is mostly released, and few enough to stay in cache."""
    step = max(_ENTRIES_AT_ONCE // entries, 1)
    return [slice(start, start + step) for start in range(0, count, step)]


@cache
def _blas_libraries() -> list[LibController]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _OneBlasThread:
    """A re-entrant, thread-safe context: more threads only slow matrices this small.

    The caller's setting comes back when the last user leaves.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._before: list[tuple[LibController, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._before = [(blas, count) for blas in _blas_libraries() if (count := blas.num_threads or 1) > 1]
                for blas, _ in self._before:
                    blas.set_num_threads(1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                for blas, count in self._before:
                    blas.set_num_threads(count)


one_blas_thread = _OneBlasThread()
