"""A change of severity alone, from a real EPICS base IOC over either protocol."""

import sys

from tests.pva.support import server_settings
from tests.support import Process, free_port

# Each record posts its value only when that changes. `step` sets the severity of them all.
IOC = """
import sys, time, numpy
from softioc import asyncio_dispatcher, builder, softioc
builder.SetDeviceName("RF")
table, wave = (builder.WaveformIn(n, numpy.ones(2), MPST="On Change") for n in ("TABLE", "WAVE"))
fill = builder.aIn("FILL", initial_value=3)

def step(severity):
    for record, value in ((wave, numpy.ones(2)), (table, numpy.ones(2)), (fill, 3)):
        record.set(value, severity=severity, alarm=severity and 15)

builder.longOut("STEP", on_update=step, always_update=True)
builder.LoadDatabase()
softioc.iocInit(asyncio_dispatcher.AsyncioDispatcher())
step(0)
time.sleep(300)
"""
RECEIVER = """
import time
from caproto.sync.client import write
from llrfdiag.config.inputs import Source
from llrfdiag.ioc.inputs.events import Matching
from llrfdiag.ioc.inputs.receiver import InputReceiver
from tests.support import wait_for
with InputReceiver() as receiver:
    schemes = "ca://", "pva://"
    scalars = receiver.add_scalars(it + "RF:FILL" for it in schemes)
    names = [[it + "RF:WAVE", Source(it + "RF:TABLE", static=True)] for it in schemes]
    feeds, events = [receiver.add(each, Matching(), None) for each in names], []

    def shows(invalid):
        scalars.poll(time.monotonic())
        events.extend(event for feed in feeds for event in feed.poll())
        tables = [feed.links[1].latest for feed in feeds]
        seen = ["INVALID" in str(it) if invalid else it == 3 for it in scalars.readings.values()]
        return all(seen) and all(it and it.invalid == invalid for it in tables)

    wait_for(lambda: shows(False) and all(feed.links[0].latest for feed in feeds), 60)
    before = [feed.links[0].updates for feed in feeds]
    for severity in (3, 0, 3, 0):
        write("RF:STEP", severity, notify=True, timeout=30, repeater=False)
        wait_for(lambda: shows(severity == 3), 15, scalars.readings)
    assert [feed.links[0].updates for feed in feeds] == before, events
"""


def test_timing_and_static_pvs_turn_invalid_and_recover_and_no_pulse_is_counted():
    port, pva_port = free_port(), free_port()
    serving = {"EPICS_CA_SERVER_PORT": str(port), **server_settings(pva_port)}
    searching = {
        "EPICS_PVA_ADDR_LIST": f"127.0.0.1:{pva_port}",
        "EPICS_PVA_BROADCAST_PORT": str(free_port()),
    }
    with (
        Process([sys.executable, "-c", IOC], env=serving),
        Process([sys.executable, "-c", RECEIVER], sources=[port], env=searching) as receiver,
    ):
        assert receiver.wait(150) == 0, receiver.stderr
