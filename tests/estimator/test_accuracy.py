"""The headline values against the simulated plant's truth."""

import dataclasses

import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks.bench import Bench, rms
from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.calibration.procedure import calibrate
from llrfdiag.estimator.model import DRIVE, PICKUP, Cavity, Timing
from llrfdiag.hwsim.processes import HEALTHY
from llrfdiag.hwsim.settings import IDEAL, IMPERFECT, PAPER_CAVITY


@pytest.mark.parametrize(
    ("settings", "targets"),
    [
        ({"hardware": IDEAL, "noise": 1e-4}, (5, 0.005, 0.01)),
        ({"hardware": IDEAL, "noise": 1e-3}, (20, 0.01, 0.02)),
        ({"hardware": IMPERFECT, "noise": 1e-3}, (25, 0.03, 0.05)),
        ({"hardware": IMPERFECT, "noise": 1e-3, "channels": 3}, (25, 0.03, 0.05)),
        ({"hardware": IMPERFECT, "noise": 1e-3, "operation": {"beam_share": 0}}, (25, 0.03, 0.05)),
        ({"hardware": IMPERFECT, "noise": 1e-3, "operation": {"beam_share": 1}}, (75, 0.03, 0.05)),
    ],
    ids=["ideal", "noisy", "imperfect", "open loop", "calibrated beamless", "calibrated in beam"],
)
def test_all_three_at_once_with_and_without_beam(settings, targets):
    bench = Bench(seed=1, **settings)
    bench.station.operate(beam_share=0.5)
    errors, beam = bench.errors(200)
    assert (rms(errors[beam]) < targets).all()
    assert (rms(errors[~beam]) < targets).all()


@pytest.mark.parametrize(
    ("half_bandwidth_hz", "beta", "period_s", "samples", "flattop", "off"),
    [
        (16, 1e3, 178.5e-6, 400, 150, 300),
        (217, 1e4, 1e-6, 1859, 500, 1300),
        (2e3, 5, 1e-6, 2000, 500, 1600),
        (350e3, 2, 4e-9, 1400, 500, 900),
        (350e3, 0.8, 1e-7, 400, 100, 350),
    ],
)
def test_any_cavity_with_nothing_tuned(half_bandwidth_hz, beta, period_s, samples, flattop, off):
    timing = Timing(*(period_s * k for k in (0, flattop, off, 1.1 * flattop, off)))
    cavity = Cavity(half_bandwidth_hz, beta, period_s, timing)
    # The sinusoids reach 600 Hz, which the slowest cavity's sampling cannot follow.
    amplitudes = HEALTHY if period_s < 1e-5 else dataclasses.replace(HEALTHY, detuning_sines=0)
    settings = {"samples": samples, "repetition_hz": 5, "amplitudes": amplitudes}
    errors, _ = Bench(cavity, hardware=IMPERFECT, noise=1e-4, **settings).errors(40)
    assert (rms(errors) < (0.003 * half_bandwidth_hz, 0.03, 0.05)).all()


def test_three_waveforms_alone_give_all_but_the_forward_chain():
    cavity = dataclasses.replace(PAPER_CAVITY, open_loop_s=None)
    bench = Bench(cavity, channels=3, hardware=IMPERFECT, noise=1e-3)
    detuning, forward, receiver = rms(bench.errors(100)[0])
    assert detuning < 25 and receiver < 0.05 and np.isnan(forward)
    assert "drive waveform or open_loop_s" in bench.next()[0].why_unknown("forward_drift_deg")


def test_decay_and_beam(bench):
    bench.station.inject(detuning_hz=3e3, loaded_q_change_percent=-20)
    bench.station.operate(beam_share=1)
    results = [bench.next() for _ in range(30)]
    tolerances = {
        "half_bandwidth_hz": 150,
        "loaded_q_change_percent": 0.5,
        "decay_detuning_hz": 250,
        "beam_loading": 0.003,
        "beam_phase_deg": 0.5,
    }
    for name, tolerance in tolerances.items():
        truth_name = "detuning_hz" if name == "decay_detuning_hz" else name
        errors = [getattr(found, name) - getattr(truth, truth_name) for found, truth in results]
        assert abs(np.mean(errors)) < tolerance, name


