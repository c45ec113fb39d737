"""Reasons keep their codes, remedies and channel wherever they go."""

import pickle

import pytest

from llrfdiag.estimator.calibration.procedure import calibrate
from llrfdiag.estimator.calibration.reference import NO_ZERO_YET
from llrfdiag.estimator.calibration.selection import CalibrationError
from llrfdiag.estimator.calibration.warnings import OTHER_BANDWIDTH
from llrfdiag.estimator.model import REFLECTED
from llrfdiag.estimator.reasons import Reason
from llrfdiag.estimator.stages.screening.continuous import CONTINUOUS
from llrfdiag.estimator.stages.screening.pulse import DEAD
from llrfdiag.hwsim.station import REFERENCE
from tests.estimator.support import pulses, shared


def test_a_refused_calibration_keeps_its_reason_between_processes():
    bench = shared()
    (pulse,) = pulses(bench, 1)
    pulse[REFLECTED] = 0
    with pytest.raises(CalibrationError) as raised:
        calibrate(bench.cavity, [pulse])
    error = pickle.loads(pickle.dumps(raised.value))
    assert type(error) is CalibrationError and str(error) == "reflected is dead: no signal"
    assert (error.reason.codes, error.reason.channel) == ((DEAD,), "reflected")
    assert error.reason.with_remedy() == f"{error}. {DEAD.remedy}"


def test_a_reason_inside_another_passes_on_its_remedy_and_channel():
    reason = NO_ZERO_YET(cause=DEAD("reference"))
    assert reason.channel == "reference" and reason.with_remedy().endswith(DEAD.remedy)


def test_a_remedy_is_given_once_and_not_after_one_that_the_words_hold():
    assert Reason.joined([DEAD("pickup"), DEAD("forward")]).remedies == (DEAD.remedy,)
    both = Reason.joined([DEAD("pickup"), CONTINUOUS()])
    assert both.with_remedy() == both and both.endswith(CONTINUOUS.remedy)


def test_a_stored_warning_is_known_by_its_code_whatever_remedy_it_had():
    assert OTHER_BANDWIDTH.wrote(OTHER_BANDWIDTH(ratio=2, hz=1e4))
    assert OTHER_BANDWIDTH.wrote("the half-bandwidth is 2.00 times the configured one: check that")
    assert not OTHER_BANDWIDTH.wrote(NO_ZERO_YET(cause=DEAD("reference")))


def test_only_a_failed_reference_input_is_blamed_for_its_unknown_drift():
    bench = shared("reference")
    dead, absent, cut = pulses(bench, 3)
    dead[REFERENCE] = 0
    cut[1:4, bench.cavity.windows.flattop :] = 0
    for pulse, channel in ((dead, "reference"), (absent[:REFERENCE], ""), (cut, "")):
        why = bench.analyzer.analyze(pulse).why_unknown("reference_drift_deg")
        assert why.codes and (why.channel == "reference") == bool(channel)
