"""MATLAB files before version 7.3, whose variables can only be read whole."""

import math
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import scipy.io

from llrfdiag.formats.readers.arrays import (
    Array,
    ArrayReader,
    ContentError,
    Variable,
    check_unstreamed,
    find_name,
    in_memory,
    matlab_object,
    split_name,
)
from llrfdiag.formats.readers.matlab_listing import list_variables

_NUMERIC = ("double", "single", "int", "uint")
_TRIAL = (
    "import sys, scipy.io as io; io.loadmat(open(sys.argv[1], 'rb'), variable_names=sys.argv[2:])"
)


class MatlabReader(ArrayReader):
    """The numeric variables of a file. `data.probe` names a field of a struct."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as stream:
            self._listed = list_variables(stream)
        self._loaded: dict[str, Array] = {}

    def names(self) -> list[str]:
        return [n + ".<field>" * (kind == "struct") for n, (_, kind) in self._listed.items()]

    def _outermost(self, name: str) -> str | None:
        """The variable that a name is, or is a field of."""
        first, *fields = split_name(name, ".") or [""]
        found = find_name(first, self._listed)
        if found is not None:
            shape, kind = self._listed[found]
            if kind.endswith("object"):
                raise matlab_object(found, kind)
            if not kind.startswith("struct" if fields else _NUMERIC):
                wanted = "a struct" if fields else "numbers"
                raise ContentError(f"{found} is a {kind} array, not {wanted}")
            check_unstreamed(found, 16 * math.prod(shape), "save it with -v7.3")
        return found

    def _load(self, names: Sequence[str]) -> None:
        wanted = [v for v in map(self._outermost, names) if v and v not in self._loaded]
        if not wanted:
            return
        # scipy's reader dies of a segmentation fault on some damaged files, so a child goes first.
        trial = [sys.executable, "-P", "-c", _TRIAL, str(self._path), *wanted]
        if subprocess.run(trial, capture_output=True, check=False).returncode < 0:
            raise ContentError("damaged, nested too deeply or too large to be read")
        with self._path.open("rb") as stream:
            self._loaded |= scipy.io.loadmat(stream, variable_names=wanted)

    def has(self, name: str) -> bool:
        return (self.variable(name) if "." in name else self._outermost(name)) is not None

    def blocks(self, names: Sequence[str]) -> Iterator[Sequence[Array]]:
        self._load(names)
        return super().blocks(names)

    def variable(self, name: str) -> Variable | None:
        found = self._outermost(name)
        if found is None:
            return None
        self._load([name])
        value = self._loaded[found]
        for field in split_name(name, ".")[1:]:
            key = find_name(field, value.dtype.names or ())
            if key is None:
                return None
            if value.size != 1:
                raise ContentError(f"{name} is in an array of structs; save [pulses, samples]")
            value = value[key].item()
            if isinstance(value, scipy.io.matlab.MatlabOpaque):
                raise matlab_object(key, "object")
            value = np.asarray(value)
        return in_memory(value)