def test_traces_follow_the_truth_and_average_to_the_headlines():
    amplitudes = dataclasses.replace(HEALTHY, detuning_sines=0.04, receiver_sines_deg=0.3)
    bench = Bench(noise=1e-4, amplitudes=amplitudes)
    bench.station.inject(forward_drift_deg=170)
    pulse, truth = bench.station.next_pulse()
    diagnosis = bench.analyzer.analyze(pulse, traces=True)
    flattop = slice(325, 950)
    assert np.ptp(truth.traces.detuning_hz[flattop]) > 300
    for name, tolerance in [("detuning_hz", 15), ("receiver_drift_deg", 0.01)]:
        trace = getattr(diagnosis.traces, name)
        assert rms(trace[flattop] - getattr(truth.traces, name)[flattop]) < tolerance
        assert trace[flattop].mean() == pytest.approx(getattr(diagnosis, name))
        assert np.isnan(trace[-10:]).all()
    assert diagnosis.traces.forward_drift_deg[flattop] == pytest.approx(170, abs=0.3)
    assert diagnosis.forward_monitor_drift_deg == diagnosis.reflected_monitor_drift_deg == 0


# What calibration cannot undo of a filter leaves an error of up to 1 % of the half-bandwidth.
@pytest.mark.parametrize("detuning_hz", [0, 5e3])
@pytest.mark.parametrize(
    ("taps", "bar_hz"), [(([0.4], [1, -0.6]), 250), (([0, 1], [1]), 75)], ids=["filter", "delay"]
)
def test_a_pickup_that_is_late_against_the_other_channels(bench, taps, bar_hz, detuning_hz):
    def late():
        pulse, truth = bench.station.next_pulse()
        pulse[PICKUP] = lfilter(*taps, pulse[PICKUP])
        return pulse, truth

    analyzer = Analyzer(PAPER_CAVITY, calibrate(PAPER_CAVITY, [late()[0] for _ in range(32)]))
    bench.station.inject(detuning_hz=detuning_hz)
    for pulse, truth in (late() for _ in range(10)):
        diagnosis = analyzer.analyze(pulse)
        error_hz = abs(diagnosis.detuning_hz - truth.detuning_hz)
        assert error_hz < min(bar_hz, diagnosis.detuning_sigma_hz)
        assert diagnosis.receiver_drift_deg == pytest.approx(0, abs=0.1)
        assert diagnosis.reflected_monitor_drift_deg == 0


@pytest.mark.parametrize("unit", [1e-6, 1e7])
def test_the_identity_calibration_takes_any_unit(unit):
    bench = Bench(noise=1e-3)
    pulse, _ = bench.station.next_pulse()
    # A command without the feedback's noise wiggles far less than the forward wave does.
    pulse[DRIVE, 400:940] = np.linspace(pulse[DRIVE, 400], pulse[DRIVE, 940], 540)
    plain, scaled = (bench.analyzer.analyze(factor * pulse) for factor in (1, unit))
    assert scaled.values[:9] == pytest.approx(plain.values[:9], abs=1e-6)


@pytest.mark.parametrize("length_s", [10e-6, 30e-6, 80e-6])
def test_a_short_beam_gate(length_s):
    timing = dataclasses.replace(PAPER_CAVITY.timing_s, beam_on=600e-6, beam_off=600e-6 + length_s)
    bench = Bench(
        dataclasses.replace(PAPER_CAVITY, timing_s=timing), hardware=IMPERFECT, noise=1e-3
    )
    assert (rms(bench.errors(60)[0]) < (25, 0.03, 0.05)).all()
