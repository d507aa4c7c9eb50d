"""Work that repeats off the block path."""

import logging
import os
import sys
import threading
from collections.abc import Callable

from juicerx.errors import Unavailable

log = logging.getLogger("juicerx")


class Chore:
    """Runs `work` in its own thread every `seconds`, and sooner when woken. It outlives failures, and logs changes."""

    def __init__(self, name: str, work: Callable[[], None], seconds: float) -> None:
        self._work, self._seconds, self._stopping = work, seconds, False
        self._woken = threading.Event()
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def wake(self) -> None:
        self._woken.set()

    def stop(self, seconds: float) -> None:
        self._stopping = True
        self.wake()
        if self._thread.is_alive():
            self._thread.join(seconds)

    def _run(self) -> None:
        if sys.platform == "linux":  # where a priority belongs to a thread: on a shared core, blocks come first
            os.setpriority(os.PRIO_PROCESS, 0, min(os.getpriority(os.PRIO_PROCESS, 0) + 8, 19))
        failing = False
        while True:
            self._woken.wait(self._seconds)
            self._woken.clear()
            if self._stopping:
                return
            try:
                self._work()
            except Exception as error:
                if not failing:
                    log.error("Cannot %s: %s", self._thread.name, error, exc_info=not isinstance(error, Unavailable))
                failing = True
            else:
                if failing:
                    log.info("Can %s again", self._thread.name)
                failing = False
