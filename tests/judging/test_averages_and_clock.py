import math

import pytest

from estimator.diagnosis import Diagnosis, Status
from ioc.judging.averages import mean_diagnosis, statistics
from ioc.judging.clock import Clock

SECOND = 10**9
NOW = 1_800_000_000 * SECOND


def test_means_skip_unknown_values_and_wrap_phases():
    mean = mean_diagnosis(
        [
            Diagnosis(Status.OK, detuning_hz=-300, receiver_drift_deg=179, beam_phase_deg=-30),
            Diagnosis(Status.OK, detuning_hz=500, receiver_drift_deg=-177, remark="last"),
        ]
    )
    assert (mean.detuning_hz, mean.beam_phase_deg, mean.remark) == (100, -30, "last")
    assert mean.receiver_drift_deg == pytest.approx(-179)
    assert math.isnan(mean.loaded_q)


def test_extremes_keep_one_bad_pulse_visible():
    assert statistics([0, 0, 900, math.nan], is_phase=False) == (300, 0, 900)
    assert statistics([178, -178, 180], is_phase=True)[1:] == (178, -178)
    assert all(map(math.isnan, statistics([math.nan], is_phase=True)))


def test_a_stamp_from_the_far_future_does_not_spoil_later_ones():
    clock = Clock()
    assert clock.of_pulse(NOW + 10**6 * SECOND, NOW) == NOW
    assert "jumped" in clock.complaint
    assert clock.of_pulse(NOW + 5, NOW + 9) == NOW + 5
    assert not clock.complaint


def test_a_clock_that_is_set_back_gives_way_to_ours():
    clock = Clock()
    clock.of_pulse(NOW, NOW)
    assert clock.of_pulse(NOW - 600 * SECOND, NOW + SECOND) == NOW + SECOND


def test_a_source_that_is_steadily_behind_keeps_its_own_time():
    clock = Clock()
    assert clock.of_pulse(NOW - 7200 * SECOND, NOW) == NOW - 7200 * SECOND
    assert "behind" in clock.complaint
    assert clock.between_pulses(NOW + SECOND) == NOW - 7199 * SECOND
    assert clock.of_alarm(NOW) == NOW
