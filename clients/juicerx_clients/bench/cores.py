"""Keeps a measurement on one core."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def one_core() -> Iterator[None]:
    """For this thread, and the threads and processes that it starts; on Linux only.

    A client shares it with its server. Otherwise each sleeps while the other works, and in a virtual machine waking
    an idle core can take longer than the solve.
    """
    if sys.platform != "linux":
        yield
        return
    os.sched_setaffinity(0, {min(before := os.sched_getaffinity(0))})
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)
