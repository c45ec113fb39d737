"""NumPy's .npz, read row by row. Only plain numbers are ever read, so nothing is unpickled."""

import math
import zipfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from llrfdiag.formats.readers.arrays import (
    Array,
    ArrayReader,
    ContentError,
    Variable,
    check_unstreamed,
    find_name,
)


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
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
        return Variable(shape, dtype, lambda count: self._rows(found, count))

    def _rows(self, name: str, count: int) -> Iterator[Array]:
        with self._archive.open(self._members[name]) as stream:
            shape, by_columns, dtype = _header(stream)

            def read(values: int) -> Array:
                content = stream.read(values * dtype.itemsize)
                if len(content) < values * dtype.itemsize:
                    raise ContentError(f"{name} ends early; the file is cut short")
                return np.frombuffer(content, dtype)

            size = math.prod(shape)
            if by_columns:
                check_unstreamed(name, size * dtype.itemsize, "save it in C order")
                yield from read(size).reshape(shape, order="F").reshape(count, -1)
            else:
                yield from (read(size // count) for _ in range(count))
