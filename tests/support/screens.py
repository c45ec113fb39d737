"""Screens that watch PVs through libca, in a process of their own so that it can be frozen.

Run as `python screens.py COUNT PV...`, it opens COUNT screens at once when it gets SIGUSR1, each
with its own connection, and prints `open` once every PV on every screen has a value.
"""

import ctypes
import signal
import sys
import time

from tests.support.processes import Process, wait_for


class Screens(Process):
    def __init__(self, port, names, count=1):
        super().__init__([sys.executable, __file__, count, *names], sources=[port])

    def begin_opening(self):
        wait_for(lambda: "ready" in self.stdout, 60, "the screens' process")
        self.send_signal(signal.SIGUSR1)

    @property
    def opened(self):
        return "open" in self.stdout

    def open(self):
        self.begin_opening()
        wait_for(lambda: self.opened, 60, "the screens to open")


def _show(count, names):
    told = []
    signal.signal(signal.SIGUSR1, lambda *_: told.append(True))
    from epics import ca, dbr

    libca = ca.initialize_libca()
    shown = set()

    def connected(event):
        if event.op == dbr.OP_CONN_UP:
            channel = ctypes.c_void_p(event.chid)
            kind = libca.ca_field_type(channel)
            libca.ca_array_get_callback(28 + kind, 0, channel, on_metadata, None)
            libca.ca_create_subscription(14 + kind, 0, channel, 5, on_update, None, None)
            libca.ca_flush_io()

    on_connection = dbr.make_callback(connected, dbr.connection_args)
    on_metadata = dbr.make_callback(lambda event: None, dbr.event_handler_args)
    on_update = dbr.make_callback(lambda event: shown.add(event.chid), dbr.event_handler_args)
    print("ready")
    wait_for(lambda: told, 3600)
    channel = ctypes.c_void_p()
    # libca makes one connection for each priority.
    for priority in range(count):
        for name in names:
            libca.ca_create_channel(
                name.encode(), on_connection, None, priority, ctypes.byref(channel)
            )
    wait_for(lambda: len(shown) == count * len(names), 120)
    print("open")
    time.sleep(3600)


if __name__ == "__main__":
    _show(int(sys.argv[1]), sys.argv[2:])
