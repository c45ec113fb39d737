"""An RF station and its IOC, on the two ports at which the appliance looks for PVs."""

import contextlib
import itertools
import threading
import time

import numpy as np

from llrfdiag.formats.decoding import pack
from llrfdiag.hwsim.processes import QUIET
from llrfdiag.hwsim.station import SimulatedStation
from tests.station.rig import RATE_HZ, Pvs, Script, write_config
from tests.support import Client, forked

IOC_PORT, WAVEFORM_PORT = 5064, 5066


class Machine(Script):
    """Pulses without pause. `each_pulse` is given the station and a count before each one."""

    def __enter__(self):
        self.each_pulse, self.rate_hz = None, RATE_HZ
        self._stopped = threading.Event()
        self._pulser = threading.Thread(target=self._pulse, daemon=True)
        super().__enter__()
        self._pulser.start()
        return self

    def __exit__(self, *_):
        self._stopped.set()
        self._pulser.join()
        super().__exit__()

    def _pulse(self):
        due_ns = time.time_ns()
        for count in itertools.count():
            if each_pulse := self.each_pulse:
                each_pulse(self.station, count)
            self.send({"SIM:CAV01:PACKED": pack(self.station.next_pulse()[0])}, due_ns)
            due_ns += round(1e9 / self.rate_hz)
            if self._stopped.wait(max(due_ns - time.time_ns(), 0) / 1e9):
                return

    def run(self, seconds, each_pulse=None):
        """Return the start and the end of a stretch of such pulses."""
        start_ns, self.each_pulse = time.time_ns(), each_pulse
        time.sleep(seconds)
        self.each_pulse = None
        return start_ns, time.time_ns()


class Ioc:
    """It can be stopped, and started again with other keys in its configuration."""

    def __init__(self, folder, prefix, machine):
        self._folder, self._prefix, self._machine = folder, prefix, machine
        self._stack, self.keys = contextlib.ExitStack(), None
        self.prefix = f"{prefix}CAV01:"

    def start(self, **keys):
        """Whether it had to be started."""
        if keys == self.keys:
            return False
        self.stop()
        self.config = write_config(self._folder, prefix=self._prefix, **keys)
        command = forked("run", self.config, "--port", IOC_PORT, sources=[self._machine.port])
        self._stack.enter_context(command)
        self.pvs = Pvs(self._stack.enter_context(Client(IOC_PORT)), self.prefix)
        self.pvs.running()
        self.keys = keys
        return True

    def stop(self):
        self._stack.close()
        self.keys = None


def recorded_pulses():
    """Eight healthy pulses, eight with 2 degrees of receiver drift, and an arc."""
    station = SimulatedStation(amplitudes=QUIET)
    station.operate(beam_share=0)
    pulses = [station.next_pulse()[0] for _ in range(8)]
    station.inject(receiver_drift_deg=2)
    pulses += [station.next_pulse()[0] for _ in range(8)]
    station.arc()
    return np.array([*pulses, station.next_pulse()[0]])
