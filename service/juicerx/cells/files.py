"""Write over a file so that a crash or a full disk leaves the old one whole. Clients use this too."""

import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_PRIVATE = 0o600  # a draft's mode until it has the permissions of the file that it replaces
_USUAL = 0o666  # a new file's mode, less the umask


@contextmanager
def replacing(path: str | os.PathLike) -> Iterator[Path]:
    """An empty file with the same suffix, which takes `path`'s place and permissions once it is whole."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    draft = target.with_name(f".{uuid.uuid4().hex}.partial{Path(path).suffix}")
    try:
        draft.touch(_PRIVATE if target.exists() else _USUAL, exist_ok=False)
    except OSError as error:
        raise _about(path, error) from None
    try:
        yield draft
        with suppress(FileNotFoundError, PermissionError):  # there is no old file, or its file system has no modes
            _copy_permissions(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_atomically(path: str | os.PathLike, data: bytes) -> None:
    try:
        with replacing(path) as draft, draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise _about(path, error) from None


def _copy_permissions(source: Path, draft: Path) -> None:
    """With the owner and the group, as far as this user may give them."""
    old = source.stat()
    if hasattr(os, "chown"):
        for owner, group in (-1, old.st_gid), (old.st_uid, -1):
            with suppress(OSError):
                os.chown(draft, owner, group)
    shutil.copystat(source, draft)  # for the mode and any access control list
    os.utime(draft)
    if draft.stat().st_gid != old.st_gid:  # one group's rights must not pass to another
        draft.chmod(stat.S_IMODE(old.st_mode) & ~stat.S_IRWXG)


def _about(path: str | os.PathLike, error: OSError) -> OSError:
    """The user knows nothing of the draft."""
    return type(error)(error.errno, error.strerror, os.fspath(path))
