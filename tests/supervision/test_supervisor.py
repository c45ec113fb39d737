"""Events, their times, and what outlasts a restart."""

import math
import random

import pytest

from llrfdiag.estimator.quantities import ALARMED, Location
from llrfdiag.estimator.supervision.events import Event, StatusChange
from llrfdiag.estimator.supervision.health import State
from llrfdiag.estimator.supervision.saved import SavedState
from tests.supervision.driver import CORRUPT, HEALTHY, LIMITS, OFF, Driver, arc, pulse

BLIND = pulse(**{it.key: math.nan for it in ALARMED})


@pytest.fixture
def station():
    station = Driver()
    station.play(HEALTHY, 20)
    return station


@pytest.mark.parametrize("rate_hz", [1, 10, 120])
@pytest.mark.parametrize(
    ("trouble", "begins", "ends"),
    [
        (OFF, "rf_off", "rf_on"),
        (CORRUPT, "input_lost", "input_back"),
        (BLIND, "input_lost", "input_back"),
        (pulse(receiver_drift_deg=2), "fault", "cleared"),
        (pulse(loaded_q_change_percent=-40), "fault", "cleared"),
    ],
)
def test_an_event_has_the_time_of_its_first_pulse(rate_hz, trouble, begins, ends):
    station = Driver(rate_hz)
    station.play(HEALTHY, 3 * rate_hz + 7)
    first_ns = station.play(trouble, 15 * rate_hz)
    back_ns = station.play(HEALTHY, 15 * rate_hz)
    assert station.log == [(begins, first_ns), (ends, back_ns)]


def test_a_silence_begins_when_the_next_pulse_was_due(station):
    due_ns = station.now_ns
    station.wait(5)
    assert (station.status.condition.state, station.status.state_since_ns) == (State.STALE, due_ns)
    back_ns = station.play(HEALTHY, 5)
    assert station.log == [("input_lost", due_ns), ("input_back", back_ns)]


@pytest.mark.parametrize("restarts", [1, 2])
def test_what_stands_after_an_arc_and_a_trip_outlasts_a_restart(station, restarts):
    arc_ns, trip_ns = station.play(arc()), station.play(OFF, 30)
    before = station.status
    assert station.log == [("arc", arc_ns), ("rf_off", trip_ns)]
    for _ in range(restarts):
        station.restart()
        station.play(OFF, 300)
    status = station.status
    assert status._replace(earlier="") == before
    assert (status.level, status.first.fault, status.first.time_ns) == (2, "Loaded Q", arc_ns)
    assert (status.fault_since_ns, status.state_since_ns) == (arc_ns, trip_ns)
    station.play(HEALTHY, 200)
    station.play(arc())
    station.play(HEALTHY, 10)
    assert (station.status.level, station.status.first) == (0, before.first)
    assert [it.values["number"] for it in station.of(Event) if it.kind == "arc"] == [1, 2]
    assert "fault" not in dict(station.log)


def test_a_fault_from_before_a_restart_stands_until_its_part_is_seen_to_be_healthy(station):
    first_ns = station.play(pulse(forward_drift_deg=5), 10)
    station.restart()
    station.play(pulse(forward_drift_deg=math.nan), 500)
    assert (station.status.alerts["FORWARD"], station.status.fault_since_ns) == (2, first_ns)
    back_ns = station.play(HEALTHY, 120)
    assert station.alerts("FORWARD") == [0, 2, 0]
    assert station.log == [("fault", first_ns), ("cleared", back_ns)]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("rate_hz", [10, 120])
def test_adjacent_arcing_pulses_are_one_arc(rate_hz, seed):
    station, draw = Driver(rate_hz), random.Random(seed)
    station.play(HEALTHY, 20)
    stamps = [station.play(arc(-draw.uniform(1, 70))) for _ in range(297)]
    station.play(HEALTHY, 20)
    later_ns = station.play(arc())
    station.play(HEALTHY, 2)
    assert [time_ns for kind, time_ns in station.log if kind == "arc"] == [stamps[0], later_ns]


@pytest.mark.parametrize("lasting", [arc(), pulse(loaded_q_change_percent=-40)])
@pytest.mark.parametrize("apart", [1, 5])
def test_arcs_that_follow_a_lasting_loss_count_one_by_one(station, lasting, apart):
    station.play(lasting, 8)
    stamps = [station.play(HEALTHY, apart) and station.play(arc()) for _ in range(20)]
    station.play(OFF, 10)
    assert [time_ns for kind, time_ns in station.log if kind == "arc"][-20:] == stamps


def test_a_storm_is_an_arc_also_if_its_first_pulse_shows_no_onset(station):
    first_ns = station.play(pulse(loaded_q_change_percent=-60))
    station.play(arc(), 30)
    assert sorted(station.log) == [("arc", first_ns), ("fault", first_ns)]


def test_a_fault_of_loaded_q_is_not_dated_at_a_loss_whose_alarm_has_ended(station):
    station.play(arc())
    station.play(OFF, 20)
    station.restart()
    station.reset()
    station.play(HEALTHY, 3)
    first_ns = station.play(pulse(loaded_q_change_percent=-15), 30)
    assert station.log[-1] == ("fault", first_ns)


def test_a_fault_that_an_older_history_holds_is_the_first_fault():
    station = Driver()
    station.outputs.append(SavedState(faults={"forward_chain": 1}))
    station.restart()
    station.play(pulse(forward_drift_deg=2), 10)
    station.play(pulse(forward_drift_deg=2, detuning_hz=6000), 10)
    first = station.status.first
    assert (first.fault, first.level) == ("Forward chain", 1) and "Forward chain" in first.advice


