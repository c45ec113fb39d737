"""A wrong set-up gives no wrong answer, and its refusal names what was measured."""

import dataclasses

import numpy as np
import pytest

from benchmarks.bench import Bench
from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.calibration.procedure import calibrate
from llrfdiag.estimator.calibration.selection import CalibrationError
from llrfdiag.estimator.calibration.setup import describe_miss
from llrfdiag.estimator.model import DRIVE, FORWARD, PICKUP, REFLECTED
from llrfdiag.estimator.result import VALUES, Status
from llrfdiag.estimator.stages.screening.pulse import screen
from llrfdiag.hwsim.settings import IMPERFECT, PAPER_CAVITY
from llrfdiag.hwsim.station import SimulatedStation
from tests.estimator.support import missing_by, pulses, run, shared, steady_record


@pytest.mark.parametrize("name", ["imperfect", "superconducting"])
@pytest.mark.parametrize("factor", [2, 0.5], ids=["halved", "doubled"])
def test_another_sample_rate_is_refused_and_is_no_quench(name, factor):
    bench = shared(name)
    cavity = dataclasses.replace(bench.cavity, sample_period_s=factor * 1e-6)
    samples = bench.station.samples
    # The record keeps either its length or its duration.
    for length in (samples, round(samples / factor)):
        station = SimulatedStation(
            cavity, samples=length, hardware=IMPERFECT, noise=3e-4, repetition_hz=10
        )
        for _ in range(4):
            diagnosis = bench.analyzer.analyze(station.next_pulse()[0])
            assert bench.faults(diagnosis) == [] and np.isnan(diagnosis.loaded_q)
            assert diagnosis.status is Status.BAD_INPUT and "sample period" in diagnosis.reason


def test_open_loop_s_inside_the_feedback():
    bench = shared()
    cavity = dataclasses.replace(PAPER_CAVITY, open_loop_s=(200e-6, 300e-6))
    calibration = calibrate(cavity, [pulse[:DRIVE] for pulse in pulses(bench, 64)])
    assert any("feedback acts during open_loop_s" in warning for warning in calibration.warnings)
    bench.analyzer, bench.channels = Analyzer(cavity, calibration), DRIVE
    bench.station.inject(forward_drift_deg=5)
    diagnosis, truth = bench.next()
    assert np.isnan(diagnosis.forward_drift_deg)
    assert "feedback acts during open_loop_s" in diagnosis.why_unknown("forward_drift_deg")
    assert diagnosis.detuning_hz == pytest.approx(truth.detuning_hz, abs=75)


def test_a_table_that_feedback_adds_to_is_not_taken_for_the_command(bench):
    some = np.array(pulses(bench, 16))
    some[:, DRIVE] = some[0, DRIVE]
    calibration = calibrate(PAPER_CAVITY, list(some))
    assert "not the whole command" in "".join(calibration.warnings)
    bench.station.inject(detuning_hz=5e3)
    (pulse,) = pulses(bench, 1)
    pulse[DRIVE] = some[0, DRIVE]
    assert bench.faults(Analyzer(PAPER_CAVITY, calibration).analyze(pulse)) == ["detuning"]


def test_a_forward_wave_without_any_noise_in_the_decay():
    some = np.array(pulses(Bench(noise=0.0), 6))
    some[:, FORWARD, 951:] = 0
    calibration = calibrate(PAPER_CAVITY, list(some))
    assert calibration.half_bandwidth_hz == pytest.approx(25e3, rel=0.01)


def test_a_long_delay_is_refused_with_its_remedy(one_pulse):
    pulse = one_pulse.copy()
    pulse[REFLECTED] = np.pad(pulse[REFLECTED], (30, 0), "edge")[:1000]
    with pytest.raises(CalibrationError, match=r"reflected has a delay of 30 samples.*Add -30"):
        calibrate(PAPER_CAVITY, [pulse])


