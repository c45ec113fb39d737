"""What a scientist's script does: `python generic_client.py AI AO BUTTON...` prints what it saw."""

import json
import sys

from epics import devices
from ophyd import EpicsSignal


def read_device(device):
    for name in device.attrs:
        assert device.PV(name, connect=False).wait_for_connection(30), name
    return {name: device.get(name, as_string=True, timeout=30) for name in device.attrs}


def press(names, **options):
    """Whether each failed, found as docs/reference/network.md says."""
    signals = [EpicsSignal(name, name=name, timeout=30, **options) for name in names]
    for signal in signals:
        signal.wait_for_connection(30)
    for signal in signals:
        signal.set(1, timeout=60).wait()
        signal.get()
    return {signal.name: signal.alarm_severity != 0 for signal in signals}


if __name__ == "__main__":
    ai, ao, *buttons = sys.argv[1:]
    seen = {"ai": read_device(devices.ai(ai)), "ao": read_device(devices.ao(ao))}
    seen["failed"] = press(buttons, put_complete=True)
    # These two do not wait for the action, but poll the value: by reading, and from a monitor.
    press(buttons)
    press(buttons, auto_monitor=True)
    print(json.dumps(seen))
