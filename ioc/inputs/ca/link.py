"""One input PV, through libca.

pyepics' own callback unpacks each update into keyword arguments, which costs more than the rest
of receiving it, and its cache of channels gets in the way of connecting anew. So libca is called
directly, and an update is only copied.
"""

import ctypes
import struct
import time
from typing import Any

import numpy as np

from llrfdiag.config.names import parse_name
from llrfdiag.ioc.inputs.ca.context import CaContext
from llrfdiag.ioc.inputs.ca.messages import NORMAL, refusal, second_server
from llrfdiag.ioc.inputs.link import Contents, Deliver, Link
from llrfdiag.ioc.inputs.threads import keep_thread_state
from llrfdiag.ioc.records import Severity, elements
from llrfdiag.ioc.records.record import ALARM, PROPERTY, VALUE
from llrfdiag.ioc.transports.ca import dbr

# The start of every update: status, severity, seconds since 1990, nanoseconds.
_HEAD = struct.Struct("=hhII")
_CONNECTION_UP, _INVALID = 6, int(Severity.INVALID)
# The kinds that the source is asked to convert. Numbers may be kept as strings. A byte may be
# signed or not, and only the source knows: Channel Access has one type for both.
_CONVERTED = {elements.STRING: elements.DOUBLE, elements.CHAR: elements.SHORT}
# A request for one double with its display properties, the size of the reply, and its unit's place.
GRAPHIC_DOUBLE, GRAPHIC_BYTES, _UNIT = 7 * dbr.GRAPHIC + elements.DOUBLE, 72, slice(8, 16)


def unit_in(reply: bytes) -> str:
    """The EGU in a reply to `GRAPHIC_DOUBLE`."""
    return reply[_UNIT].partition(b"\0")[0].decode(errors="replace").strip()


class _Event(ctypes.Structure):
    """libca's event_handler_args."""

    _fields_ = (
        ("user", ctypes.c_void_p),
        ("channel", ctypes.c_void_p),
        ("type", ctypes.c_long),
        ("count", ctypes.c_long),
        ("data", ctypes.POINTER(ctypes.c_char)),
        ("status", ctypes.c_int),
    )


_ON_UPDATE = ctypes.CFUNCTYPE(None, _Event)


class _UpdateLayout:
    """Of the updates of one kind of element."""

    def __init__(self, kind: int) -> None:
        self._dtype = np.dtype(dbr.DTYPES[kind]).newbyteorder("=")
        self.offset, self.itemsize = _HEAD.size + dbr.TIME_PADDING[kind], self._dtype.itemsize

    def decode(self, data: bytes) -> Contents:
        _, severity, seconds, nanoseconds = _HEAD.unpack_from(data)
        stamp_ns = (seconds + dbr.EPICS_EPOCH_S) * 10**9 + nanoseconds
        return (
            stamp_ns,
            severity == _INVALID,
            np.frombuffer(data, self._dtype, -1, self.offset),
        )


class CaLink(Link):
    """Made by `CaClient.links`."""

    def __init__(
        self, context: CaContext, name: str, index: int, deliver: Deliver, pulsed: bool
    ) -> None:
        from epics import dbr as structures

        super().__init__(name, pulsed)
        self._pv = parse_name(name).pv
        self._context, self._libca = context, context.libca
        self._index, self._deliver = index, deliver
        self._channel: tuple[int, ctypes.c_void_p] | None = None
        self._expect(elements.DOUBLE)
        self._first = True
        self._on_connection = structures.make_callback(self._connection, structures.connection_args)
        self._on_update = _ON_UPDATE(self._update)
        self._on_unit: Any = None

    @property
    def ambiguity(self) -> str:
        return second_server(self._pv)

    def open(self) -> None:
        self.close()
        self._channel = self._context.open(self._pv, self._on_connection)

    def close(self) -> None:
        if self._channel is not None:
            self._context.close(*self._channel)
        self._channel = None
        self.connected = self.subscribed = False
        self.problem = ""

    def follow_addresses(self) -> None:
        self._context.follow_addresses()

    def _expect(self, kind: int) -> None:
        layout = _UpdateLayout(kind)
        self._offset, self._itemsize, self._decode = layout.offset, layout.itemsize, layout.decode

    def _connection(self, event: Any) -> None:
        if event.op != _CONNECTION_UP:
            self.connected, self.problem = False, ""
        elif not self.subscribed:
            libca, channel = self._libca, ctypes.c_void_p(event.chid)
            kind = libca.ca_field_type(channel) & 0xFFFF
            kind = _CONVERTED.get(kind, kind)
            self._expect(kind)
            self.enumerated = kind == elements.ENUM
            self.length = libca.ca_element_count(channel)
            self.readable = bool(libca.ca_read_access(channel))
            self.connected = self.subscribed = self._first = True
            if self.with_unit:
                self._follow_unit(channel)
            # A count of zero asks for as many samples as each update has.
            request = ctypes.c_long(7 * dbr.TIME + kind), ctypes.c_ulong(0), channel
            mask = ctypes.c_long(VALUE if self.pulsed else VALUE | ALARM)
            status = libca.ca_create_subscription(*request, mask, self._on_update, None, None)
            if status != NORMAL:
                self._refused(status)
            libca.ca_flush_io()

    def _follow_unit(self, channel: ctypes.c_void_p) -> None:
        self._on_unit = self._on_unit or _ON_UPDATE(self._take_unit)
        request = ctypes.c_long(GRAPHIC_DOUBLE), ctypes.c_ulong(1), channel
        mask = ctypes.c_long(PROPERTY | ALARM)
        self._libca.ca_create_subscription(*request, mask, self._on_unit, None, None)

    def _take_unit(self, event: _Event) -> None:
        if event.status == NORMAL:
            self.unit = unit_in(event.data[:GRAPHIC_BYTES])

    def _update(self, event: _Event) -> None:
        if event.status != NORMAL:
            self._refused(event.status)
            return
        size = self._offset + event.count * self._itemsize
        data = event.data[:size]
        now_s = time.monotonic()
        if first := self._first:
            self._first = False
            keep_thread_state()
        else:
            self.updates += 1
        self.problem = ""
        self._latest = parcel = self._index, data, self._decode, size, now_s, first
        self._deliver(parcel)

    def _refused(self, status: int) -> None:
        self.complain(refusal(self._libca, status, self._offset + self.length * self._itemsize))
