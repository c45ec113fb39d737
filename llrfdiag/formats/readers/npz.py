"""NumPy's .npz, read in blocks. Only plain numbers are ever read, so nothing is unpickled."""

import functools
import math
import zipfile
from collections.abc import Iterable, Iterator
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
    in_memory,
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
        return Variable(shape, dtype, functools.partial(self._read, found))

    def _read(self, name: str, count: int, spans: Iterable[slice]) -> Iterator[Array]:
        with self._archive.open(self._members[name]) as stream:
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
