import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.supervision.faults import LimitAlarms
from llrfdiag.estimator.supervision.limit_alarm import LimitAlarm, check_band
from llrfdiag.estimator.supervision.limits import Band
from tests.supervision.driver import LIMITS, pulse

BAND = Band(-3, -1, 1, 3)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
# Stretches of one value, in minor limits, so that runs long enough to confirm do occur.
sizes = st.sampled_from([math.nan, 0, 0.85, 0.95, 1, 1.5, 2.95, 3, 9, -0.95, -1, -2.95, -3, -9])
series = st.lists(st.tuples(sizes, st.integers(1, 7)), max_size=25).map(
    lambda runs: [size for size, count in runs for _ in range(count)]
)


def levels(values, confirm_pulses):
    alarm = LimitAlarm(BAND, confirm_pulses)
    return [alarm.update(value, 0) or alarm.level for value in values]


def test_hysteresis_holds_each_level_until_the_value_is_well_inside():
    values = [0.99, 1, 0.95, 0.89, 0.95, 3, 2.95, 2.89, -0.95, -0.89]
    assert levels(values, 1) == [0, 1, 1, 0, 0, 2, 2, 1, 1, 0]


def test_one_healthy_pulse_breaks_a_run():
    assert levels([2, 2, 0, 2, 2, 2, 0, 0, 2, 0, 0, 0], 3) == [0] * 5 + [1] * 6 + [0]


def test_a_value_that_leaps_between_the_limits_confirms_nothing():
    assert levels([2, 2, -2, -4, 4, 2, -2, -2, -2], 3) == [0] * 8 + [1]


@seeded
@given(series, st.integers(1, 6))
def test_the_level_is_what_the_last_known_pulses_agree_on(values, confirm):
    known, before = [], 0
    for value, level in zip(values, levels(values, confirm), strict=True):
        if math.isnan(value):
            assert level == before
            continue
        known.append(value)
        recent = known[-confirm:]
        for rank, limit in ((1, 1), (2, 3)):
            full = len(recent) == confirm
            if before < rank:
                assert (level >= rank) == (full and (min(recent) >= limit or max(recent) <= -limit))
            else:
                assert (level < rank) == (full and max(map(abs, recent)) < limit - 0.1)
        before = level


@seeded
@given(series, series, st.integers(1, 6), st.integers(0, 60), st.sampled_from([0.3, 1, 4]))
def test_the_shortcut_for_steady_pulses_changes_nothing(drifts, losses, confirm, edit_at, scale):
    faults = LimitAlarms(LIMITS, confirm)
    drift = LimitAlarm(BAND, confirm)
    loss = LimitAlarm(LIMITS["loaded_q_change_percent"], confirm, major_at_once=True)
    for index, (a, b) in enumerate(zip(drifts, losses, strict=False)):
        if index == edit_at:
            drift.band = Band(*(scale * limit for limit in BAND))
            faults.set_band("receiver_drift_deg", drift.band)
        before = (drift.side, loss.side)
        drift.update(a, index)
        loss.update(10 * b, index)
        changed = faults.update(pulse(receiver_drift_deg=a, loaded_q_change_percent=10 * b), index)
        expected = {Location.RECEIVER_CHAIN: drift.level, Location.LOADED_Q: loss.level}
        assert faults.verdict.levels == {key: level for key, level in expected.items() if level}
        assert bool(changed) == (before != (drift.side, loss.side))
        assert faults.alarms["receiver_drift_deg"].changed_ns == drift.changed_ns


@pytest.mark.parametrize(
    "band",
    [(-3, -1, 4, 3), (-3, 1, 1, 3), (0, -1, 1, 3), (-3, -1, math.nan, 3), (-math.inf, -1, 1, 3)],
)
def test_nonsensical_limits_are_refused(band):
    check_band(Band(100, 200, 300, 300))
    with pytest.raises(ValueError, match="limit"):
        check_band(Band(*band))
