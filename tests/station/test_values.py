"""What is posted for a posting interval, with no process or socket."""

import math

import pytest

from llrfdiag.config import load_config
from llrfdiag.estimator.result import Diagnosis, Estimate, Status
from llrfdiag.estimator.supervision.faults import Faults
from llrfdiag.estimator.supervision.limits import judge
from llrfdiag.ioc.inputs import ReceivedPulse
from llrfdiag.ioc.publish.values import Values
from llrfdiag.ioc.pvs.records import cavity_records
from tests.station.rig import INVALID, write_config


@pytest.mark.parametrize("pulses", [12, 1000])
def test_a_value_is_the_mean_of_its_interval_with_the_last_stamp(tmp_path, pulses):
    config = load_config(write_config(tmp_path)).select()
    records = cavity_records("T:", config)
    values, detuning = Values(records, Faults(config.limits, 6).alarms), records["DETUNING"]
    for start in (0, 5000):
        first_ns = detuning.time_ns + 1
        for index in range(pulses):
            diagnosis = Diagnosis(Status.OK, detuning_hz=start + index)
            values.add(diagnosis, ReceivedPulse([], first_ns + index, 0.0))
            if index % 120 == 119:
                values.close_second()
        values.post()
        assert detuning.value == pytest.approx(start + (pulses - 1) / 2)
        assert detuning.time_ns == first_ns + pulses - 1


def test_an_undecided_value_is_posted_as_invalid_and_vouches_for_nothing(tmp_path):
    config = load_config(write_config(tmp_path)).select()
    records = cavity_records("T:", config)
    values = Values(records, Faults(config.limits, 6).alarms)
    for index, hz in enumerate((100, 300), 1):
        found = Diagnosis(
            Status.OK, detuning_hz=Estimate(hz, 2e3, "it is noisy"), receiver_drift_deg=0
        )
        values.add(
            judge(found, config.limits), ReceivedPulse([], records["DETUNING"].time_ns + index, 0.0)
        )
    values.post()
    means = values.close_second()
    for ending, number in {"": 200, ":SIGMA": 2e3, ":MEAN": 200, ":MIN": 100, ":MAX": 300}.items():
        record = records[f"DETUNING{ending}"]
        assert (record.value, record.severity) == (number, INVALID)
    text = records["INVALID:TEXT"].value
    assert "DETUNING: too uncertain for its limits: it is noisy" in text
    # What the history, the trends and the alarms' records are given.
    assert math.isnan(means.detuning_hz) and math.isnan(values.shown.detuning_hz)
    assert "detuning" in values.blind and "receiver_chain" not in values.blind


def test_the_beam_phase_does_not_flicker_with_beam_in_every_other_pulse(tmp_path):
    config = load_config(write_config(tmp_path)).select()
    records = cavity_records("T:", config)
    values, phase = Values(records, Faults(config.limits, 6).alarms), records["BEAM_PHASE"]
    first_ns, severities = phase.time_ns + 1, []
    for index, angle_deg in enumerate([-30, math.nan] * 2 + [math.nan] * 3):
        diagnosis = Diagnosis(Status.OK, beam_phase_deg=angle_deg)
        values.add(diagnosis, ReceivedPulse([], first_ns + index * 300_000_000, 0.0))
        values.post()
        severities.append(phase.severity)
    assert severities == [0] * 6 + [INVALID]


def test_the_swing_is_a_mean_too_and_has_its_own_text(tmp_path):
    config = load_config(write_config(tmp_path)).select()
    records = cavity_records("T:", config)
    values, swing = Values(records, Faults(config.limits, 6).alarms), records["DETUNING:SWING"]
    for index, swing_hz in enumerate((100, 120), 1):
        diagnosis = Diagnosis(Status.OK, detuning_swing_hz=swing_hz, detuning_swing_sigma_hz=2)
        values.add(diagnosis, ReceivedPulse([], swing.time_ns + index, 0.0))
    values.post()
    assert (swing.value, swing.severity, records["DETUNING:SWING:SIGMA"].value) == (110, 0, 2)
    assert records["DETUNING:SWING:TEXT"].value == ""
    short = Diagnosis(Status.OK, detuning_swing_hz=Estimate(reason="it is too short"))
    values.add(short, ReceivedPulse([], swing.time_ns + 1, 0.0))
    values.post()
    assert swing.severity == INVALID and "too short" in records["DETUNING:SWING:TEXT"].value
