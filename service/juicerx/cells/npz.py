"""Checks on `.npz` and `.npy` files that zipfile and NumPy leave out. Clients use them too, so they need no numba.

A damaged file raises whatever those libraries do, which may be almost any exception.
"""

import io
import math
import zipfile
from typing import IO, NamedTuple

import numpy as np

_CHUNK_BYTES = 1 << 16  # read at a time, so that checking an array takes no memory to speak of
_END_MARK = b"PK\5\6"  # starts the record that ends a zip file
_LONGEST_END = 22 + 0xFFFF  # that record with the longest comment
_COUNT = slice(10, 12)  # where it has the number of members
_COUNTED_ELSEWHERE = 0xFFFF  # in a Zip64 record


class Layout(NamedTuple):
    """What an array's header says."""

    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype
    start: int  # of the data

    @property
    def data_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def layout(file: IO[bytes]) -> Layout:
    """Of a `.npy` file, which is left at the start of its data."""
    file.seek(0)
    version = np.lib.format.read_magic(file)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read_header(file)
    file.seek(file.tell() - 1)
    if file.read(1) != b"\n":  # its padding lets a header parse when its length is wrong, and that shifts the data
        raise ValueError("an array's header has the wrong length")
    if min(shape, default=0) < 0:
        raise ValueError(f"an array has the shape {shape}")
    return Layout(shape, fortran, dtype, file.tell())


def opened(file: IO[bytes]) -> zipfile.ZipFile:
    """With a directory that has lost and renamed no member. No checksum covers it."""
    file.seek(max(file.seek(0, io.SEEK_END) - _LONGEST_END, 0))
    tail = file.read()
    archive = zipfile.ZipFile(file)
    count = int.from_bytes(tail[tail.rindex(_END_MARK) :][_COUNT], "little")
    if count not in (len(archive.infolist()), _COUNTED_ELSEWHERE):
        raise zipfile.BadZipFile(f"its directory lists {len(archive.infolist())} of {count} members")
    for member in archive.infolist():
        archive.open(member).close()  # this compares the directory's name with the member's own
    return archive


def verify(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> None:
    """zipfile compares a member with its checksum only when it is read to its end."""
    with archive.open(member) as file:
        size = sum(map(len, iter(lambda: file.read(_CHUNK_BYTES), b"")))
    if size != member.file_size:
        raise zipfile.BadZipFile(f"{member.filename} has {size} of {member.file_size} bytes")
