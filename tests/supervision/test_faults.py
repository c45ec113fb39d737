import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.result import Diagnosis, Status
from llrfdiag.estimator.supervision.faults import Faults
from llrfdiag.estimator.supervision.limit_alarm import LimitAlarm, check_band
from llrfdiag.estimator.supervision.limits import LOCATION_OF, Band, symmetric_limits
from llrfdiag.ioc.pvs import Fault

LIMITS = symmetric_limits(25e3)
BAND = Band(-3, -1, 1, 3)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
# Stretches of one value, in minor limits, so that runs long enough to confirm do occur.
sizes = st.sampled_from([math.nan, 0, 0.85, 0.95, 1, 1.5, 2.95, 3, 9, -0.95, -1, -2.95, -3, -9])
series = st.lists(st.tuples(sizes, st.integers(1, 7)), max_size=25).map(
    lambda runs: [size for size, count in runs for _ in range(count)]
)


def pulse(**values):
    return Diagnosis(Status.OK, **(dict.fromkeys(LOCATION_OF, 0.0) | values))


def feed(faults, count, **values):
    return [faults.update(pulse(**values)) for _ in range(count)]


def levels(values, confirm_pulses):
    alarm = LimitAlarm(BAND, confirm_pulses)
    return [alarm.update(value) or alarm.level for value in values]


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
    faults = Faults(LIMITS, confirm)
    drift = LimitAlarm(BAND, confirm)
    loss = LimitAlarm(LIMITS["loaded_q_change_percent"], confirm, major_at_once=True)
    first = Fault.NONE
    for index, (a, b) in enumerate(zip(drifts, losses, strict=False)):
        if index == edit_at:
            drift.band = Band(*(scale * limit for limit in BAND))
            faults.set_band("receiver_drift_deg", drift.band)
        before = (drift.shown, loss.shown)
        drift.update(a)
        loss.update(10 * b)
        change = faults.update(pulse(receiver_drift_deg=a, loaded_q_change_percent=10 * b))
        expected = {Location.RECEIVER_CHAIN: drift.level, Location.LOADED_Q: loss.level}
        assert faults.now.levels == {key: level for key, level in expected.items() if level}
        assert (change is None) == (before == (drift.shown, loss.shown))
        first = faults.now.fault if first is Fault.NONE else first
        assert faults.first.fault == first


@pytest.mark.parametrize("name", LOCATION_OF)
def test_each_value_blames_its_own_location(name):
    faults = Faults(LIMITS, 6)
    *early, change = feed(faults, 6, **{name: 1.5 * LIMITS[name].low})
    assert early == [None] * 5
    assert change.raised == (LOCATION_OF[name],)
    assert (faults.now.fault, faults.now.level) == (LOCATION_OF[name].label, 1)


def test_the_latch_keeps_the_first_of_several_and_a_standing_fault_survives_its_reset():
    faults = Faults(LIMITS, 2)
    feed(faults, 2, forward_drift_deg=2)
    feed(faults, 2, forward_drift_deg=2, detuning_hz=6000)
    assert (faults.now.fault, faults.now.level) == (Fault.MULTIPLE, 2)
    assert faults.first.fault == Fault.FORWARD_CHAIN
    feed(faults, 2, detuning_hz=6000)
    faults.reset_latch()
    assert faults.first.fault == Fault.DETUNING
    feed(faults, 2)
    assert (faults.now.fault, faults.first.fault) == (Fault.NONE, Fault.DETUNING)
    faults.reset_latch()
    assert faults.first.fault == Fault.NONE


def test_an_arc_of_one_pulse_is_latched_without_blaming_what_it_disturbed():
    faults = Faults(LIMITS, 6)
    (change,) = feed(faults, 1, loaded_q_change_percent=-60, detuning_hz=9e3)
    assert change == ((Location.LOADED_Q,), True)
    feed(faults, 6)
    assert (faults.now.fault, faults.first.fault) == (Fault.NONE, Fault.LOADED_Q)


def test_a_minor_loss_needs_no_second_pulse_if_it_was_seen_to_begin():
    faults = Faults(LIMITS, 6)
    assert feed(faults, 1, loaded_q_change_percent=-15) == [None]
    assert feed(faults, 1, loaded_q_change_percent=-5, loss_onset_s=6e-4) == [None]
    feed(faults, 1, loaded_q_change_percent=-15, loss_onset_s=6e-4, receiver_drift_deg=2)
    assert faults.now.levels == {Location.LOADED_Q: 1}


def test_an_arc_during_a_minor_loss_of_q_is_a_new_fault():
    faults = Faults(LIMITS, 2)
    feed(faults, 2, loaded_q_change_percent=-15)
    assert feed(faults, 1, loaded_q_change_percent=-60)[0].raised == (Location.LOADED_Q,)


@pytest.mark.parametrize(
    "band",
    [(-3, -1, 4, 3), (-3, 1, 1, 3), (0, -1, 1, 3), (-3, -1, math.nan, 3), (-math.inf, -1, 1, 3)],
)
def test_nonsensical_limits_are_refused(band):
    check_band(Band(100, 200, 300, 300))
    with pytest.raises(ValueError, match="limit"):
        check_band(Band(*band))
