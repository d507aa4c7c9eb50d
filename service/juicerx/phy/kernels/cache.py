"""Compiled kernels on disk.

numba's own cache keeps an index that two processes can garble, never syncs, and raises on a damaged file or a full
disk. Here each compiled form is one file with a checksum, named after all that it depends on. A file that cannot be
read is compiled again, and one that cannot be written is done without. A kernel is code, so none is read from a place
that another user could have written to.
"""

import hashlib
import logging
import os
import stat
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import filelock
import numba

from juicerx.phy.kernels.processor import processor

log = logging.getLogger("juicerx")

_BESIDE_THE_PACKAGE = Path(__file__).parent / "__pycache__"
_CHECKSUM_BYTES = 4
_FOLDER_MODE = 0o755  # whatever the umask allows, others may only read
_FILE_MODE = 0o644


@cache
def folders() -> list[Path]:
    """All that are private are read, and the first that allows it is written."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache"))
    found = [Path(chosen) / "juicerx"] if chosen else []
    found.append(_BESIDE_THE_PACKAGE)
    if home.is_absolute():  # for a user without a home it is not, and would lie in the working folder
        found.append(home / "juicerx")
    return found


@cache
def writable_folder() -> Path | None:
    for folder in folders():
        with suppress(OSError):
            folder.mkdir(_FOLDER_MODE, parents=True, exist_ok=True)
            if _is_private(folder.stat()):
                if os.access(folder, os.W_OK):
                    return folder
            elif folder != _BESIDE_THE_PACKAGE:
                log.warning("No kernels are kept in %s, because other users can write to it", folder)
    return None


def _is_private(status: os.stat_result) -> bool:
    """Only its owner can write to it, and that is this user, root, or whoever could change our source anyway."""
    if sys.platform == "win32":  # where these fields say nothing of access
        return True
    trusted = os.geteuid(), 0, os.stat(__file__).st_uid
    return status.st_uid in trusted and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def digest_of_files(paths: list[Path]) -> str:
    return digest(*(zlib.crc32(path.read_bytes()) for path in sorted(set(paths))))


@cache
def target() -> str:
    """What compiled code depends on, beside its source."""
    return digest(numba.__version__, sys.implementation.cache_tag, processor())


def read(name: str) -> bytes | None:
    for folder in folders():
        with suppress(OSError), open(folder / name, "rb") as file:
            if not (_is_private(folder.stat()) and _is_private(os.fstat(file.fileno()))):
                continue
            data = file.read()
            if data[:_CHECKSUM_BYTES] == _checksum(data[_CHECKSUM_BYTES:]) and len(data) > _CHECKSUM_BYTES:
                return data[_CHECKSUM_BYTES:]
    return None


def write(name: str, data: bytes) -> None:
    """Others see all of the file or none. After a power cut, its checksum shows whether it reached the disk."""
    if folder := writable_folder():
        partial = folder / f"{name}.{os.getpid()}.partial"
        try:
            partial.touch(_FILE_MODE)
            partial.write_bytes(_checksum(data) + data)
            partial.replace(folder / name)
        except OSError:
            partial.unlink(missing_ok=True)


def remove_outdated(name: str, sources: str) -> None:
    """Only beside the package, since other versions may share the other folders."""
    for path in _BESIDE_THE_PACKAGE.glob(f"{name}-*"):
        if sources not in path.name:
            with suppress(OSError):
                path.unlink()


@contextmanager
def claimed(name: str) -> Iterator[None]:
    """Wait for any other process that is making this file, so that its work is not repeated."""
    with ExitStack() as stack:
        if folder := writable_folder():
            with suppress(OSError, NotImplementedError):
                stack.enter_context(filelock.FileLock(folder / f"{name}.lock"))
        yield


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(_CHECKSUM_BYTES, "little")
