"""IOCs whose configuration is written anew, with pulses that keep coming and are counted."""

import contextlib
import threading

import numpy as np

from llrfdiag.formats.decoding import pack
from llrfdiag.hwsim.processes import QUIET
from llrfdiag.hwsim.station import SimulatedStation
from llrfdiag.ioc.history.database import history_path, read_events
from tests.pva.support import client, server_settings
from tests.station.rig import RATE_HZ, Pvs, write_config
from tests.support import Client, Source, Trigger, forked, free_port, wait_for

NAMES = ("A", "B", "C", "D")


class Pulses(Source):
    """The same pulses for each of `NAMES`, from a thread, within `playing`."""

    def __init__(self):
        super().__init__({f"SIM:{it}:PACKED": (8000, np.float64) for it in NAMES}, free_port())
        station = SimulatedStation(amplitudes=QUIET, repetition_hz=RATE_HZ)
        self._pulses = [pack(station.next_pulse()[0]) for _ in range(100)][1:]
        self.stamps = []

    def subscribers(self, name):
        return len(self.records[f"SIM:{name}:PACKED"].monitors)

    @contextlib.contextmanager
    def playing(self, counter):
        """It is never so far ahead of the PVs `counter` that a busy computer would drop any."""
        self.wait_watched(names=["SIM:A:PACKED"])
        stop, trigger = threading.Event(), Trigger(RATE_HZ)

        def play():
            counted = 0
            while not stop.is_set():
                if len(self.stamps) - counted >= RATE_HZ // 2:
                    counted = counter.get("PULSES")
                    stop.wait(0.005)
                    continue
                self.stamps.append(trigger.wait())
                pulse = self._pulses[len(self.stamps) % len(self._pulses)]
                self.send(dict.fromkeys(self.records, pulse), self.stamps[-1])

        thread = threading.Thread(target=play)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()


class Rig(contextlib.ExitStack):
    """`keys` are those at the top of every configuration that it writes."""

    def __init__(self, folder, cavities, **keys):
        super().__init__()
        self.folder, self._keys = folder, keys
        self.config = self.write(cavities)
        self.source = self.enter_context(Pulses())

    def write(self, cavities, **keys):
        """`cavities` are names, or else each with its keys."""
        cavities = cavities if isinstance(cavities, dict) else {it: {} for it in cavities}
        return write_config(self.folder, cavities, **self._keys | keys)

    def start(self, *options, infix="", patch="", env=()):
        """The process, with `.own` for its own PVs, `.of(name)` for a cavity's, and `.pva()`."""
        port, pva_port = free_port(), free_port()
        arguments = ("run", self.config, "--port", port, *options)
        sources, env = [self.source.port], server_settings(pva_port) | dict(env)
        process = self.enter_context(forked(*arguments, sources=sources, env=env, patch=patch))
        process.port, process.client = port, self.enter_context(Client(port))
        process.own = Pvs(process.client, f"T:{infix}")
        process.of = lambda name: Pvs(process.client, f"T:{name}:")
        process.pva = lambda: self.enter_context(client(pva_port))
        return process

    def playing(self, process):
        """Pulses, at the pace of this IOC's cavity A."""
        return self.source.playing(Pvs(self.enter_context(Client(process.port)), "T:A:"))

    def events(self, name, *kinds):
        path = history_path(self.folder / "state", name)
        return [it for it in read_events(path) if it.kind in kinds]

    def wait_events(self, name, kind, count=1):
        return wait_for(lambda: len(it := self.events(name, kind)) >= count and it, what=kind)
