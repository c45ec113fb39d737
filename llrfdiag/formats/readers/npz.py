"""NumPy's .npz, read in blocks. Only plain numbers are ever read, so nothing is unpickled."""

import copy
import functools
import io
import math
import zipfile
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from zlib_ng import zlib_ng

from llrfdiag.formats.readers.arrays import (
    STREAMED_VALUES,
    Array,
    ArrayReader,
    ContentError,
    Variable,
    check_unstreamed,
    find_name,
    in_memory,
)


class _Checked:
    """A member of an archive, whose CRC is checked as its end is read."""

    def __init__(self, stream: IO[bytes], member: zipfile.ZipInfo) -> None:
        self._stream, self._member, self._crc, self._left = stream, member, 0, member.file_size

    def read(self, size: int = io.DEFAULT_BUFFER_SIZE, /) -> bytes:
        content = self._stream.read(size)
        self._crc, self._left = zlib_ng.crc32(content, self._crc), self._left - len(content)
        if (len(content) < size or not self._left) and self._crc != self._member.CRC:
            raise zipfile.BadZipFile(f"Bad CRC-32 for file {self._member.filename!r}")
        return content


def _header(stream: IO[bytes] | _Checked) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    major, _ = npy.read_magic(stream)
    return (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(stream)


class NpzReader(ArrayReader):
    """The arrays of an open zip archive."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._members = {m[:-4]: m for m in archive.namelist() if m.endswith(".npy")}
        if not self._members:
            raise ContentError("a zip archive or workbook, not an .npz; save a sheet as CSV")

    def names(self) -> list[str]:
        return list(self._members)

    def variable(self, name: str) -> Variable | None:
        found = find_name(name, self._members)
        if found is None:
            return None
        with self._archive.open(self._members[found]) as stream:
            shape, _, dtype = _header(stream)
        if dtype.hasobject:
            raise ContentError(f"{found} holds pickled objects, which are never loaded")
        return Variable(shape, dtype, functools.partial(self._read, found), STREAMED_VALUES)

    def _read(self, name: str, count: int, spans: Iterable[slice]) -> Iterator[Array]:
        member = self._archive.getinfo(self._members[name])
        # zipfile's own check would take as long as half of the analysis.
        unchecked = copy.copy(member)
        del unchecked.CRC
        with self._archive.open(unchecked) as opened:
            stream = _Checked(opened, member)
            shape, by_columns, dtype = _header(stream)

            def read(rows: int, length: int) -> Iterator[Array]:
                content = stream.read(rows * length * dtype.itemsize)
                if whole := len(content) // (length * dtype.itemsize):
                    yield np.frombuffer(content, dtype, whole * length).reshape(whole, length)
                if whole < rows:
                    raise ContentError(f"{name} ends early; the file is cut short")

            size = math.prod(shape)
            if by_columns:
                check_unstreamed(name, size * dtype.itemsize, "save it in C order")
                (values,) = read(1, size)
                yield from in_memory(values.reshape(shape, order="F")).read(count, spans)
            else:
                for span in spans:
                    yield from read(span.stop - span.start, size // count)
            # A damaged header may leave some unread.
            while stream.read():
                pass
