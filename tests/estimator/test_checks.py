"""A calibration that is wrong, whatever the cause, says so and has sigmas that hold."""

import cmath
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.bench import rms
from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.calibrated.checks import checks, decay_check
from llrfdiag.estimator.calibration import cavity_fit
from llrfdiag.estimator.calibration.procedure import calibrate
from tests.estimator.support import miscalibrated, pulses, run, shared


def objections(bench):
    return [
        each.text for each in checks(bench.cavity, bench.analyzer.calibration) if each.disagrees
    ]


def numbers(ran):
    """The detuning's errors and sigmas, whether or not it is undecided."""
    found = np.array([[d.number("detuning_hz"), d.number("detuning_sigma_hz")] for d in ran.found])
    return found[:, 0] - [truth.detuning_hz for truth in ran.truths], found[:, 1]


@pytest.mark.parametrize("name", ["imperfect", "flawed", "beamless", "superconducting"])
def test_a_good_calibration_is_not_contradicted(name):
    bench = shared(name)
    bench.station.operate(beam_share=0.5)
    assert len(checks(bench.cavity, bench.calibration)) == 3 and objections(bench) == []
    for diagnosis in run(bench, 60).found:
        assert not decay_check(diagnosis.decay_jump, bench.calibration).disagrees


@pytest.mark.parametrize("name", ["quiet", "superconducting"])
@pytest.mark.parametrize("factor", [cmath.exp(0.08j), cmath.exp(-0.12j), cmath.exp(0.6j), 0.7])
def test_a_wrong_scale_is_told_by_the_decay_and_raises_no_alarm(name, factor):
    bench = miscalibrated(name, factor)
    bench.station.operate(beam_share=1)
    run(bench, 4)
    ran = run(bench, 20)
    errors, sigmas = numbers(ran)
    assert rms(errors) > 0.05 * bench.cavity.half_bandwidth_hz
    assert (np.abs(errors) < 3 * sigmas).all()
    assert all("detuning" not in blamed for blamed in ran.blamed)
    assert decay_check(ran.found[-1].decay_jump, bench.calibration).disagrees


@pytest.mark.parametrize(
    ("factor", "words"), [(cmath.exp(0.3j), "deg from its phase"), (0.3, "gives kappa 0.3")]
)
def test_the_couplers_sum_objects_with_no_decay_to_ask(factor, words):
    bench = miscalibrated("imperfect", factor)
    (objection,) = objections(bench)
    assert words in objection
    bench.station.operate(beam_share=1)
    pulse, truth = bench.station.next_pulse()
    found = bench.analyzer.analyze(np.ascontiguousarray(pulse[:, :950]))
    assert found.decay_jump == 0
    assert abs(found.detuning_hz - truth.detuning_hz) < 3 * found.detuning_sigma_hz


@pytest.mark.parametrize(
    ("factor", "words"), [(cmath.exp(0.06j), "misses the decay's"), (1.2, "the fill shows a load")]
)
def test_a_fit_that_goes_wrong_is_caught_in_the_calibration(monkeypatch, factor, words):
    fit = cavity_fit.fit_forward_scale

    def wrong(*given):
        found = fit(*given)
        return found._replace(factor=found.factor * factor)

    monkeypatch.setattr(cavity_fit, "fit_forward_scale", wrong)
    bench = shared()
    bench.analyzer = Analyzer(bench.cavity, calibrate(bench.cavity, pulses(bench, 24)))
    assert any(words in each for each in objections(bench))
    bench.station.operate(beam_share=1)
    errors, sigmas = numbers(run(bench, 1))
    assert 0.02 * 25e3 < abs(errors[0]) < 3 * sigmas[0]


def test_a_real_detuning_still_alarms_under_a_calibration_that_is_a_little_off():
    bench = miscalibrated("imperfect", cmath.exp(0.04j))
    run(bench, 30)
    bench.station.inject(detuning_hz=10e3)
    assert run(bench, 10).blamed == {("detuning",)}


@pytest.mark.parametrize(
    "fault",
    [
        lambda station: station.arc(-40, 0.5),
        lambda station: station.inject(detuning_hz=0.5 * station.cavity.half_bandwidth_hz),
        lambda station: station.inject(reflected_monitor_drift_deg=5),
        lambda station: station.inject(loaded_q_change_percent=-20),
    ],
    ids=["arc", "detuning", "monitor", "loaded Q"],
)
@pytest.mark.parametrize("name", ["imperfect", "superconducting"])
def test_a_fault_of_the_station_is_not_laid_to_the_calibration(name, fault):
    bench = shared(name)
    run(bench, 5)
    fault(bench.station)
    ran = run(bench, 10)
    assert any(ran.blamed)
    assert not any(decay_check(d.decay_jump or 0, bench.calibration).disagrees for d in ran.found)


def test_an_undercoupled_cavity_is_believed_if_it_is_configured_so():
    bench = miscalibrated("imperfect", 0.3)
    weak = replace(bench.cavity, coupling_beta=0.2)
    assert not any(each.disagrees for each in checks(weak, bench.analyzer.calibration))
