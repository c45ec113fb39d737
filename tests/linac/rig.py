"""A simulated linac, and IOC processes for it that all find each other on loopback."""

import contextlib
import json

import h5py

from llrfdiag.estimator.linac.evidence import PULSES_BEFORE
from llrfdiag.estimator.linac.moves import BINS
from llrfdiag.formats.postmortems import parse_postmortem
from llrfdiag.hwsim.station import cavity_names
from llrfdiag.ioc.pvs.linac import linac_infix
from tests.station.rig import Pvs, write_config
from tests.support import Client, forked, free_port, wait_for
from tests.support.processes import PATIENCE_S

TRIP_PV = "SIM:LINAC:TRIP"
SHARDED = {"one": ("--shard", "1/2"), "two": ("--shard", "2/2"), "linac": ("--linac",)}
WHOLE = {"linac": ()}


def saved_pulses(path):
    """The timestamps of each station that a post-mortem has pulses of."""
    with h5py.File(path) as file:
        content = parse_postmortem(file.attrs["llrfdiag"], path)
        places = {name: content.layout.cavities.index(name) + 1 for name in content.saved}
        return {name: tuple(file[f"stations/{at}/time_ns"]) for name, at in places.items()}


class _PvaClient:
    """As much of `Client` as the rig needs."""

    def __init__(self, context):
        self._context = context

    def get(self, name):
        value = self._context.get(name, timeout=PATIENCE_S).value
        return value.choices[value.index] if hasattr(value, "choices") else value

    def wait(self, name, expected, timeout=PATIENCE_S):
        matches = expected if callable(expected) else lambda value: value == expected
        return wait_for(lambda: matches(it := self.get(name)) and [it], timeout, name)[0]


class Site(contextlib.ExitStack):
    """`roles` gives each process's options. Each has a folder of its own, as on its own host."""

    def __init__(self, folder, roles, count=6, rate_hz=10, defaults=(), sim=(), names=(), **keys):
        super().__init__()
        self.names, self._roles = list(names or cavity_names(count)), roles
        self._sim, self._over_pva = ("--rate", rate_hz, *sim), keys.get("protocols") == ["pva"]
        self._ports = {role: free_port() for role in ("sim", *roles)}
        # Code that each IOC runs first.
        self.configs, self.processes, self.patch = {}, {}, ""
        defaults = {"repetition_hz": rate_hz, **dict(defaults)}
        for role in roles:
            (folder / role).mkdir(exist_ok=True)
            # A shard must serve the linac without being written to.
            own = {"allow_writes": role == "linac", **keys}
            cavities = {name: {} for name in self.names}
            self.configs[role] = write_config(folder / role, cavities, defaults, **own)

    def __enter__(self):
        with contextlib.ExitStack() as failing:
            failing.push(self.__exit__)
            options = ("--port", self._ports["sim"], "--linac", self.configs["linac"], *self._sim)
            self.simulator = self.enter_context(forked("sim", *options))
            self.sim = Pvs(self.enter_context(Client(self._ports["sim"])), "SIM:")
            self._client = self._connect([self._ports[role] for role in self._roles])
            # One of its own, which a shard that is stopped does not hold up.
            self.linac = Pvs(self._connect([self._ports["linac"]]), f"T:{linac_infix(self.names)}")
            for role in self._roles:
                self.start(role)
            self.wait_running()
            # A post-mortem has no pulses from before a station's calibration.
            self.station(self.names[-1]).pass_pulses(2 * PULSES_BEFORE)
            failing.pop_all()
        return self

    def _connect(self, ports):
        if not self._over_pva:
            return self.enter_context(Client(*ports))
        from tests.pva.support import client

        return _PvaClient(self.enter_context(client(*ports)))

    def start(self, role, finds=None):
        """`finds` are the roles in its address list, if not all."""
        port, sources = self._ports[role], [self._ports[it] for it in finds or self._ports]
        options, env = ("--port", port), {}
        if self._over_pva:
            from tests.pva.support import server_settings

            options, env = (), server_settings(port)
        arguments = ("run", self.configs[role], *options, *self._roles[role])
        process = forked(*arguments, sources=sources, env=env, patch=self.patch)
        self.processes[role] = self.enter_context(process)

    def station(self, name):
        return Pvs(self._client, f"T:{name}:")

    def learn(self, names=None):
        """Let the linac see the stations steady for the seconds that a move is counted from."""
        self.wait_running(names)
        along = self.linac.monitor("ALONG:DETUNING")
        wait_for(lambda: len(along) > BINS)

    def wait_running(self, names=None):
        for name in names or self.names:
            self.station(name).running()
        if not names:
            self.linac.wait("MISSING", 0)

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
