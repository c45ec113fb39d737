"""What is logged, sounded and forecast, in simulated time and with no process or socket."""

import time
from types import SimpleNamespace

import numpy as np
import pytest

from llrfdiag.config import load_config
from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.result import VALUES, Diagnosis, Status
from llrfdiag.estimator.supervision.faults import Faults
from llrfdiag.estimator.supervision.health import Condition, Health
from llrfdiag.ioc.history import event_log as logbook
from llrfdiag.ioc.history.database import Database, history_path, read_events
from llrfdiag.ioc.history.week import NAMES
from llrfdiag.ioc.inputs import ReceivedPulse
from llrfdiag.ioc.publish import memory, trends
from llrfdiag.ioc.publish.values import Values
from llrfdiag.ioc.pvs import State
from llrfdiag.ioc.pvs.records import cavity_records
from tests.station.rig import write_config
from tests.station.test_archiving import Subscriber

HEALTHY = Diagnosis(Status.OK, **dict.fromkeys(VALUES, 0.0))._replace(loss_onset_s=float("nan"))
HOUR_S = 3600


class Clock:
    """Time passes by `passed_s`, and the computer's clock is off by `error_s`."""

    def __init__(self):
        self.passed_s = self.error_s = 0

    def monotonic(self):
        return self.passed_s

    def time(self):
        # At the start of a minute.
        return 1_800_000_000 + self.passed_s + self.error_s

    def time_ns(self):
        return round(1e9 * self.time())


class Cavity:
    """Calls `Memory` as a station does. Each new one is a restart."""

    def __init__(self, folder, clock):
        config, self._clock = load_config(write_config(folder)).select(), clock
        self.records, self._faults = cavity_records("T:", config), Faults(config.limits, 3)
        self.values = Values(self.records, self._faults.alarms)
        at_once = SimpleNamespace(submit=lambda job, done: done(job()))
        parts = (self.records, self._faults, Health(0.1, 3), self.values, at_once)
        self.memory, self._path = (
            memory.Memory(config, folder, *parts),
            history_path(folder, "CAV01"),
        )
        self.memory.open()

    def play(self, *pulses):
        for pulse in pulses:
            self._clock.passed_s += 0.1
            time_ns = self._clock.time_ns()
            self.values.add(pulse, ReceivedPulse([], time_ns, time.monotonic()))
            self.values.post()
            change = self._faults.update(pulse)
            self.memory.take(pulse, time_ns)
            self.memory.follow(Condition(State.RUNNING), bad_disk=False, time_ns=change and time_ns)
            self.memory.logbook.tick(self._clock.monotonic())

    def texts(self, kind):
        return [event.text for event in read_events(self._path) if event.kind == kind]


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    for module in (logbook, memory, trends):
        monkeypatch.setattr(module, "time", clock)
    return clock


@pytest.fixture
def start(tmp_path, clock):
    return lambda: Cavity(tmp_path, clock)


def at(percent):
    return HEALTHY._replace(loaded_q_change_percent=percent)


def arc(percent=-60):
    return at(percent)._replace(loss_onset_s=6e-4, loss_onset_sigma_s=3e-6, loss_kind="arc")


def test_a_clock_that_is_set_back_leaves_the_log_in_order(start, clock):
    clock.error_s = 24 * HOUR_S
    cavity = start()
    cavity.play(HEALTHY, arc(), *[HEALTHY] * 4)
    clock.error_s, clock.passed_s = 0, 2 * HOUR_S
    cavity.play(arc(), *[HEALTHY] * 4)
    assert (cavity.records["ARCS"].value, cavity.records["ARCS:HOUR"].value) == (2, 1)
    cavity.memory.stop()

    cavity = start()
    assert cavity.texts("started") == ["The IOC started"] * 2
    assert "Arc 2" in cavity.records["FAULT:LAST:TEXT"].value
    assert cavity.records["ARCS:HOUR"].value == 1
    assert "killed" in start().texts("started")[-1]


def test_a_clock_that_leaps_ahead_forgets_no_arc_of_the_last_hour(start, clock):
    cavity = start()
    cavity.play(HEALTHY, arc(), *[HEALTHY] * 4)
    clock.error_s, clock.passed_s = 24 * HOUR_S, 120
    cavity.play(HEALTHY)
    assert cavity.records["ARCS:HOUR"].value == 1


@pytest.mark.parametrize(("percent", "level"), [(-60, 2), (-4, 1), (0, 1), (float("nan"), 1)])
def test_an_arc_of_any_size_is_sounded_once(start, percent, level):
    cavity = start()
    alert = Subscriber(cavity.records["ALERT:QL"])
    cavity.play(HEALTHY, arc(percent), *[HEALTHY] * 120)
    assert [it.severity for it in alert] == [level, 0]


@pytest.mark.parametrize(
    ("before", "percent", "words"),
    [(-20, -60, "fell by 50 % from"), (20, -10, "fell by 25 % from"), (-20, -20, "fell from")],
)
def test_a_fall_counts_from_where_the_loaded_q_was(start, before, percent, words):
    cavity = start()
    cavity.play(at(before), arc(percent), at(before))
    assert words in cavity.texts("arc")[0]


@pytest.mark.parametrize("noise", [-0.08, 0.08])
def test_the_noise_of_a_minute_that_has_just_begun_hides_no_trend(tmp_path, clock, noise):
    # White noise of 0.01 in a minute's mean is 0.08 in a second's.
    ages = np.arange(-360, 0)
    drifts = 0.6 + ages / 600 + np.random.default_rng(0).normal(0, 0.01, len(ages))
    database = Database(history_path(tmp_path, "CAV01"))
    for age, drift in zip(ages, drifts, strict=True):
        database.put_minute(int(clock.time() // 60 + age), [drift] * (len(NAMES) - 1) + [np.nan])
    database.write()
    cavity, second = Cavity(tmp_path, clock), HEALTHY._replace(forward_drift_deg=0.6 + noise)
    cavity.play(*[second] * 10)
    cavity.memory.close_second(second)
    assert cavity.records["FWD_DRIFT:TIME_TO_LIMIT"].value == pytest.approx(4, abs=0.1)


@pytest.mark.parametrize("running", [False, True])
def test_a_log_that_begins_anew_says_why(start, tmp_path, running):
    cavity = start()
    history_path(tmp_path, "CAV01").write_bytes(b"notes" * 100)
    cavity = cavity if running else start()
    cavity.play(HEALTHY, arc(), *[HEALTHY] * 4)
    (text,) = cavity.texts("damaged")
    assert "history.sqlite.kept-1" in text and start().records["ARCS"].value == 1


def test_a_part_that_a_low_setpoint_hides_is_not_sounded_until_it_is_at_fault(start):
    cavity = start()
    alert = Subscriber(cavity.records["ALERT:FWD_MON"])
    cavity.play(
        *[HEALTHY._replace(forward_monitor_drift_deg=np.nan, forward_monitor_gain_db=np.nan)] * 9
    )
    assert cavity.values.blind == {Location.FORWARD_MONITOR} and not alert
    cavity.play(*[HEALTHY._replace(forward_monitor_drift_deg=10)] * 3)
    assert [it.severity for it in alert] == [2]
