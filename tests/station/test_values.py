"""What is posted for a posting interval, with no process or socket."""

import math

import pytest

from llrfdiag.estimator.result import Diagnosis, Estimate, Status
from llrfdiag.estimator.supervision.limits import judge
from tests.station.rig import INVALID
from tests.station.test_archiving import Cavity
from tests.supervision.driver import HEALTHY


@pytest.fixture
def cavity(tmp_path):
    """It has had a pulse, since the first is posted at once."""
    cavity = Cavity(tmp_path)
    cavity.add(HEALTHY)
    cavity.supervisor.tick(1.0, cavity.time_ns)
    cavity.values.close_second()
    return cavity


@pytest.mark.parametrize("pulses", [12, 1000])
def test_a_value_is_the_mean_of_its_interval_with_the_last_stamp(cavity, pulses):
    detuning = cavity.records["DETUNING"]
    for start in (0, -1500):
        for index in range(pulses):
            cavity.add(Diagnosis(Status.OK, detuning_hz=start + index))
            if index % 120 == 119:
                cavity.values.close_second()
        cavity.values.post()
        assert detuning.value == pytest.approx(start + (pulses - 1) / 2)
        assert detuning.time_ns == cavity.time_ns


def test_an_undecided_value_is_posted_as_invalid_and_vouches_for_nothing(cavity):
    for hz in (100, 300):
        found = Diagnosis(
            Status.OK, detuning_hz=Estimate(hz, 2e3, "it is noisy"), receiver_drift_deg=0
        )
        cavity.add(judge(found, cavity.limits))
    cavity.values.post()
    means = cavity.values.close_second()
    for ending, number in {"": 200, ":SIGMA": 2e3, ":MEAN": 200, ":MIN": 100, ":MAX": 300}.items():
        record = cavity.records[f"DETUNING{ending}"]
        assert (record.value, record.severity) == (number, INVALID)
    text = cavity.records["INVALID:TEXT"].value
    assert "DETUNING: too uncertain for its limits: it is noisy" in text
    # What the history, the trends and the alarms' records are given.
    assert math.isnan(means.detuning_hz) and math.isnan(cavity.values.shown.detuning_hz)
    blind = cavity.supervisor.tick(2.0, cavity.time_ns)[0].status.blind
    assert "detuning" in blind and "receiver_chain" not in blind


def test_the_beam_phase_does_not_flicker_with_beam_in_every_other_pulse(cavity):
    severities = []
    for angle_deg in [-30, math.nan] * 2 + [math.nan] * 3:
        cavity.add(Diagnosis(Status.OK, beam_phase_deg=angle_deg), 300_000_000)
        cavity.values.post()
        severities.append(cavity.records["BEAM_PHASE"].severity)
    assert severities == [0] * 6 + [INVALID]


def test_the_swing_is_a_mean_too_and_has_its_own_text(cavity):
    records, swing = cavity.records, cavity.records["DETUNING:SWING"]
    for swing_hz in (100, 120):
        cavity.add(Diagnosis(Status.OK, detuning_swing_hz=swing_hz, detuning_swing_sigma_hz=2))
    cavity.values.post()
    assert (swing.value, swing.severity, records["DETUNING:SWING:SIGMA"].value) == (110, 0, 2)
    assert records["DETUNING:SWING:TEXT"].value == ""
    cavity.add(Diagnosis(Status.OK, detuning_swing_hz=Estimate(reason="it is too short")))
    cavity.values.post()
    assert swing.severity == INVALID and "too short" in records["DETUNING:SWING:TEXT"].value
