import itertools
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from llrfdiag.estimator.supervision.health import PATIENCE_PERIODS, Circumstances, Health, State
from llrfdiag.ioc import clock


def condition(health, now_s, *disconnected):
    return health.condition(now_s, 1, Circumstances(health.period_s, disconnected=disconnected))


def play(events, repetition_hz=10, health=None):
    """One letter a period: good, off, rejected, missed, or a dot for silence."""
    health = health or Health(1 / repetition_hz, 6)
    conditions = []
    for index, event in enumerate(events):
        now_s = index / repetition_hz
        if event == "g":
            health.good(now_s, 1)
        elif event == "m":
            health.miss(now_s, "why m")
        elif event != ".":
            {"o": health.rf_off, "r": health.reject}[event](now_s, 1, f"why {event}")
        conditions.append(condition(health, now_s))
    return conditions


def test_single_bad_pulses_do_not_move_the_state():
    assert set(play("gggrggmggogg.ggrrg" * 5)) == {(State.RUNNING, "", 0)}


@pytest.mark.parametrize(("event", "state"), [(".", State.STALE), ("r", State.BAD_INPUT)])
@pytest.mark.parametrize(("repetition_hz", "periods"), [(120, 220), (10, 18), (1, 3), (0.1, 3)])
def test_lost_input_alarms_within_two_seconds_or_three_periods(
    event, state, repetition_hz, periods
):
    *_, lost, back = play("g" + event * periods + "g", repetition_hz)
    assert (lost.state, lost.input_level) == (state, 2)
    assert back == (State.RUNNING, "", 0)


def test_a_slow_machine_is_not_stale_between_pulses():
    health = Health(5, 6)
    health.good(0, 1)
    assert condition(health, 10.5).state is State.RUNNING


def stalled(health, seconds, monkeypatch):
    """The states after stalls of these lengths, as the IOC's clock counts them."""
    readings = itertools.accumulate([0, *seconds])
    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: next(readings)))
    awake = clock.AwakeClock()
    for _ in seconds:
        now_s = awake.advance(health.patience_s / PATIENCE_PERIODS)
        health.miss(now_s, "the queue overflowed", 300)
        yield condition(health, now_s)


@pytest.mark.parametrize(("before", "state"), [("g", State.RUNNING), ("o" * 6, State.RF_OFF)])
def test_a_stall_of_the_ioc_is_no_lost_input(before, state, monkeypatch):
    health = Health(0.1, 6)
    play(before, health=health)
    (found,) = stalled(health, [35], monkeypatch)
    assert (found.state, found.input_level < 2) == (state, True)


def test_an_ioc_that_keeps_stalling_still_sees_its_input_go_and_stay_away(monkeypatch):
    health = Health(0.1, 6)
    play("g", health=health)
    assert [it.input_level == 2 for it in stalled(health, [5] * 5, monkeypatch)] == [0, 0, 1, 1, 1]


def test_rf_off_is_no_input_alarm():
    assert play("gg" + "o" * 6)[-1] == (State.RF_OFF, "why o", 0)


def test_a_station_pulsed_on_every_twelfth_trigger_keeps_running():
    conditions = play(("g" + "o" * 11) * 5 + "o" * 30, 120)
    assert {it.state for it in conditions[12:60]} == {State.RUNNING}
    assert conditions[-1].state is State.RF_OFF


def test_losing_most_pulses_is_a_minor_alarm():
    assert play("grrr" * 10)[-1] == (State.RUNNING, "Most pulses are lost: why r", 1)


def test_a_disconnection_is_named_at_once():
    health = Health(1 / 120, 6)
    health.good(0, 1)
    assert condition(health, 0, "RF:A") == (State.DISCONNECTED, "Not connected: RF:A", 2)


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.tuples(st.sampled_from("gorm."), st.integers(1, 25)), max_size=12))
def test_every_pulse_is_counted_and_the_alarm_follows_the_last_usable_one(runs):
    events = "".join(event * count for event, count in runs)
    health = Health(1 / 8, 6)
    for index, found in enumerate(play(events, 8, health)):
        recent = events[max(index - 11, 0) : index + 1]
        assert (found.input_level == 2) == ("g" not in recent and "o" not in recent)
    counts = (events.count("g") + events.count("o"), events.count("m"), events.count("r"))
    assert (health.analysed, health.missed, health.rejected) == counts
