"""The other Channel Access clients of a benchmark, each run as a process."""

import ctypes
import itertools
import json
import signal
import sys
import time

# Imported first, so that pyepics takes the same libca as it does in the IOC.
import epicscorelibs  # noqa: F401
from epics import ca, dbr

from benchmarks.live.inputs import cavity_names, input_pvs
from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.values import HEADLINES

SCREEN_MASK, ARCHIVER_MASK = dbr.DBE_VALUE | dbr.DBE_ALARM, dbr.DBE_LOG | dbr.DBE_ALARM
OVERVIEW = (*HEADLINES, "FAULT", "STATE")


def connect(names):
    channels = [ca.create_channel(name, auto_cb=False) for name in names]
    if not all(ca.connect_channel(channel, timeout=60) for channel in channels):
        raise SystemExit("not every PV connected")
    return channels


def report_on_request(report):
    """Print a line now, and another for each SIGUSR1."""
    signal.signal(signal.SIGUSR1, lambda *_: print(json.dumps(report())))
    print(json.dumps(report()))
    while True:
        time.sleep(1)


def subscriber(cavities, form):
    """The yardstick: pyepics' low-level subscription, with a callback that only counts."""
    names = [pv for name in cavity_names(int(cavities)) for pv in input_pvs(name, form)]
    updates = [0]

    def count(**_):
        updates[0] += 1

    _kept = [ca.create_subscription(c, use_time=True, callback=count) for c in connect(names)]
    report_on_request(lambda: updates[0] * int(cavities) / len(names))


def watcher(cavities, role):
    """A screen or an archiver. It discards what it gets, to leave the cores to the IOC."""
    names = cavity_names(int(cavities))
    if role == "screen":
        # The overview, and every page of one station at once, with all its waveforms.
        pairs = {*itertools.product(names, OVERVIEW), *itertools.product(names[:1], CAVITY_PVS)}
    else:
        archived = [suffix for suffix, pv in CAVITY_PVS.items() if pv.archived]
        pairs = itertools.product(names, archived)
    mask = ctypes.c_long(SCREEN_MASK if role == "screen" else ARCHIVER_MASK)
    updates = itertools.count()
    discard = dbr.make_callback(lambda _: next(updates), dbr.event_handler_args)
    for channel in connect([f"T:{name}:{suffix}" for name, suffix in pairs]):
        kind = ctypes.c_long(ca.promote_type(channel, use_time=True))
        ca.libca.ca_create_subscription(kind, ctypes.c_ulong(0), channel, mask, discard, None, None)
    ca.flush_io()
    report_on_request(lambda: next(updates))


def stopwatch(*names):
    """For each PV, the timestamp and arrival of every update."""
    arrivals = {name: [] for name in names}

    def note(pvname, posixseconds, nanoseconds, **_):
        arrivals[pvname].append((int(posixseconds) * 10**9 + nanoseconds, time.time_ns()))

    _kept = [ca.create_subscription(c, use_time=True, callback=note) for c in connect(names)]
    report_on_request(lambda: {name: list(pairs) for name, pairs in arrivals.items()})


if __name__ == "__main__":
    {role.__name__: role for role in (subscriber, watcher, stopwatch)}[sys.argv[1]](*sys.argv[2:])
