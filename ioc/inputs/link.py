"""One input PV, through the libca that pyepics loads.

pyepics' own callback unpacks each update into keyword arguments, which costs more than the rest
of receiving it, and its cache of channels gets in the way of connecting anew. So libca is called
directly, and an update is only copied.
"""

import contextlib
import ctypes
import importlib
import os
import struct
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ioc.ca import dbr
from ioc.errors import UserError

__all__ = ["HEAD", "Link", "Update", "load_libca"]

# The start of every update: status, severity, seconds since 1990, nanoseconds.
HEAD = struct.Struct("=hhII")

# The link's index, the update's bytes, the type and offset of its samples, its monotonic arrival,
# and whether it is the stored value that a PV delivers as it connects.
Update = tuple[int, bytes, tuple[np.dtype[Any], int], float, bool]

_DBE_VALUE, _ECA_NORMAL, _CONNECTION_UP = 1, 1, 6


def load_libca() -> Any:
    """The library, with its context attached to this thread."""
    # The default leaves a source that has vanished "connected" for over half a minute.
    os.environ.setdefault("EPICS_CA_CONN_TMO", "5")
    from epics import ca

    # Destroying the context waits for every source, also one that has hung.
    ca.AUTO_CLEANUP = False
    if ca.libca is None:
        try:
            ca.initialize_libca()
        except ca.ChannelAccessException:
            # pyepics ships no library for some machines, but takes that of epicscorelibs.
            with contextlib.suppress(ImportError):
                importlib.import_module("epicscorelibs")
            try:
                ca.initialize_libca()
            except ca.ChannelAccessException as error:
                raise UserError(f"{error}; install epicscorelibs or set PYEPICS_LIBCA") from None
    ca.use_initial_context()
    return ca.libca


class Link:
    """Calls `deliver` with each update, on a thread of libca's."""

    def __init__(
        self, libca: Any, name: str, index: int, deliver: Callable[[Update], None]
    ) -> None:
        from epics import dbr as structures

        self.name = name
        self.connected = False
        # Whether it has been connected since it was last opened.
        self.subscribed = False
        self.length = 0
        self.readable = True
        self.updated_s = time.monotonic()
        self._libca, self._index, self._deliver = libca, index, deliver
        self._channel = ctypes.c_void_p()
        self._layout: tuple[np.dtype[Any], int] = (np.dtype(float), 0)
        self._itemsize = 0
        self._first = True
        self._on_connection = structures.make_callback(self._connection, structures.connection_args)
        self._on_update = structures.make_callback(self._update, structures.event_handler_args)

    def open(self) -> None:
        """Search from the start. Left alone, libca ends up searching once in minutes."""
        self.close()
        self._libca.ca_create_channel(
            self.name.encode(), self._on_connection, None, 0, ctypes.byref(self._channel)
        )

    def close(self) -> None:
        """No callback runs after this."""
        if self._channel:
            self._libca.ca_clear_channel(self._channel)
            self._libca.ca_flush_io()
        self._channel = ctypes.c_void_p()
        self.connected = self.subscribed = False

    def _connection(self, event: Any) -> None:
        if event.op != _CONNECTION_UP:
            self.connected = False
        elif not self.subscribed:
            channel = ctypes.c_void_p(event.chid)
            # Numbers kept as strings are converted by the source, if they can be.
            kind = self._libca.ca_field_type(channel) & 0xFFFF or dbr.DOUBLE
            dtype = np.dtype(dbr.DTYPES[kind]).newbyteorder("=")
            self._layout = dtype, HEAD.size + dbr.TIME_PADDING[kind]
            self._itemsize = dtype.itemsize
            self.length = self._libca.ca_element_count(channel)
            self.readable = bool(self._libca.ca_read_access(channel))
            self.connected = self.subscribed = self._first = True
            self.updated_s = time.monotonic()
            # A count of zero asks for as many samples as each update has.
            request = ctypes.c_long(7 * dbr.TIME + kind), ctypes.c_ulong(0)
            mask = ctypes.c_long(_DBE_VALUE)
            self._libca.ca_create_subscription(*request, channel, mask, self._on_update, None, None)
            self._libca.ca_flush_io()

    def _update(self, event: Any) -> None:
        if event.status == _ECA_NORMAL:
            layout = self._layout
            data = ctypes.string_at(event.raw_dbr, layout[1] + event.count * self._itemsize)
            self.updated_s = now_s = time.monotonic()
            first, self._first = self._first, False
            self._deliver((self._index, data, layout, now_s, first))
