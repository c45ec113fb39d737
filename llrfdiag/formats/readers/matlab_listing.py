"""The variables of a MATLAB file before 7.3. scipy's `whosmat` fails if one is an object."""

import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

import scipy.io

_FILE_HEADER_BYTES = 128
# More than a variable's class, shape and name take, compressed or not.
_START_BYTES = 4096
_MATRIX, _COMPRESSED = 14, 15
_LOGICAL_FLAG = 0x200
_KINDS = (
    *("unknown", "cell", "struct", "object", "char", "sparse", "double", "single"),
    *("int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64", "function"),
)
# The class of a string, a datetime, a table and every other object of a classdef.
_OPAQUE = len(_KINDS)

Listing = dict[str, tuple[tuple[int, ...], str]]


def _elements(content: bytes, order: str) -> Iterator[bytes]:
    at = 0
    while True:
        tag, size = struct.unpack_from(f"{order}II", content, at)
        # Up to four bytes share eight with their tag.
        if small := tag >> 16:
            yield content[at + 4 : at + 4 + small]
            at += 8
        else:
            yield content[at + 8 : at + 8 + size]
            at += 8 + size + -size % 8


def _variable(content: bytes, order: str) -> Listing:
    elements = _elements(content, order)
    (flags,) = struct.unpack_from(f"{order}I", next(elements))
    if flags & 0xFF == _OPAQUE:
        name, _, kind = (next(elements).decode("latin1") for _ in range(3))
        return {name: ((), f"{kind} object")}
    shape = tuple(size for (size,) in struct.iter_unpack(f"{order}i", next(elements)))
    kind = "logical" if flags & _LOGICAL_FLAG else _KINDS[flags & 0xFF]
    return {next(elements).decode("latin1"): (shape, kind)}


def list_variables(stream: BinaryIO) -> Listing:
    """The shape and class of each variable, by name."""
    if scipy.io.matlab.matfile_version(stream)[0] == 0:
        return {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(stream)}
    stream.seek(0)
    order = "<" if stream.read(_FILE_HEADER_BYTES).endswith(b"IM") else ">"
    listed: Listing = {}
    while tag := stream.read(8):
        kind, size = struct.unpack(f"{order}II", tag)
        end, content = stream.tell() + size, stream.read(min(size, _START_BYTES))
        if kind == _COMPRESSED:
            content = zlib.decompressobj().decompress(content, _START_BYTES)[8:]
        elif kind != _MATRIX:
            raise ValueError(f"no variable begins at byte {end - size - 8}")
        listed |= _variable(content, order)
        stream.seek(end)
    # What the objects hold is kept in a variable without a name.
    listed.pop("", None)
    return listed