def test_a_miss_that_is_noise_is_put_down_to_that(one_pulse):
    pulse = one_pulse.copy()
    pulse[PICKUP] += np.random.default_rng(0).normal(0, 0.07, 2000).view(complex)
    assert "noise, most of all in pickup" in describe_miss(PAPER_CAVITY, pulse)


MISREAD = {
    "radians": lambda waves: np.abs(waves) * np.exp(1j * np.radians(np.angle(waves))),
    "powers": lambda waves: np.abs(waves) * waves,
    "dBm": lambda waves: (20 * np.log10(np.abs(waves) + 1e-4) + 80) * np.exp(1j * np.angle(waves)),
}


@pytest.mark.parametrize(
    ("unit", "first"), [("radians", 0), ("powers", 0), ("powers", 1), ("dBm", 0), ("dBm", 1)]
)
def test_inputs_in_another_unit_are_refused_by_name(bench, unit, first):
    some = pulses(bench)
    for pulse in some:
        pulse[first:DRIVE] = MISREAD[unit](pulse[first:DRIVE])
    with pytest.raises(CalibrationError, match=f"look like {unit}"):
        calibrate(PAPER_CAVITY, some)


def test_a_calibration_that_misses_by_13_percent_is_refused(bench):
    with pytest.raises(CalibrationError, match=r"miss the pickup by 1[234] ?%"):
        calibrate(PAPER_CAVITY, missing_by(0.13, pulses(bench)))


@pytest.mark.parametrize("name", ["imperfect", "superconducting"])
def test_results_do_not_depend_on_the_nominal_bandwidth(name):
    bench = shared(name)
    some, later = pulses(bench, 12), pulses(bench, 4)

    def results(factor):
        hz = factor * bench.cavity.half_bandwidth_hz
        cavity = dataclasses.replace(bench.cavity, half_bandwidth_hz=hz)
        analyzer = Analyzer(cavity, calibrate(cavity, some))
        found = map(analyzer.analyze, later)
        return np.array([[getattr(diagnosis, name) for name in VALUES] for diagnosis in found])

    true = results(1)
    assert np.isfinite(true[:, :3]).all()
    for factor in (0.3, 3):
        assert results(factor) == pytest.approx(true, rel=1e-6, abs=1e-9, nan_ok=True)


@pytest.mark.parametrize("percents", [(0, -2, -4, -6), (3, -3, 1, -1)])
def test_four_pulses_with_their_loaded_q_spread_over_six_percent(bench, percents):
    some = []
    for percent in percents:
        bench.station.inject(loaded_q_change_percent=percent)
        some += pulses(bench, 1)
    calibration = calibrate(PAPER_CAVITY, some)
    assert calibration.pulses == 4
    expected_hz = 25e3 / (1 + np.mean(percents) / 100)
    assert calibration.half_bandwidth_hz == pytest.approx(expected_hz, rel=0.02)
    bench.analyzer = Analyzer(PAPER_CAVITY, calibration)
    assert run(bench, 10).blamed == {()}


def test_a_steady_record_at_full_field_is_not_rf_off(bench):
    pulse = steady_record(bench, 1.0)
    for verdict in (screen(PAPER_CAVITY, pulse), bench.analyzer.analyze(pulse)):
        assert verdict is None or verdict.status is not Status.RF_OFF


def test_offsets_alone_are_rf_off(bench):
    pulse = steady_record(bench, 0.01)
    pulse[DRIVE] = 0
    for verdict in (screen(PAPER_CAVITY, pulse), bench.analyzer.analyze(pulse)):
        assert verdict.status is Status.RF_OFF


def test_replayed_copies_of_a_pulse_calibrate_as_that_one(one_pulse):
    once = calibrate(PAPER_CAVITY, [one_pulse])
    assert calibrate(PAPER_CAVITY, [one_pulse.copy() for _ in range(64)]) == once
    assert once.pulses == 1
