"""One whole station in simulated time, with no process, thread or socket."""

import json
import math
import sqlite3
import time
from contextlib import closing
from types import SimpleNamespace

from llrfdiag.config import load_config
from llrfdiag.estimator.supervision.supervisor import Supervisor
from llrfdiag.formats.decoding import pack
from llrfdiag.hwsim.processes import QUIET
from llrfdiag.hwsim.station import SimulatedStation
from llrfdiag.ioc.calibration.fitter import Fitter
from llrfdiag.ioc.capture.folders import CaptureFolders
from llrfdiag.ioc.cpu_budget import CpuBudget
from llrfdiag.ioc.history.database import history_path, read_events
from llrfdiag.ioc.inputs.events import ReceivedPulse
from llrfdiag.ioc.publish.spare_time import SpareTime
from llrfdiag.ioc.station import Shared, Station
from tests.station.rig import CHANNELS, write_config

# At the start of a minute.
START_NS = 1_800_000_000 * 10**9
TICK_NS = 10**8


class Clock:
    """Takes the place of the computer's clocks."""

    def __init__(self, monkeypatch):
        self.passed_ns = self.error_ns = 0
        # Work takes no CPU time, unless a test adds some.
        self.cpu_s = 0.0
        monkeypatch.setattr(time, "thread_time", lambda: self.cpu_s)
        monkeypatch.setattr(time, "monotonic", lambda: 1000 + self.passed_ns / 1e9)
        monkeypatch.setattr(time, "time", lambda: time.time_ns() / 1e9)
        monkeypatch.setattr(time, "time_ns", lambda: START_NS + self.passed_ns + self.error_ns)


class Jobs:
    """A worker whose jobs are done when the bench says so."""

    def __init__(self):
        self.booked, self._jobs = set(), []

    def submit(self, job, done):
        self._jobs.append((job, done))

    def work(self):
        while self._jobs:
            job, done = self._jobs.pop(0)
            try:
                outcome = job()
            except Exception as error:
                outcome = error
            done(outcome)


class Queue(SimpleNamespace):
    """Stands in for a feed, or for the timing PVs."""

    at_rest = True
    search = SimpleNamespace(due_s=math.inf, step=lambda _: None)
    activity = property(lambda self: self)
    _known, _polled = None, False

    @property
    def seen(self):
        return bool(self.items) or self._polled or self._known != self.disconnected

    def take(self):
        seen, self._known, self._polled = self.seen, list(self.disconnected), False
        return seen

    def poll(self, _):
        items, self.items = self.items, []
        self._polled |= bool(items)
        return items


