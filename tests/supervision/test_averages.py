import math

import pytest

from llrfdiag.estimator.result import Diagnosis, Estimate, Status
from llrfdiag.estimator.supervision.averages import mean_diagnosis, statistics
from llrfdiag.estimator.supervision.limits import judge, symmetric_limits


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


def test_sigmas_are_averaged_as_sizes_and_never_wrapped():
    pulses = [Diagnosis(Status.OK, forward_drift_deg=Estimate(0, it)) for it in (10, 350, math.nan)]
    assert mean_diagnosis(pulses).forward_drift_sigma_deg == 180


def test_an_undecided_number_stays_out_of_the_mean_of_decided_ones():
    first, second = (
        Diagnosis(Status.OK, undecided={"detuning_hz": 900, "forward_drift_deg": deg})
        for deg in (179, -177)
    )
    mean = mean_diagnosis([first, Diagnosis(Status.OK, detuning_hz=100), second])
    assert mean.detuning_hz == 100 and math.isnan(mean.forward_drift_deg)
    assert mean.undecided == {"forward_drift_deg": pytest.approx(-179)}


def test_an_undecided_sigma_stays_out_of_the_mean_of_decided_ones():
    wide, narrow = (
        judge(Diagnosis(Status.OK, detuning_hz=Estimate(100, sigma)), symmetric_limits(25e3))
        for sigma in (2000, 10)
    )
    assert mean_diagnosis([wide, narrow, wide]).detuning_sigma_hz == 10
    assert mean_diagnosis([wide, wide]).number("detuning_sigma_hz") == 2000


def test_extremes_keep_one_bad_pulse_visible():
    assert statistics([0, 0, 900, math.nan], is_phase=False) == (300, 0, 900)
    assert statistics([178, -178, 180], is_phase=True)[1:] == (178, -178)
    assert all(map(math.isnan, statistics([math.nan], is_phase=True)))
