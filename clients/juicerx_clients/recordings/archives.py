"""The files inside a tar or zip archive, whatever its compression. Nothing is unpacked under its own name."""

import io
import posixpath
import shutil
import tarfile
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any

from juicerx import InvalidInput
from juicerx.seam.inputs import npz
from juicerx_clients.recordings.arrays import reading

SUFFIXES = (".sigmf", ".tar", ".zip", ".gz", ".tgz", ".xz", ".txz", ".bz2", ".tbz2")


class Archive:
    """Open until `stack` closes. Its kind is told from its content."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._path = path
        self._stack = stack
        file = stack.enter_context(path.open("rb"))
        is_zip = file.read(4) == b"PK\3\4"
        file.seek(0)
        members: dict[str, Callable[[], Any]]
        with reading(path):
            if is_zip:
                zipped = stack.enter_context(npz.opened(file))
                members = {info.filename: partial(zipped.open, info) for info in zipped.infolist() if not info.is_dir()}
                self._is_compressed = True
            else:
                tar = stack.enter_context(tarfile.open(fileobj=file))  # noqa: SIM115
                members = {info.name: partial(tar.extractfile, info) for info in tar if info.isfile() or info.islnk()}
                self._is_compressed = tar.fileobj is not file
                while self._is_compressed and tar.fileobj.read(io.DEFAULT_BUFFER_SIZE):
                    pass  # the checksum lies past the last member
        paths = {posixpath.normpath(name.replace("\\", "/")): member for name, member in members.items()}
        # macOS adds a file ._name with the attributes of each file.
        self._members = {name: member for name, member in paths.items() if not _base(name).startswith("._")}
        self.names = list(self._members)

    def open(self, name: str) -> IO[bytes]:
        """By its path, or else by its name in any folder."""
        name = posixpath.normpath(name)
        matches = [name] if name in self._members else [found for found in self.names if _base(found) == _base(name)]
        if not matches:
            raise InvalidInput(str(self._path), f"got an archive without {name}; expected it there. Is it truncated?")
        if len(matches) > 1:
            raise InvalidInput(str(self._path), f"got both {' and '.join(matches)}; expected one {name}")
        with reading(self._path):
            member = self._stack.enter_context(self._members[matches[0]]())
            if not self._is_compressed:
                return member
            # Each step back in a compressed stream would decompress it again from its start.
            copy = self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            shutil.copyfileobj(member, copy)
        copy.seek(0)
        return copy


def _base(name: str) -> str:
    return posixpath.basename(name)
