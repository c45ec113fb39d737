"""MATLAB files before version 7.3, whose variables can only be read whole."""

import math
from typing import BinaryIO

import numpy as np
import scipy.io

from ioc.files.readers.arrays import (
    Array,
    ArrayReader,
    ContentError,
    Variable,
    check_unstreamed,
    find_name,
    in_memory,
    split_name,
)

__all__ = ["MatlabReader"]

_NUMERIC = ("double", "single", "int", "uint")


class MatlabReader(ArrayReader):
    """The numeric variables of a file. `data.probe` names a field of a struct."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self._listed = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(stream)}
        self._loaded: dict[str, Array] = {}

    def names(self) -> list[str]:
        return [n + ".<field>" * (kind == "struct") for n, (_, kind) in self._listed.items()]

    def variable(self, name: str) -> Variable | None:
        first, *fields = split_name(name, ".") or [""]
        found = find_name(first, self._listed)
        if found is None:
            return None
        shape, kind = self._listed[found]
        if not kind.startswith("struct" if fields else _NUMERIC):
            raise ContentError(
                f"{found} is a {kind} array, not {'a struct' if fields else 'numbers'}"
            )
        if found not in self._loaded:
            check_unstreamed(found, 16 * math.prod(shape), "save it with -v7.3")
            self._loaded[found] = scipy.io.loadmat(self._stream, variable_names=[found])[found]
        value = self._loaded[found]
        for field in fields:
            key = find_name(field, value.dtype.names or ())
            if key is None:
                return None
            if value.size != 1:
                raise ContentError(f"{name} is in an array of structs; save [pulses, samples]")
            value = np.asarray(value[key].item())
        return in_memory(value)
