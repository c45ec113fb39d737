"""Values in the DBR layouts that clients ask for, and back."""

import math
import struct
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from llrfdiag.ioc.records.elements import (
    CHAR,
    DOUBLE,
    ENUM,
    FLOAT,
    LONG,
    STRING,
    Properties,
    cut,
)

EPICS_EPOCH_S = 631_152_000
_EPOCH_NS = EPICS_EPOCH_S * 10**9

# A DBR type is one of seven kinds of element plus seven times its family.
PLAIN, STATUS, TIME, GRAPHIC, CONTROL = range(5)
STSACK_STRING, CLASS_NAME = 37, 38
TIME_DOUBLE = 7 * TIME + DOUBLE

DTYPES = ("S40", ">i2", ">f4", ">u2", "u1", ">i4", ">f8")
TIME_PADDING = (0, 2, 0, 2, 3, 0, 4)
_STATUS_PADDING = (0, 0, 0, 0, 1, 0, 4)
_TIME_HEADS = tuple(struct.Struct(f">hhII{padding}x") for padding in TIME_PADDING)
_TIME_SCALARS = {
    7 * TIME + ENUM: struct.Struct(">hhII2xH"),
    7 * TIME + LONG: struct.Struct(">hhIIi"),
    TIME_DOUBLE: struct.Struct(">hhII4xd"),
}


class Reading(NamedTuple):
    """A number, a string or an array of the native `kind`, with its alarm and time."""

    value: Any
    kind: int
    severity: int
    status: int
    time_ns: int
    properties: Properties


def encode(reading: Reading, dbr_type: int, count: int) -> tuple[bytes, int]:
    """The payload and its element count; `count` 0 means as many as there are.

    Raises ValueError if the value has no such form.
    """
    value, native, severity, status, time_ns, properties = reading
    family, kind = divmod(dbr_type, 7)
    if family == TIME:
        if is_timed_scalar(reading, dbr_type):
            return encode_timed_scalar(dbr_type, value, severity, status, time_ns), 1
        head = _TIME_HEADS[kind].pack(status, severity, *_stamp(time_ns))
    elif family == PLAIN:
        head = b""
    elif dbr_type == STSACK_STRING:
        head, kind = struct.pack(">hh4x", status, severity), STRING
    elif family <= CONTROL:
        head = struct.pack(">hh", status, severity) + _metadata(properties, family, kind)
    else:
        raise ValueError(f"type {dbr_type} cannot be read")
    elements = _elements(value, native, kind, properties)
    count = count or len(elements)
    # A client that asks for more than there is gets zeros, as from a C IOC.
    return head + elements[:count].tobytes().ljust(max(count, 1) * elements.itemsize, b"\0"), count


def is_timed_scalar(reading: Reading, dbr_type: int) -> bool:
    """Whether this is the usual request: one number as it is, with its alarm and time."""
    native = dbr_type == 7 * TIME + reading.kind
    return native and dbr_type in _TIME_SCALARS and not isinstance(reading.value, np.ndarray)


def encode_timed_scalar(
    dbr_type: int, value: float, severity: int, status: int, time_ns: int
) -> bytes:
    """The payload for such a request."""
    seconds, nanoseconds = _stamp(time_ns)
    return _TIME_SCALARS[dbr_type].pack(status, severity, seconds, nanoseconds, value)


def _stamp(time_ns: int) -> tuple[int, int]:
    since_ns = time_ns - _EPOCH_NS if time_ns > _EPOCH_NS else 0
    return since_ns // 10**9 & 0xFFFFFFFF, since_ns % 10**9


def decode(payload: bytes, dbr_type: int, count: int) -> list[Any]:
    """The strings or numbers that a client wrote."""
    if dbr_type == STRING:
        # A single string may come without its padding.
        chunks = (payload[40 * n : 40 * n + 40] for n in range(min(count, len(payload) // 40 + 1)))
        return [chunk.partition(b"\0")[0].decode(errors="replace") for chunk in chunks]
    if dbr_type > DOUBLE:
        raise ValueError(f"type {dbr_type} cannot be written")
    return list(np.frombuffer(payload, DTYPES[dbr_type], count).tolist())


def _elements(value: Any, native: int, kind: int, properties: Properties) -> NDArray[Any]:
    if kind == STRING:
        items = value.tolist() if isinstance(value, np.ndarray) else [value]
        return np.array([cut(_as_text(item, native, properties), 39) for item in items], "S40")
    if native == STRING:
        # Refused whatever it holds now, so that a monitor cannot fail at some later post.
        raise ValueError("a string cannot be read as a number")
    if kind == native and isinstance(value, np.ndarray):
        return value.astype(DTYPES[kind])
    return _cast(np.atleast_1d(value), kind)


def _cast(numbers: NDArray[Any], kind: int) -> NDArray[Any]:
    if kind not in (FLOAT, DOUBLE):
        bounds = np.iinfo(DTYPES[kind])
        numbers = np.clip(np.nan_to_num(numbers.astype(float)), bounds.min, bounds.max)
    with np.errstate(over="ignore"):
        return numbers.astype(DTYPES[kind])


def _as_text(item: Any, native: int, properties: Properties) -> str:
    if native == ENUM and item < len(properties.states):
        return str(properties.states[item])
    if native in (FLOAT, DOUBLE):
        return f"{item:.{properties.precision}{'f' if abs(item) < 1e15 else 'e'}}"
    return str(item)


def _metadata(properties: Properties, family: int, kind: int) -> bytes:
    if family == STATUS or kind == STRING:
        return bytes(_STATUS_PADDING[kind])
    if kind == ENUM:
        states = properties.states[:16]
        names = b"".join(cut(state, 25).ljust(26, b"\0") for state in states)
        return struct.pack(">h416s", len(states), names)
    lowest, highest = properties.display
    # NaN is how a record says that it has no alarm limit.
    numbers = [highest, lowest, *reversed(properties.limits or [math.nan] * 4)]
    if family == CONTROL:
        numbers += [highest, lowest]
    return (
        (struct.pack(">h2x", properties.precision) if kind in (FLOAT, DOUBLE) else b"")
        + struct.pack("8s", properties.units.encode())
        + _cast(np.array(numbers, float), kind).tobytes()
        + bytes(kind == CHAR)
    )
