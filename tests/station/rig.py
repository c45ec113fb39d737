"""A diagnostics IOC with a configuration and a client of its own, and inputs to give it."""

import contextlib
import time

import numpy as np
import yaml

from llrfdiag.formats.decoding import pack
from llrfdiag.hwsim.processes import QUIET
from llrfdiag.hwsim.station import SimulatedStation
from tests.support import Client, Source, Trigger, forked, free_port, wait_for

RATE_HZ = 40
CHANNELS = ["pickup", "forward", "reflected", "drive"]
PAPER = {
    "frequency_hz": 805e6,
    "loaded_q": 1.61e4,
    "coupling_beta": 1.3,
    "sample_period_s": 1e-6,
    "repetition_hz": RATE_HZ,
    "timing_s": {
        "rf_on": 0,
        "flattop": 325e-6,
        "rf_off": 950e-6,
        "beam_on": 350e-6,
        "beam_off": 950e-6,
    },
    "inputs": {"packed": "SIM:{name}:PACKED", "channels": CHANNELS},
}
EIGHT_ARRAYS = {
    channel: {part: f"SIM:{{name}}:{channel.upper()}:{part.upper()}" for part in "iq"}
    for channel in CHANNELS
}
IDENTITY = {"calibration": "identity"}
MINOR, MAJOR, INVALID = 1, 2, 3
# The IOC judges its input in windows of 1.5 s, each closed at the next of ten ticks a second.
_TWO_WINDOWS = round(2 * 1.7 * RATE_HZ)


def write_config(folder, cavities=None, defaults=None, **keys):
    path = folder / "ioc.yaml"
    document = {"prefix": "T:", "state_dir": "state", **keys}
    document |= {"defaults": PAPER | (defaults or {}), "cavities": cavities or {"CAV01": {}}}
    path.write_text(yaml.safe_dump(document, sort_keys=False))
    return path


class Pvs:
    """A client for the PVs under one prefix."""

    def __init__(self, client, prefix):
        self.client, self.prefix = client, prefix

    def __getattr__(self, method):
        call = getattr(self.client, method)
        return lambda suffix, *more, **options: call(self.prefix + suffix, *more, **options)

    def near(self, suffix, expected, tolerance):
        return self.wait(suffix, lambda value: abs(value - expected) < tolerance)

    def says(self, suffix, words):
        return self.wait(suffix, lambda text: words in text)

    def running(self):
        # The first start of all compiles the estimator.
        self.wait("STATE", "Running", timeout=150)

    def pass_pulses(self, count):
        target = self.get("PULSES") + count
        self.wait("PULSES", lambda pulses: pulses >= target)


@contextlib.contextmanager
def running_ioc(config, source_port, *options, patch="", start=forked):
    """The process, with `.port`, and the PVs of CAV01. `patch` is code that it runs first."""
    port = free_port()
    process = start("run", config, "--port", port, *options, sources=[source_port], patch=patch)
    process.port = port
    with process, Client(port) as client:
        yield process, Pvs(client, "T:CAV01:")


@contextlib.contextmanager
def running_simulator(*options):
    """The PVs of its CAV01, with `.port`."""
    port = free_port()
    with forked("sim", "--port", port, *options), Client(port) as client:
        pvs = Pvs(client, "SIM:CAV01:")
        pvs.port = port
        yield pvs


class Script(Source):
    """A packed input for CAV01 whose every pulse the test chooses, one at a time."""

    def __init__(self):
        super().__init__({"SIM:CAV01:PACKED": (8000, np.float64)}, free_port())
        self.station = SimulatedStation(amplitudes=QUIET, repetition_hz=RATE_HZ)
        self.station.next_pulse()
        self.stamps = []
        self.clock_error_s = 0
        self._trigger = Trigger(RATE_HZ)
        self._ioc, self._counted = None, 0

    def keep_pace_with(self, ioc):
        """Never overflow the queue of this IOC, which must get every pulse from the first."""
        self._ioc = ioc

    def _has_room(self):
        # The queue holds the pulses of one second.
        if self._ioc and len(self.stamps) - self._counted >= RATE_HZ - 1:
            self._counted = self._ioc.get("PULSES") + self._ioc.get("REJECTED")
            return len(self.stamps) - self._counted < RATE_HZ - 1
        return True

    def play(self, count=1, spoil=None):
        for _ in range(count):
            wait_for(self._has_room, what="the IOC to catch up")
            pulse = self.station.next_pulse()[0]
            if spoil:
                spoil(pulse)
            self.stamps.append(self._trigger.wait() + self.clock_error_s * 10**9)
            self.send({"SIM:CAV01:PACKED": pack(pulse)}, self.stamps[-1])

    def play_until_steady(self):
        """Outlast any pause of the test: the IOC holds it against the input for two windows."""

        def none_missed():
            missed = self._ioc.get("MISSED")
            self.play(_TWO_WINDOWS)
            return self._ioc.get("MISSED") == missed

        wait_for(none_missed, what="the test to keep its pace")

    def replay(self, pulses, rate_hz):
        """Send these pulses in place of the station's, with stamps exactly a period apart."""
        first_ns = time.time_ns()
        for index, pulse in enumerate(pulses):
            self.stamps.append(first_ns + index * 10**9 // rate_hz)
            time.sleep(max(self.stamps[-1] - time.time_ns(), 0) / 1e9)
            self.send({"SIM:CAV01:PACKED": pack(pulse)}, self.stamps[-1])

    def play_until(self, condition, spoil=None):
        self._trigger.play_until(lambda: self.play(1, spoil), condition)
