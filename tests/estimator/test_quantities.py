"""The table of quantities, and the diagnosis that holds them."""

import math

import numpy as np
import pytest

from llrfdiag.estimator.quantities import ALARMED, QUANTITIES, Location
from llrfdiag.estimator.reasons import Code
from llrfdiag.estimator.result import COLUMN, Diagnosis, Estimate, Status

NOISY = Code("noisy", "it is noisy")()


def test_the_table_is_consistent():
    assert len({it.pv for it in QUANTITIES.values()}) == len(QUANTITIES)
    assert {it.part for it in ALARMED} == set(Location)
    assert [it for it in QUANTITIES.values() if it.limits] == list(ALARMED)
    assert {it.judged_with for it in QUANTITIES.values()} <= {"", *(it.key for it in ALARMED)}
    # Values that share a key in the configuration have one unit.
    assert len({(it.limits, it.unit) for it in ALARMED}) == len({it.limits.name for it in ALARMED})


def test_a_diagnosis_is_built_and_changed_by_key():
    first = Diagnosis(Status.OK, detuning_hz=3.0, detuning_sigma_hz=0.5, remark="first")
    assert first.estimate("detuning_hz") == (3.0, 0.5, "") and first.remark == "first"
    second = first._replace(detuning_hz=Estimate(reason=NOISY), misfit=2.0)
    assert math.isnan(second.detuning_hz) and math.isnan(second.detuning_sigma_hz)
    assert second.why_unknown("detuning_sigma_hz").codes == NOISY.codes
    assert second.unknown == {"detuning_hz": NOISY} and second.misfit == 2.0
    with pytest.raises((ValueError, TypeError), match="detunig_hz"):
        first._replace(detunig_hz=1.0)


def test_the_cause_of_a_sigma_does_not_make_a_value_unknown():
    found = Diagnosis(Status.OK, detuning_hz=Estimate(3.0, 0.5, NOISY))
    assert not found.why_unknown("detuning_hz") and not found.unknown


def test_diagnoses_stack_by_pulse_and_quantity():
    batch = [Diagnosis(Status.OK, loaded_q=1e4), Diagnosis(Status.RF_OFF, NOISY)]
    values = np.array([each.values for each in batch])
    assert values.shape == np.shape([each.sigmas for each in batch]) == (2, len(COLUMN))
    np.testing.assert_array_equal(values[:, COLUMN["loaded_q"]], [1e4, math.nan])
