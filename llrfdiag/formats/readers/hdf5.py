"""HDF5, and MATLAB 7.3 files, which are HDF5 with their dimensions reversed."""

import functools
import itertools
import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import h5py
import numpy as np

from llrfdiag.config.inputs import is_static
from llrfdiag.formats.readers.arrays import (
    STREAMED_VALUES,
    Array,
    ArrayReader,
    ContentError,
    Variable,
    find_name,
    matlab_object,
    split_name,
)
from llrfdiag.formats.readers.hdf5_storage import (
    absent_filters,
    check_stored_here,
    load_filters,
    member,
)

_log = logging.getLogger(__name__)

_LISTED = 200
# HDF5 long had no complex type, so each tool names the two parts in its own way.
_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))


def _complex_parts(dtype: np.dtype[Any]) -> list[str]:
    fields = {field.lower(): field for field in dtype.names or ()}
    return next(([fields[p] for p in parts] for parts in _PARTS if set(parts) == set(fields)), [])


def _read(dataset: Any, reversed_axes: bool, count: int, spans: Iterable[slice]) -> Iterator[Array]:
    # h5py asks HDF5 for each of these anew, which takes as long as reading a pulse.
    dtype, shape, contiguous = dataset.dtype, dataset.shape, dataset.id.get_offset()
    parts, length = _complex_parts(dtype), math.prod(shape) // count
    rows, as_held = dataset.id.get_space(), h5py.h5t.py_create(dtype)
    for span in spans:
        if count == 1:
            block = np.asarray(dataset[()])
            block = block.T if reversed_axes else block
        elif len(shape) == 3 and reversed_axes:
            block = dataset[:, :, span].T
        elif len(shape) == 2 and (reversed_axes if length > 1 else shape[0] == 1):
            block = dataset[:, span].T
        elif contiguous:
            # All of it is in the file, so the block need not be filled with zeros first.
            block = np.empty((span.stop - span.start, *shape[1:]), dtype)
            rows.select_hyperslab((span.start, *(0 for _ in shape[1:])), block.shape)
            dataset.id.read(h5py.h5s.create_simple(block.shape), rows, block, as_held)
        else:
            block = dataset[span]
        if parts:
            joined = np.empty(block.shape, np.complex128)
            joined.real, joined.imag = block[parts[0]], block[parts[1]]
            block = joined
        yield block.reshape(-1, length)


def _read_filtered(
    name: str, dataset: Any, reversed_axes: bool, count: int, spans: Iterable[slice]
) -> Iterator[Array]:
    """A filter may be optional, so only a read shows that one is needed."""
    try:
        yield from _read(dataset, reversed_axes, count, spans)
    except OSError:
        if absent := absent_filters(dataset):
            raise ContentError(
                f"{name} needs the HDF5 filter {absent[0]}, which is not installed. For the usual "
                "ones, install the extra llrfdiag[filters]: in a clone, pip install '.[filters]'. "
                "Otherwise set HDF5_PLUGIN_PATH to its folder, or save the file with gzip"
            ) from None
        raise


def _matlab_class(node: Any) -> str:
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)


class Hdf5Reader(ArrayReader):
    """The datasets of an open file. A name may be a path through groups or MATLAB structs."""

    def __init__(self, file: Any, matlab: bool) -> None:
        self._file = file
        self._matlab = matlab
        self._variables: dict[str, Variable | None] = {}
        # Of a file that is being written: how many pulses all its channels have so far.
        self._whole_pulses: int | None = None

    def select(self, names: Sequence[str]) -> None:
        if not self._file.file.swmr_mode:
            return
        counts = [self.shape(name)[0] for name in names if not is_static(name)]
        if times := self.variable("time_ns"):
            counts.append(math.prod(times.shape))
        self._whole_pulses = min(counts)
        _log.warning(
            "%s is still being written, or was not closed; reading the %d pulses that it has now",
            self._file.file.filename,
            self._whole_pulses,
        )

    def _selected(self, name: str) -> Variable:
        variable, whole = super()._selected(name), self._whole_pulses
        if not whole or len(variable.shape) != 2 or variable.shape[1] == 1:
            return variable
        rows, values = variable.shape
        return variable._replace(
            shape=(min(rows, whole), values), read=lambda _, spans: variable.read(rows, spans)
        )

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
                # MATLAB keeps what its cells and objects hold under #refs# and #subsystem#.
                internal = self._matlab and key.startswith("#")
                if internal or not isinstance(group.get(key, getlink=True), h5py.HardLink):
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
            node = member(node, key, name)
            # An object is stored as a few integers that refer to its content.
            if self._matlab and "MATLAB_object_decode" in node.attrs:
                raise matlab_object(key, f"{_matlab_class(node)} object")
        if not isinstance(node, h5py.Dataset):
            return None
        check_stored_here(node, name)
        load_filters(node)
        shape = tuple(node.shape or ())
        dtype = np.dtype(np.complex128) if _complex_parts(node.dtype) else node.dtype
        if self._matlab:
            shape = (0,) if node.attrs.get("MATLAB_empty") else shape[::-1]
            dtype = np.dtype(str) if _matlab_class(node) == "char" else dtype
        found = Variable(shape, dtype, functools.partial(_read_filtered, name, node, self._matlab))
        return found if node.chunks or self._matlab else found._replace(at_once=STREAMED_VALUES)