class Bench:
    """Use it within a running event loop. `posts` has each post that a monitor would get."""

    def __init__(self, folder, monkeypatch, rate_hz=10, reference=False, keys=None, **defaults):
        self.clock, self.posts, self.stamps, self.pulses = Clock(monkeypatch), [], [], []
        channels = CHANNELS + ["reference"] * reference
        inputs = {"packed": "SIM:{name}:PACKED", "channels": channels}
        defaults = {"repetition_hz": rate_hz, "inputs": inputs} | defaults
        self.config_path = write_config(folder, defaults=defaults, **(keys or {}))
        self.config, self.folder = load_config(self.config_path), folder / "state" / "CAV01"
        self.plant = SimulatedStation(amplitudes=QUIET, repetition_hz=rate_hz, reference=reference)
        self.plant.next_pulse()
        # `idle` is whether the event loop has time to spare.
        self._monkeypatch, self.idle = monkeypatch, True
        self._period_ns, self._ticks = round(1e9 / rate_hz), 0
        self.feed = Queue(items=[], disconnected=[], incomplete={}, backlog=False)
        self.feed.period_s = self.feed.longest_gap_s = 1 / rate_hz
        self.timing = Queue(items=[], disconnected=[])
        self.start()

    def start(self):
        """A new IOC process. Unless `stop` came first, the old one has been killed."""
        self._jobs = jobs = Jobs()
        folders = CaptureFolders(self.config.state_dir, ["CAV01"], self.config.captures.max_disk_mb)
        (self.folder / "lock").unlink(missing_ok=True)
        self.budget = CpuBudget()
        workers = (jobs, Fitter(), jobs, jobs, jobs)
        shared = Shared(self.config, *workers, folders, SpareTime(), self.budget)
        self.station = Station(self.config.select(), shared)
        self.records = self.station.records
        self.station.claim_folder()
        jobs.work()
        for suffix, record in self.records.items():
            self._watch(suffix, record)
        self.station.start(self.feed, self.timing)

    def stop(self):
        self.station.stop()
        self._jobs.work()

    def play(self, count=1, spoil=None):
        """Each pulse comes 1 ms after its period has begun, and so just after a tick."""
        for _ in range(count):
            self._advance(10**6)
            pulse = self.plant.next_pulse()[0]
            if spoil:
                spoil(pulse)
            self.pulses.append(pulse)
            self.stamps.append(time.time_ns())
            self.feed.items.append(ReceivedPulse([pack(pulse)], self.stamps[-1], time.monotonic()))
            self._poll()
            self._advance(self._period_ns - 10**6)

    def give(self, diagnoses):
        """Pulses that are judged to be these."""
        pulse = self.plant.next_pulse()[0]
        with self._monkeypatch.context() as patch:
            patch.setattr(self.plant, "next_pulse", lambda: [pulse])
            patch.setattr(Supervisor, "steady_range", lambda _: None)
            for diagnosis in diagnoses:
                patch.setattr(Supervisor, "judge", lambda *_, it=diagnosis: it)
                self.play()

    def wait(self, seconds):
        """No pulse comes."""
        self._advance(round(seconds * 1e9))

    def stall(self, seconds):
        """The whole process stands still."""
        self.clock.passed_ns += round(seconds * 1e9)

    def put(self, name, value=1):
        """A client's write. Returns its completion, if it has one."""
        suffix, _, field = name.partition(".")
        return self.records[suffix].put(field or "VAL", [value], "'tester' at 127.0.0.1")[1]

    def get(self, suffix):
        record = self.records[suffix]
        record.prepare()
        states = record.properties.states
        return states[record.value] if states else record.value

    def events(self, *kinds):
        self._jobs.work()
        logged = read_events(history_path(self.config.state_dir, "CAV01"))
        return [event for event in logged if event.kind in kinds or not kinds]

    def facts(self):
        with closing(sqlite3.connect(self.folder / "history.sqlite")) as file:
            return {name: json.loads(text) for name, text in file.execute("SELECT * FROM facts")}

    def _poll(self):
        """As the service does. Returns whether the station is awake."""
        if self.station.resting and self.station.is_due(time.monotonic()):
            self.station.attend()
        if awake := not self.station.resting:
            self.station.poll()
        return awake

    def _advance(self, span_ns):
        end_ns = self.clock.passed_ns + span_ns
        while (tick_ns := (self.clock.passed_ns // TICK_NS + 1) * TICK_NS) <= end_ns:
            self.clock.passed_ns = tick_ns
            if self._poll():
                self.station.post()
                self.station.tick(time.monotonic())
                if tick_ns % 10**9 == 0:
                    self.station.close_second()
            self.budget.run_queued(idle=self.idle)
            self._jobs.work()
        self.clock.passed_ns = end_ns

    def _watch(self, suffix, record):
        def notify(events):
            states = record.properties.states
            value = states[record.value] if states else record.value
            alarm = (record.severity, record.status)
            self.posts.append((self.clock.passed_ns, suffix, value, *alarm, record.time_ns, events))

        if not record.refresh:
            record.prepare()
            record.monitors += (SimpleNamespace(mask=7, notify=notify),)
            notify(0)
