"""HDF5, and MATLAB 7.3 files, which are HDF5 with their dimensions reversed."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import h5py
import numpy as np

from llrfdiag.formats.readers.arrays import (
    Array,
    ArrayReader,
    ContentError,
    Variable,
    find_name,
    split_name,
)

_LISTED = 200
# HDF5 long had no complex type, so each tool names the two parts in its own way.
_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))


def _complex_parts(dtype: np.dtype[Any]) -> list[str]:
    fields = {field.lower(): field for field in dtype.names or ()}
    return next(([fields[p] for p in parts] for parts in _PARTS if set(parts) == set(fields)), [])


def _read(dataset: Any, reversed_axes: bool, count: int, spans: Iterable[slice]) -> Iterator[Array]:
    parts = _complex_parts(dataset.dtype)
    length = math.prod(dataset.shape) // count
    for span in spans:
        if count == 1:
            block = np.asarray(dataset[()])
            block = block.T if reversed_axes else block
        elif dataset.ndim == 3 and reversed_axes:
            block = dataset[:, :, span].T
        elif dataset.ndim == 2 and (reversed_axes if length > 1 else dataset.shape[0] == 1):
            block = dataset[:, span].T
        elif dataset.id.get_offset():
            # All of it is in the file, so the block need not be filled with zeros first.
            block = np.empty((span.stop - span.start, *dataset.shape[1:]), dataset.dtype)
            dataset.read_direct(block, span)
        else:
            block = dataset[span]
        if parts:
            joined = np.empty(block.shape, np.complex128)
            joined.real, joined.imag = block[parts[0]], block[parts[1]]
            block = joined
        yield block.reshape(-1, length)


class Hdf5Reader(ArrayReader):
    """The datasets of an open file. A name may be a path through groups or MATLAB structs."""

    def __init__(self, file: Any, matlab: bool) -> None:
        self._file = file
        self._matlab = matlab
        self._variables: dict[str, Variable | None] = {}

    def attribute(self, name: str) -> str | None:
        """A text attribute of the file."""
        value = self._file.attrs.get(name)
        if isinstance(value, bytes):
            return value.decode(errors="replace")
        return None if value is None else str(value)

    def names(self) -> list[str]:
        names: list[str] = []
        groups = [("", self._file)]
        # Links can form loops, so the walk is cut short rather than completed.
        for path, group in itertools.islice(groups, _LISTED):
            for key in itertools.islice(group, _LISTED):
                if not isinstance(group.get(key, getlink=True), h5py.HardLink):
                    continue
                if isinstance(group[key], h5py.Group):
                    groups.append((f"{path}{key}{'.' if self._matlab else '/'}", group[key]))
                else:
                    names.append(path + key)
        return names

    def variable(self, name: str) -> Variable | None:
        if name not in self._variables:
            self._variables[name] = self._find(name)
        return self._variables[name]

    def _find(self, name: str) -> Variable | None:
        node = self._file
        for step in split_name(name, "." if self._matlab else "/"):
            key = find_name(step, node) if isinstance(node, h5py.Group) else None
            if key is None:
                return None
            if isinstance(node.get(key, getlink=True), h5py.ExternalLink):
                raise ContentError(f"{name} is a link to another file, which is not followed")
            node = node[key]
        if not isinstance(node, h5py.Dataset):
            return None
        if node.external:
            raise ContentError(f"{name} is stored in another file, which is not followed")
        shape = tuple(node.shape or ())
        dtype = np.dtype(np.complex128) if _complex_parts(node.dtype) else node.dtype
        if self._matlab:
            shape = (0,) if node.attrs.get("MATLAB_empty") else shape[::-1]
            dtype = np.dtype(str) if node.attrs.get("MATLAB_class") == b"char" else dtype
        return Variable(shape, dtype, functools.partial(_read, node, self._matlab))
