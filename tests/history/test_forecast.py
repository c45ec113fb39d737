"""Forecasts in simulated time, in the simulator's own wander."""

import numpy as np
import pytest

from benchmarks.forecast import as_week, best_linear_errors, hours_left, ramp, wander
from llrfdiag.estimator.supervision.limits import Band
from llrfdiag.ioc.history.forecast import Trend, find_trend, next_limit, without_steps
from llrfdiag.ioc.history.week import DAY, NAMES, WEEK, Week


@pytest.fixture(scope="module")
def healthy():
    return wander(0, WEEK)


@pytest.fixture(scope="module")
def drift(healthy):
    return healthy["forward_drift_deg"]


@pytest.mark.parametrize("healthy_h", [0, 1, 30])
@pytest.mark.parametrize("rate", [0.1, -0.1])
def test_a_ramp_is_forecast_four_hours_ahead(healthy_h, rate):
    course = ramp(healthy_h, rate=rate)
    noise = np.random.default_rng(0).normal(0, 0.01, len(course))
    assert hours_left(course + noise) == pytest.approx(4, abs=0.1)


def test_in_healthy_wander_every_ramp_is_found_and_most_within_half_an_hour(drift):
    course = ramp(2)
    pieces = drift.reshape(-1, len(course))
    errors = np.abs([hours_left(course + piece) - 4 for piece in pieces])
    assert np.median(errors) < 0.5 and errors.max() < 1.5
    # The wander allows little better: see benchmarks/forecast.py.
    best, _ = best_linear_errors(pieces[:, 120:])
    assert np.linalg.norm(errors) < 1.25 * np.linalg.norm(best)


def test_a_week_of_healthy_wander_gives_no_forecast_under_a_day(healthy):
    for name, minutes in healthy.items():
        ends = (*range(180, 720, 20), *range(720, WEEK + 1, 120))
        assert min(hours_left(minutes[:end], name) for end in ends) > 24


@pytest.mark.parametrize("age", [2, 20, 45, 100, 400])
def test_a_step_is_no_trend(drift, age):
    minutes = 0.2 * drift[:DAY]
    minutes[-age:] += 0.7
    assert isinstance(find_trend(as_week(minutes)), str)


@pytest.mark.parametrize("since", [np.full(240, 0.6), np.zeros(2)], ids=["stopped", "mended"])
def test_a_ramp_that_is_over_is_no_trend(drift, since):
    course = np.concatenate([ramp(6), since])
    pieces = drift[: 10 * len(course)].reshape(10, -1)
    assert all(isinstance(find_trend(as_week(course + piece)), str) for piece in pieces)


def test_the_morning_of_a_daily_cycle_is_no_trend_but_a_ramp_beside_it_is(drift):
    cycle = 0.5 * np.sin(2 * np.pi * np.arange(WEEK) / DAY) + 0.2 * drift
    assert min(hours_left(cycle[:end]) for end in range(3 * DAY, 4 * DAY, 60)) > 24
    assert find_trend(0.2 * cycle + ramp(7 * 24 - 12, 12, 0.2)).rate == pytest.approx(0.2, rel=0.1)


def test_old_faults_gaps_and_calibrations_hide_no_trend(drift):
    minutes = ramp(48) + 0.2 * drift[: 54 * 60]
    minutes[600:900] += 5
    minutes[-200:-160] = np.nan
    assert hours_left(minutes) == pytest.approx(4, abs=0.5)
    minutes[-30:] -= 0.55
    trend = find_trend(without_steps(as_week(minutes), [WEEK - 31, -5]))
    assert (trend.value, trend.rate) == pytest.approx((0.05, 0.1), abs=0.03)


def test_without_enough_history_the_reason_says_so():
    assert "three hours" in find_trend(as_week(ramp(0, 2, 0.3)))
    assert "three hours" in find_trend(without_steps(as_week(ramp(0)), [WEEK - 1]))
    assert "no trend" in find_trend(np.zeros(WEEK))


@pytest.mark.parametrize(
    ("value", "rate", "expected"),
    [(0, -0.5, (-1, 2)), (2, 0.5, (3, 2)), (2, -0.5, (-1, 6)), (4, 0.5, (3, 0))],
)
def test_the_limit_is_the_next_one_outwards(value, rate, expected):
    assert next_limit(Trend(value, rate, 1), Band(-3, -1, 1, 3)) == expected


def test_a_week_holds_the_mean_of_each_minute_and_forgets_the_week_before():
    week, name = Week(), NAMES[0]
    for minute, value in ((10, 1), (10, 3), (10, np.nan), (12, 5), (11 + WEEK, 7)):
        week.add(minute, [value] * len(NAMES))
    np.testing.assert_array_equal(week.series(name, 12, 3), [2, np.nan, 5])
    assert np.nansum(week.series(name, 11 + WEEK)) == 12


def test_a_minute_from_a_clock_that_was_ahead_displaces_none_of_the_week():
    week = Week()
    week.restore(np.array([[minute, *[minute] * len(NAMES)] for minute in (10, 10 + WEEK)]), 12)
    assert week.series(NAMES[0], 10, 1) == [10]


def test_a_phase_near_half_a_turn_keeps_its_mean():
    week = Week()
    for minute, value in ((8, 179), (8, -177), (8, np.nan), (9, 177), (9, 179)):
        week.add(minute, [value] * len(NAMES))
    np.testing.assert_allclose(week.series("receiver_drift_deg", 9, 2), [-179, 178])
    assert week.blocks("receiver_drift_deg", 9, 10)[-1] == pytest.approx(179.5)
    np.testing.assert_allclose(week.series("detuning_hz", 9, 2), [1, 178])
