"""A station whose waveforms a test sends one pulse at a time, in any form and with any defect."""

import time

import numpy as np

from llrfdiag.hwsim.processes import QUIET
from llrfdiag.hwsim.station import SimulatedStation
from tests.station.rig import CHANNELS

RATE_HZ = 120
PERIOD_NS = round(1e9 / RATE_HZ)
HOUR_NS = 3600 * 10**9
ZERO_NS = 631_152_000 * 10**9


def i_and_q(pulse):
    """The eight arrays of a pulse, by the ends of their names."""
    return {
        f"{channel.upper()}:{part}": values
        for channel, row in zip(CHANNELS, pulse, strict=True)
        for part, values in (("I", row.real), ("Q", row.imag))
    }


class Sender:
    """Sends the waveforms `SIM:<name>:*` that `form` makes of a pulse.

    Its clock moves one period a pulse, so the IOC sees a steady machine even if the test stalls.
    """

    def __init__(self, name, form=i_and_q, stamp=None, **station):
        self.name, self.form = name, form
        self.stamp = stamp or (lambda sender, index: sender.time_ns)
        self.station = SimulatedStation(**{"amplitudes": QUIET, **station})
        self.source = None
        self.time_ns = time.time_ns() + 10**9
        self.count = 0
        self.pulse = self.previous = None
        self.advance()

    def waveforms(self, spare=0):
        """What a `Source` needs to serve them."""
        return {
            f"SIM:{self.name}:{suffix}": (len(array) + spare, array.dtype)
            for suffix, array in self.form(self.pulse).items()
        }

    def connect(self, source):
        """Send through this source from now on, however long its subscriber took to start."""
        self.source, self.time_ns = source, time.time_ns() + 10**9

    def advance(self):
        """The machine makes its next pulse."""
        self.previous, self.pulse = self.pulse, self.station.next_pulse()[0]
        self.count += 1
        self.time_ns += PERIOD_NS
        return self.pulse

    def send(self, pulse=None, part=slice(None), time_ns=None, severity=0):
        """Send a part of the waveforms of the present pulse, or of another."""
        arrays = self.form(self.pulse if pulse is None else pulse)
        named = [
            (n, f"SIM:{self.name}:{suffix}", arrays[suffix]) for n, suffix in enumerate(arrays)
        ]
        stamps = {name: time_ns or self.stamp(self, n) for n, name, _ in named}
        self.source.send({name: array for _, name, array in named[part]}, stamps, severity)

    def play(self, count=1, pause_s=1 / RATE_HZ):
        for _ in range(count):
            self.advance()
            self.send()
            self.source.wait_delivered()
            time.sleep(pause_s)


def counts(pvs):
    """Analysed, missed and rejected."""
    return np.array([pvs.get(suffix) for suffix in ("PULSES", "MISSED", "REJECTED")])
