"""p4p's own clients and servers, on given ports of loopback."""

import contextlib
import time

from p4p import Type, Value
from p4p.client.thread import Context
from p4p.nt import alarm, timeStamp
from p4p.server import Server
from p4p.server.raw import SharedPV

from tests.support import free_port
from tests.support.processes import LOOPBACK, address_list

TIMEOUT_S = 30
HEAD = [("alarm", alarm), ("timeStamp", timeStamp)]


def server_settings(port):
    """The variables that put a server's searches and connections on one port."""
    return {"EPICS_PVAS_SERVER_PORT": str(port), "EPICS_PVAS_BROADCAST_PORT": str(port)}


def client(*ports):
    """It gives plain structures, for use in `with`."""
    settings = {"EPICS_PVA_ADDR_LIST": address_list(ports), "EPICS_PVA_AUTO_ADDR_LIST": "NO"}
    settings["EPICS_PVA_BROADCAST_PORT"] = str(free_port())
    return Context("pva", conf=settings, useenv=False, nt=False)


def time_of(value):
    return value["timeStamp.secondsPastEpoch"] * 10**9 + value["timeStamp.nanoseconds"]


def stamp(time_ns=None):
    seconds, nanoseconds = divmod(time_ns or time.time_ns(), 10**9)
    return {"secondsPastEpoch": seconds, "nanoseconds": nanoseconds}


def structure(*fields):
    return ("S", None, list(fields))


class Posted:
    """A PV of any structure, whose updates mark just the fields that they are given."""

    def __init__(self, fields, **initial):
        self._type = Type(fields)
        self.pv = SharedPV(initial=Value(self._type, initial))

    def post(self, **fields):
        self.pv.post(Value(self._type, fields))


@contextlib.contextmanager
def source(pvs, port):
    """Serves `name: Posted` from this process."""
    settings = {name: value for name, value in LOOPBACK.items() if "PVAS" in name}
    served = {name: each.pv for name, each in pvs.items()}
    with Server([served], conf=settings | server_settings(port), useenv=False):
        yield