def test_a_history_that_opens_late_leaves_this_run_its_own_alarm(station):
    station.play(arc())
    station.play(OFF, 10)
    station.supervisor.restore(station.of(SavedState)[-1], 3.1, station.now_ns)
    station.reset()
    assert (station.status.level, station.status.earlier) == (2, "")


def test_a_silence_is_not_dated_before_the_last_pulse_of_a_clock_that_is_ahead(station):
    ahead_ns = station.now_ns + 3 * 10**9
    station.supervisor.step(arc(), 2.0, ahead_ns)
    station.wait(2)
    assert station.log == [("arc", ahead_ns), ("input_lost", ahead_ns)]


def test_an_arc_in_the_last_pulse_before_a_stop_is_counted(station):
    arc_ns = station.play(arc())
    event, saved = station.supervisor.close()
    assert (event.kind, event.time_ns, event.severity, saved.arcs) == ("arc", arc_ns, 2, 1)
    assert event.values["loaded_q_change_percent"] == -60 and "was not seen" in event.text


def test_pulses_that_are_withheld_for_long_are_an_input_alarm(station):
    station.surround(withheld="The timing is changing")
    first_ns = station.now_ns
    station.wait(8)
    assert station.status.level == 0
    station.wait(60)
    state, reason, level = station.status.condition
    assert (state, level) == (State.BAD_INPUT, 2) and "The timing is changing" in reason
    station.surround(withheld="")
    back_ns = station.play(HEALTHY, 120)
    assert station.log == [("input_lost", first_ns), ("input_back", back_ns)]
    assert station.alerts("INPUT") == [0, 2, 0]


def test_a_gap_that_is_expected_is_no_lost_input(station):
    station.surround(longest_gap_s=2.0)
    for _ in range(6):
        station.wait(1.9)
        station.play(HEALTHY)
    assert station.log == []
    station.wait(2.6)
    assert station.status.condition.state is State.STALE


def test_lost_pulses_are_annunciated_only_if_the_loss_goes_on(station):
    for pulses, levels in ((10, [0]), (40, [0, 1, 0])):
        for _ in range(pulses):
            station.play(HEALTHY)
            station.play(CORRUPT, 3)
        assert station.status.condition.input_level == 1
        station.play(HEALTHY, 150)
        assert station.alerts("INPUT") == levels


@pytest.mark.parametrize(("percent", "level"), [(-60, 2), (-4, 1), (0, 1), (math.nan, 1)])
def test_an_arc_of_any_size_is_annunciated_once(station, percent, level):
    station.play(arc(percent))
    station.play(HEALTHY, 120)
    assert station.alerts("QL") == [0, level, 0]


@pytest.mark.parametrize(
    ("before", "percent", "words"),
    [(-20, -60, "fell by 50 % from"), (20, -10, "fell by 25 % from"), (-20, -20, "fell from")],
)
def test_a_fall_counts_from_where_the_loaded_q_was(station, before, percent, words):
    for each in (pulse(loaded_q_change_percent=before), arc(percent)) * 2:
        station.play(each)
    assert words in station.of(Event)[0].text


def test_a_part_that_a_low_setpoint_hides_is_not_annunciated_until_it_is_at_fault(station):
    station.play(pulse(forward_monitor_drift_deg=math.nan, forward_monitor_gain_db=math.nan), 200)
    assert station.status.blind == {Location.FORWARD_MONITOR} and station.log == []
    station.play(pulse(forward_monitor_drift_deg=10), 6)
    assert station.alerts("FWD_MON") == [0, 2]


@pytest.mark.parametrize("quantity", ALARMED, ids=lambda it: it.key)
def test_each_value_blames_its_own_part(station, quantity):
    faulty = pulse(**{quantity.key: 1.5 * LIMITS[quantity.key].low})
    station.play(faulty, 5)
    assert station.triggers == []
    station.play(faulty)
    assert station.triggers == [(quantity.part,)]
    assert (station.status.verdict.fault, station.status.level) == (quantity.part.label, 1)


def test_the_latch_keeps_the_first_of_several_and_a_standing_fault_survives_its_reset(station):
    station.play(pulse(forward_drift_deg=2), 6)
    station.play(pulse(forward_drift_deg=2, detuning_hz=6000), 6)
    assert (station.status.verdict.fault, station.status.level) == ("Multiple", 2)
    assert station.status.first.fault == "Forward chain"
    station.play(pulse(detuning_hz=6000), 6)
    station.reset()
    assert station.status.first.fault == "Cavity detuning"
    station.play(HEALTHY, 6)
    assert (station.status.verdict.fault, station.status.first.fault) == ("None", "Cavity detuning")
    station.reset()
    assert station.status.first.fault == "None"


def test_an_arc_of_one_pulse_is_latched_without_blaming_what_it_disturbed(station):
    station.play(pulse(loaded_q_change_percent=-60, detuning_hz=9e3))
    station.play(HEALTHY, 6)
    assert station.triggers == [(Location.LOADED_Q,)]
    assert (station.status.verdict.fault, station.status.first.fault) == ("None", "Loaded Q")


def test_a_minor_loss_needs_no_second_pulse_if_it_was_seen_to_begin(station):
    station.play(pulse(loaded_q_change_percent=-15))
    station.play(arc(-5))
    assert not any(it.status.verdict.levels for it in station.of(StatusChange))
    station.play(arc(-15)._replace(receiver_drift_deg=2))
    assert station.status.verdict.levels == {Location.LOADED_Q: 1}


def test_an_arc_during_a_minor_loss_of_q_asks_for_a_capture_of_its_own(station):
    station.play(pulse(loaded_q_change_percent=-15), 6)
    station.play(pulse(loaded_q_change_percent=-60))
    assert station.triggers == [(Location.LOADED_Q,)] * 2
