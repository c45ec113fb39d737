"""The libca that pyepics loads, searching wherever EPICS_CA_ADDR_LIST points at present."""

import contextlib
import ctypes
import importlib
import os
import threading
from collections import Counter
from collections.abc import Iterator
from typing import Any

from llrfdiag.errors import UserError
from llrfdiag.ioc.inputs.addresses import AddressList
from llrfdiag.ioc.inputs.ca.messages import ON_EXCEPTION

_ADDRESS_LIST = "EPICS_CA_ADDR_LIST"
_SAY_NOTHING = ctypes.CFUNCTYPE(ctypes.c_int)(int)


class CaContext:
    """Belongs to the thread that made it."""

    def __init__(self) -> None:
        self.libca = _load_libca()
        self._addresses = AddressList(_ADDRESS_LIST)
        # The number of open channels in each of libca's contexts.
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
            # Until it hears of it, the source goes on sending.
            self.libca.ca_flush_io()
        self._channels[context] -= 1
        if context != self._context and not self._channels[context]:
            del self._channels[context]
            # This waits for the context's sources, of which one may have hung.
            threading.Thread(target=self._destroy, args=(context,), daemon=True).start()

    def follow_addresses(self) -> None:
        """If a listed host has moved, open channels in a new context from now on."""
        if self._addresses.moved():
            self._start_context()

    def _start_context(self) -> None:
        self.libca.ca_detach_context()
        self.libca.ca_context_create(1)
        self._context: int = self.libca.ca_current_context()
        self.libca.ca_add_exception_event(ON_EXCEPTION, None)
        # What else it prints is about connections, which STATE reports in better words.
        self.libca.ca_replace_printf_handler(_SAY_NOTHING)
        # With its first channel libca reads the list, and complains if caRepeater is not
        # installed. That only passes on beacons to speed up reconnection, which we do without.
        os.putenv(_ADDRESS_LIST, self._addresses.current)
        with _stderr_discarded():
            self.close(*self.open("llrfdiag", None))
        os.putenv(_ADDRESS_LIST, " ".join(self._addresses.entries))

    def _destroy(self, context: int) -> None:
        self.libca.ca_attach_context(context)
        self.libca.ca_context_destroy()


def _load_libca() -> Any:
    # The default leaves a source that has vanished "connected" for over half a minute.
    os.environ.setdefault("EPICS_CA_CONN_TMO", "5")
    # Otherwise libca drops an update over our own EPICS_CA_MAX_ARRAY_BYTES, and names no PV.
    os.environ["EPICS_CA_AUTO_ARRAY_BYTES"] = "YES"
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
