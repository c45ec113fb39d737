"""The drift of the beam's phase against the field."""

import math

import numpy as np
import pytest

from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.supervision.advice import describe
from llrfdiag.estimator.supervision.faults import LimitAlarms
from llrfdiag.estimator.supervision.limits import symmetric_limits
from llrfdiag.formats.calibrations import parse_calibration
from llrfdiag.hwsim.beam import BunchTrain
from tests.estimator.support import build, run, shared

DRIFT = "beam_phase_drift_deg"


def limited(bench):
    bench.limits = symmetric_limits(bench.cavity.half_bandwidth_hz, beam_phase_deg=(1.5, 5))
    return bench


def assert_reads(bench, true_deg, pulses=40):
    ran = run(bench, pulses)
    drifts = ran.column(DRIFT)
    known = np.isfinite(drifts)
    assert known.sum() >= pulses / 4
    assert abs(drifts[known].mean() - true_deg) < 0.2
    assert (abs(drifts - true_deg) < 3 * ran.column("beam_phase_drift_sigma_deg"))[known].all()
    return ran


def beams(*phases_deg):
    return tuple((BunchTrain(phase_deg=phase),) for phase in phases_deg)


def levels(bench, pulses):
    alarms, seen = LimitAlarms(bench.limits, 6), []
    for diagnosis in run(bench, pulses).found:
        alarms.update(diagnosis, 0)
        seen.append(alarms.verdict.level)
    return seen


@pytest.mark.parametrize("name", ["imperfect", "superconducting"])
def test_a_step_is_measured_and_blamed_only_with_limits(name):
    bench = shared(name)
    assert assert_reads(bench, 0).blamed == {()}
    bench.station.operate(beam_phase_deg=-27)
    run(bench, 4)
    assert assert_reads(bench, 3).blamed == {()}
    assert assert_reads(limited(bench), 3).blamed == {(), (Location.BEAM_PHASE,)}


@pytest.mark.parametrize(
    "fault", ["forward_drift_deg", "forward_monitor_drift_deg", "reflected_monitor_drift_deg"]
)
def test_faults_that_leave_the_real_field_alone_do_not_move_it(fault):
    bench = shared()
    bench.station.inject(**{fault: 5})
    assert_reads(bench, 0)


def test_the_advice_says_whether_the_receiver_explains_it():
    def advice():
        run(bench, 4)
        pulse = next(it for it in run(bench, 20).found if math.isfinite(getattr(it, DRIFT)))
        return describe([Location.BEAM_PHASE], pulse, bench.limits)

    bench = limited(shared())
    bench.station.inject(receiver_drift_deg=3)
    assert "receiver drift explains" in advice()
    bench.station.operate(beam_phase_deg=-36)
    assert "reference tap" in advice()


def test_a_buncher_has_it_too():
    bench = build(operation={"beam_phase_deg": -90})
    assert_reads(bench, 0, 80)
    bench.station.operate(beam_phase_deg=-88)
    assert_reads(bench, 2)


def test_a_calibration_without_beam_says_so():
    bench = shared("beamless")
    bench.station.operate(beam_share=1)
    diagnosis = run(bench, 3).found[-1]
    assert math.isfinite(diagnosis.beam_phase_deg)
    assert "the calibration had no beam" in diagnosis.why_unknown(DRIFT)


def test_a_calibration_from_before_the_zero_was_stored_has_it_too():
    bench = shared()
    stored = bench.calibration.to_dict()
    del stored["beam_zeros"]
    bench.analyzer = Analyzer(bench.cavity, parse_calibration(stored, 4))
    bench.station.operate(beam_phase_deg=-33)
    run(bench, 4)
    assert_reads(bench, -3)
    with pytest.raises(ValueError, match="beam_zeros is missing"):
        parse_calibration(stored, 5)


def test_interleaved_beams_each_have_a_zero_and_drift_together():
    bench = limited(build(operation={"flavours": beams(-30, -20), "flavours_at_random": True}))
    zeros = np.degrees([it.phase for it in bench.calibration.beam_zeros])
    assert zeros == pytest.approx([-30, -20], abs=0.2)
    assert assert_reads(bench, 0).blamed == {()}
    # The second step is nearer to the other beam's zero.
    for step in (2, 0, 7):
        bench.station.operate(flavours=beams(-30 + step, -20 + step))
        run(bench, 12)
        assert_reads(bench, step)


def test_jitter_is_one_beam_with_its_scatter():
    (zero,) = build(operation={"beam_phase_jitter_deg": 1.0}).calibration.beam_zeros
    assert math.degrees(zero.scatter) == pytest.approx(1.0, abs=0.3)


def test_a_beam_that_the_calibration_did_not_see_is_no_drift_and_hides_none():
    bench = limited(shared())
    bench.station.operate(beam_share=1, flavours=beams(-30, -18))
    assert not any(levels(bench, 8))
    bench.station.operate(flavours=beams(-30, *[-18] * 9))
    assert not any(levels(bench, 100))
    assert any("interleaved" in it.why_unknown(DRIFT) for it in run(bench, 3).found)
    bench.station.operate(flavours=beams(-27, -15))
    assert levels(bench, 100)[-1] == 1
