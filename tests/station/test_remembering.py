"""What is logged and forecast, in simulated time and with no process or socket."""

import time
from types import SimpleNamespace

import numpy as np
import pytest

from llrfdiag.ioc.history.database import Database, history_path
from llrfdiag.ioc.history.week import NAMES
from tests.scenarios.scripts import FOLLOWING
from tests.station.rig import IDENTITY
from tests.supervision.driver import HEALTHY, arc, pulse

HOUR_NS = 3600 * 10**9
AN_ARC = [HEALTHY, arc(), *[HEALTHY] * 7]


@pytest.fixture
def bench(make):
    return make(**IDENTITY, keys={"captures": {"enabled": False}})


def test_a_clock_that_is_set_back_leaves_the_log_in_order(bench):
    bench.clock.error_ns = 24 * HOUR_NS
    bench.give(AN_ARC)
    bench.clock.error_ns = 0
    bench.stall(2 * 3600)
    bench.give(AN_ARC)
    assert (bench.get("ARCS"), bench.get("ARCS:HOUR")) == (2, 1)
    bench.stop()
    bench.start()
    assert [it.text for it in bench.events("started")] == ["The IOC started"] * 2
    assert "Arc 2" in bench.get("FAULT:LAST:TEXT") and bench.get("ARCS:HOUR") == 1
    bench.start()
    assert "killed" in bench.events("started")[-1].text


def test_a_clock_that_leaps_ahead_forgets_no_arc_of_the_last_hour(bench):
    bench.give(AN_ARC)
    bench.clock.error_ns = 24 * HOUR_NS
    bench.stall(120)
    bench.give([HEALTHY])
    assert bench.get("ARCS:HOUR") == 1


def test_a_fault_is_listed_before_a_later_arc_that_was_logged_sooner(make):
    bench = make(**IDENTITY, keys={"captures": {"enabled": False}}, rate_hz=1)
    bench.give([HEALTHY] * 3 + [pulse(detuning_hz=3500)] * 2)
    bench.give([arc()._replace(detuning_hz=3500)] + [pulse(detuning_hz=3500)] * 5)
    assert [it.kind for it in bench.events("arc", "fault")] == ["arc", "fault"]
    newest_first = [row[1] for row in bench.get("EVENTS:TABLE")]
    assert newest_first == ["arc", "fault", "started"]


@pytest.mark.parametrize("noise", [-0.08, 0.08])
def test_the_noise_of_a_minute_that_has_just_begun_hides_no_trend(bench, noise):
    # White noise of 0.01 in a minute's mean is 0.08 in a second's.
    ages = np.arange(-360, 0)
    drifts = 0.6 + ages / 600 + np.random.default_rng(0).normal(0, 0.01, len(ages))
    database = Database(history_path(bench.config.state_dir, "CAV01"))
    for age, drift in zip(ages, drifts, strict=True):
        database.put_minute(int(time.time() // 60 + age), [drift] * len(NAMES))
    database.write()
    bench.start()
    bench.give([pulse(forward_drift_deg=0.6 + noise)] * 10)
    assert bench.get("FWD_DRIFT:TIME_TO_LIMIT") == pytest.approx(4, abs=0.1)


@pytest.mark.parametrize("running", [False, True])
def test_a_log_that_begins_anew_says_why(bench, running):
    history_path(bench.config.state_dir, "CAV01").write_bytes(b"notes" * 100)
    if not running:
        bench.start()
    bench.give(AN_ARC)
    (event,) = bench.events("damaged")
    bench.start()
    assert "history.sqlite.kept-1" in event.text and bench.get("ARCS") == 1


def test_a_fill_time_that_changes_each_second_is_an_input_alarm(make):
    bench = make(**IDENTITY, **FOLLOWING)
    for fill_us, pulses in [(325, 30), *[(360, 10), (325, 10)] * 10]:
        bench.timing.items.append({"FILL": fill_us})
        bench.play(pulses)
    assert (bench.get("ALARM:INPUT"), bench.get("ALERT:INPUT")) == ("Major", "Major")
    bench.play(30)
    lost, back = bench.events("input_lost", "input_back")
    assert "timing is changing" in lost.text and lost.time_ns == bench.stamps[30]
    assert (back.kind, bench.get("STATE")) == ("input_back", "Running")


def test_a_screen_may_open_before_the_timing_is_known(make):
    bench = make(**IDENTITY, **FOLLOWING)
    for record in bench.records.values():
        record.prepare()
        record.monitors += (SimpleNamespace(mask=7, notify=lambda _: None),)
    bench.play(20)
    assert "have sent no value" in bench.get("STATE:TEXT")
    bench.timing.items.append({"FILL": 325})
    bench.play(20)
    assert bench.get("STATE") == "Running"
