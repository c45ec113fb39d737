"""Self-calibration, its refusals, its stored form, and what a raw pulse says of a wrong set-up."""

import dataclasses
import json

import numpy as np
import pytest

from benchmarks.bench import rms
from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.calibration.procedure import calibrate
from llrfdiag.estimator.calibration.selection import CalibrationError
from llrfdiag.estimator.calibration.setup import inspect_pulse
from llrfdiag.estimator.channels import CHANNELS
from llrfdiag.estimator.model import DRIVE, FORWARD, PICKUP, REFLECTED, Timing
from llrfdiag.hwsim.settings import IMPERFECT, PAPER_CAVITY
from tests.estimator.support import pulses


def test_it_finds_the_hardware(calibrated):
    found = calibrated.calibration
    assert found.half_bandwidth_hz == pytest.approx(25e3, rel=0.003)
    leak = -found.forward_mix[1] / found.forward_mix[0]
    gains = IMPERFECT.gains
    # In the decay the raw channels hold only the cross-talk and the reflected wave.
    expected = IMPERFECT.reflected_into_forward * gains[FORWARD] / gains[REFLECTED]
    assert abs(leak / expected) == pytest.approx(1, abs=0.03)
    assert found.residual < 0.003 and found.warnings == ()


def test_a_few_corrupt_pulses_are_left_out(bench):
    some = pulses(bench, 12)
    some[0][PICKUP, 400] = np.nan
    some[1][REFLECTED] = np.roll(some[1][REFLECTED], 30)
    some[2] = some[2][:, :700]
    assert calibrate(PAPER_CAVITY, some).pulses == 9


@pytest.mark.parametrize(
    ("operation", "change", "words"),
    [
        ({"rf_enabled": False}, None, "RF is off"),
        ({"flattop_share": 0.5}, None, "timing_s.rf_off"),
        ({}, lambda pulse: pulse[:, :955], "samples of decay"),
        ({}, lambda pulse: pulse[[0, 2, 1, 3]], "forward and reflected look swapped"),
        ({}, lambda pulse: pulse * np.c_[[1, 1, 0, 1]], "reflected is dead"),
    ],
)
def test_unsuitable_pulses_are_refused(bench, operation, change, words):
    bench.station.operate(**operation)
    with pytest.raises(CalibrationError, match=words):
        calibrate(PAPER_CAVITY, [change(pulse) if change else pulse for pulse in pulses(bench)])


def test_a_bandwidth_far_from_the_configured_one(bench):
    bench.station.inject(loaded_q_change_percent=-20)
    some = pulses(bench)
    for configured_hz, words in [(25e3, "1.25 times the configured"), (10e3, "3.1")]:
        found = calibrate(dataclasses.replace(PAPER_CAVITY, half_bandwidth_hz=configured_hz), some)
        (warning,) = found.warnings
        assert words in warning and "times the configured" in warning
        assert found.half_bandwidth_hz == pytest.approx(25e3 / 0.8, rel=0.005)


ODD = [
    {"receiver_gain_db": 1},
    {"forward_gain_db": -6},
    {"forward_monitor_drift_deg": 20},
    {"reflected_monitor_drift_deg": 3},
    {"loaded_q_change_percent": -40},
]


@pytest.mark.parametrize("fault", ODD, ids=lambda fault: next(iter(fault)))
def test_the_pulses_before_a_change_are_used_but_not_one_odd_first_pulse(bench, fault):
    healthy = pulses(bench, 12)
    bench.station.inject(**fault)
    odd = pulses(bench)
    bench.station.clear()
    changed, odd_first = (calibrate(PAPER_CAVITY, it) for it in (healthy + odd, odd[:1] + healthy))
    (warning,) = changed.warnings
    assert "changed while the pulses were taken" in warning
    for calibration in (changed, odd_first):
        assert calibration.pulses == len(healthy)
        bench.analyzer = Analyzer(PAPER_CAVITY, calibration)
        diagnosis, truth = bench.next()
        assert diagnosis.detuning_hz == pytest.approx(truth.detuning_hz, abs=75)
        assert diagnosis.values[1:9] == pytest.approx([0] * 8, abs=0.05)


@pytest.mark.parametrize("beam_share", [0.5, 1])
def test_beam_needs_no_gate(bench, beam_share):
    bench.station.operate(beam_share=beam_share)
    ungated = dataclasses.replace(PAPER_CAVITY, timing_s=Timing(0, 325e-6, 950e-6))
    bench.analyzer = Analyzer(ungated, calibrate(ungated, pulses(bench, 24)))
    assert rms(bench.errors(20)[0])[0] < 75
    assert bench.analyzer.calibration.pulses == 24


def test_the_stored_form_is_exact(calibrated):
    for calibration in (calibrated.calibration, Calibration.identity(PAPER_CAVITY)):
        assert Calibration.from_dict(json.loads(json.dumps(calibration.to_dict()))) == calibration


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("half_bandwidth_hz", -1),
        ("half_bandwidth_hz", None),
        ("residual", float("nan")),
        ("field_mix", [[0, 0], [1, 0]]),
        ("forward_mix", [[1, 0]]),
        ("drive", {}),
        ("warnings", [3]),
        ("surprise", 1),
    ],
)
def test_a_damaged_entry_is_named(calibrated, key, value):
    with pytest.raises(ValueError, match=key):
        Calibration.from_dict(calibrated.calibration.to_dict() | {key: value})


@pytest.mark.parametrize("channel", range(4), ids=CHANNELS[:4])
def test_a_conjugated_channel_is_named(bench, channel):
    bench.station.operate(beam_share=channel != DRIVE)
    (pulse,) = pulses(bench, 1)
    assert inspect_pulse(PAPER_CAVITY, pulse) == []
    pulse[channel] = pulse[channel].conj()
    (finding,) = inspect_pulse(PAPER_CAVITY, pulse)
    assert finding.startswith(f"{CHANNELS[channel]} looks conjugated")


@pytest.mark.parametrize("pair", [(0, 1), (0, 2), (1, 2)])
def test_swapped_channels_are_named(one_pulse, pair):
    pulse = one_pulse.copy()
    pulse[list(pair)] = one_pulse[list(pair[::-1])]
    (finding,) = inspect_pulse(PAPER_CAVITY, pulse)
    assert "swapped" in finding and all(CHANNELS[row] in finding for row in pair)


def test_rf_that_ends_a_little_early_is_no_conjugated_drive(bench):
    bench.station.operate(flattop_share=0.97)
    assert calibrate(PAPER_CAVITY, pulses(bench, 4)).pulses == 4


@pytest.mark.parametrize("count", [4, 12])
def test_a_noisy_channel_is_called_weak_and_is_no_change_of_the_station(bench, count):
    some, rng = pulses(bench, count), np.random.default_rng(0)
    for pulse in some:
        pulse[REFLECTED] += rng.normal(0, 0.025, 2000).view(complex)
    found = calibrate(PAPER_CAVITY, some)
    assert found.pulses == count
    assert any(warning.startswith("reflected is weak") for warning in found.warnings)
