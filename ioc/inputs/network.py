"""The libca that pyepics loads, searching wherever EPICS_CA_ADDR_LIST points at present.

libca looks up the host names in that list once for each context. A source that is a container
may have no address yet, or come back with another. So the names are looked up again while an
input is missing, and after a change channels are opened in a new context.
"""

import contextlib
import ctypes
import importlib
import logging
import os
import socket
import threading
from collections import Counter
from collections.abc import Iterator
from typing import Any

from llrfdiag.ioc.errors import UserError

__all__ = ["Network"]

log = logging.getLogger(__name__)

_ADDRESS_LIST = "EPICS_CA_ADDR_LIST"
_SAY_NOTHING = ctypes.CFUNCTYPE(ctypes.c_int)(int)


class Network:
    """Belongs to the thread that made it."""

    def __init__(self) -> None:
        self.libca = _load_libca()
        self._entries = os.environ.get(_ADDRESS_LIST, "").split()
        self._found: dict[str, str] = {}
        self._look_up()
        for entry in self._entries:
            if entry not in self._found:
                log.warning("%s: %s has no address yet", _ADDRESS_LIST, entry)
        self._lookup = threading.Thread()
        # The number of open channels in each context.
        self._channels: Counter[int] = Counter()
        self._start_context()

    def open(self, name: str, on_connection: Any) -> tuple[int, ctypes.c_void_p]:
        """Start searching for a PV. Returns what `close` takes."""
        channel = ctypes.c_void_p()
        self.libca.ca_create_channel(name.encode(), on_connection, None, 0, ctypes.byref(channel))
        self._channels[self._context] += 1
        return self._context, channel

    def close(self, context: int, channel: ctypes.c_void_p) -> None:
        """No callback of the channel runs after this."""
        if channel:
            self.libca.ca_clear_channel(channel)
        self._channels[context] -= 1
        if context != self._context and not self._channels[context]:
            del self._channels[context]
            # This waits for the context's sources, of which one may have hung.
            threading.Thread(target=self._destroy, args=(context,), daemon=True).start()

    def follow_addresses(self) -> None:
        """Act on the last look-up, and start another. It never waits for a name server."""
        if self._lookup.is_alive():
            return
        if self._found != self._searched:
            self._start_context()
            log.info("now searching for inputs at %s", " ".join(self._found.values()))
        if any(self._found.get(entry) != entry for entry in self._entries):
            self._lookup = threading.Thread(target=self._look_up, daemon=True)
            self._lookup.start()

    def _look_up(self) -> None:
        for entry in self._entries:
            host, colon, port = entry.partition(":")
            with contextlib.suppress(OSError, UnicodeError):
                self._found[entry] = socket.gethostbyname(host) + colon + port

    def _start_context(self) -> None:
        self._searched = dict(self._found)
        self.libca.ca_detach_context()
        self.libca.ca_context_create(1)
        self._context: int = self.libca.ca_current_context()
        # Connections are reported by STATE, in better words.
        self.libca.ca_replace_printf_handler(_SAY_NOTHING)
        # With its first channel libca reads the list, and complains if caRepeater is not
        # installed. That only passes on beacons to speed up reconnection, which we do without.
        os.putenv(_ADDRESS_LIST, " ".join(self._found.values()))
        with _stderr_discarded():
            self.close(*self.open("llrfdiag", None))
        os.putenv(_ADDRESS_LIST, " ".join(self._entries))

    def _destroy(self, context: int) -> None:
        self.libca.ca_attach_context(context)
        self.libca.ca_context_destroy()


def _load_libca() -> Any:
    # The default leaves a source that has vanished "connected" for over half a minute.
    os.environ.setdefault("EPICS_CA_CONN_TMO", "5")
    # Once it is imported, pyepics takes this libca in place of its own. It converts arrays
    # several times faster, and exists for more kinds of machine.
    with contextlib.suppress(ImportError):
        importlib.import_module("epicscorelibs")
    from epics import ca

    # Cleaning up at exit would wait for every source, also one that has hung.
    ca.AUTO_CLEANUP = False
    if ca.libca is None:
        try:
            ca.initialize_libca()
        except ca.ChannelAccessException as error:
            raise UserError(f"{error}; install epicscorelibs or set PYEPICS_LIBCA") from None
    return ca.libca


@contextlib.contextmanager
def _stderr_discarded() -> Iterator[None]:
    saved = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
