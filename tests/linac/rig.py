"""A simulated linac, and IOC processes for it that all find each other on loopback."""

import contextlib
import json

from llrfdiag.hwsim.station import cavity_names
from tests.station.rig import Pvs, write_config
from tests.support import Client, forked, free_port, wait_for

TRIP_PV = "SIM:LINAC:TRIP"
SHARDED = {"one": ("--shard", "1/2"), "two": ("--shard", "2/2"), "linac": ("--linac",)}
WHOLE = {"linac": ()}


class Site(contextlib.ExitStack):
    """`roles` gives each process's options. Each has a folder of its own, as on its own host."""

    def __init__(self, folder, roles, count=6, rate_hz=10, defaults=None, sim=(), **keys):
        super().__init__()
        self.names, self._roles, self._sim = list(cavity_names(count)), roles, sim
        self._ports = {role: free_port() for role in ("sim", *roles)}
        self._rate_hz, self.configs, self.processes = rate_hz, {}, {}
        defaults = {"repetition_hz": rate_hz, **(defaults or {})}
        for role in roles:
            (folder / role).mkdir(exist_ok=True)
            # A shard must serve the linac without being written to.
            own = {"allow_writes": role == "linac", **keys}
            cavities = {name: {} for name in self.names}
            self.configs[role] = write_config(folder / role, cavities, defaults, **own)

    def __enter__(self):
        super().__enter__()
        with contextlib.ExitStack() as failing:
            failing.push(super().__exit__)
            options = ("--linac", self.configs["linac"], "--rate", self._rate_hz, *self._sim)
            self.enter_context(forked("sim", "--port", self._ports["sim"], *options))
            self.client = self.enter_context(Client(*self._ports.values()))
            self.linac, self.sim = Pvs(self.client, "T:LINAC:"), Pvs(self.client, "SIM:")
            for role in self._roles:
                self.start(role)
            self.wait_running()
            failing.pop_all()
        return self

    def start(self, role):
        options = ("--port", self._ports[role], *self._roles[role])
        process = forked("run", self.configs[role], *options, sources=list(self._ports.values()))
        self.processes[role] = self.enter_context(process)

    def station(self, name):
        return Pvs(self.client, f"T:{name}:")

    def wait_running(self, names=None):
        for name in names or self.names:
            self.station(name).running()
        if not names:
            self.linac.wait("MISSING:TEXT", "")

    def events(self, *kinds, options=()):
        """The linac's, as `llrfdiag events` prints them."""
        arguments = ("--cavity", "LINAC", "--json", *(("--kind", *kinds) if kinds else ()))
        with forked("events", self.configs["linac"], *arguments, *options) as process:
            assert process.wait() == 0, process.stderr
            return [json.loads(line) for line in process.stdout.splitlines()]

    def wait_event(self, kind, wanted=bool):
        """The latest of its kind, once that is as wanted."""
        return wait_for(lambda: [it for it in self.events(kind)[-1:] if wanted(it)], what=kind)[0]

    def cascade(self, first, cause="Arc", time_us=500):
        """Play one, and wait until its story is told. The linac stays tripped."""
        before = self.linac.get("TRIP:TIME")
        self.sim.put(f"{first}:FAULT:TRIP:CAUSE", cause)
        self.sim.put(f"{first}:FAULT:TRIP:TIME", time_us)
        self.sim.put(f"LINAC:CASCADE:{first}", 1)
        self.linac.wait("TRIP:TIME", lambda time: time != before)

    def clear(self, names=None):
        self.sim.put("LINAC:CLEAR", 1)
        self.sim.wait("LINAC:TRIP", "Permit")
        for name in names or self.names:
            self.station(name).pass_pulses(3)
        self.wait_running(names)
