"""A corrupt pulse is refused with a reason, is never a station fault, and leaves the next alone."""

import copy
import dataclasses
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.bench import Bench
from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.calibration.procedure import calibrate
from llrfdiag.estimator.channels import CHANNELS
from llrfdiag.estimator.model import DRIVE, FORWARD, PICKUP, REFLECTED, Timing
from llrfdiag.estimator.result import VALUES, Status
from llrfdiag.estimator.supervision.limits import judge
from llrfdiag.hwsim.processes import QUIET
from llrfdiag.hwsim.settings import PAPER_CAVITY

SAMPLE = np.arange(1000)
NOISE = np.random.default_rng(0).normal(0, 1e-3, 2000).view(complex)


def clipped(wave):
    rail = 0.5 * np.abs(wave.view(float)).max()
    return wave.view(float).clip(-rail, rail).view(complex)


@pytest.mark.parametrize("channel", range(3), ids=CHANNELS[:3])
@pytest.mark.parametrize(
    ("flaw", "words"),
    [
        (lambda wave: 0 * wave, "{} is dead"),
        (lambda wave: 0.1 + NOISE, "{} is dead"),
        (lambda wave: np.full_like(wave, 0.5), "{} is frozen"),
        (lambda wave: 1j * wave.imag, "{} has its I or Q frozen"),
        (lambda wave: np.where(SAMPLE == 500, np.nan, wave), "{} is NaN at sample 500"),
        (lambda wave: np.where(SAMPLE == 990, np.inf, wave), "{} is infinite at sample 990"),
        (clipped, "{} is clipped"),
        (lambda wave: wave + 5 * (SAMPLE == 600), "miss the pickup"),
        (lambda wave: np.roll(wave, 20), "miss the pickup"),
    ],
    ids=["zero", "noise", "stuck", "half", "NaN", "inf", "clipped", "spike", "shifted"],
)
def test_refused_with_a_reason(bench, channel, flaw, words):
    bench.station.operate(beam_share=1)
    pulse, after = bench.station.next_pulse()[0], bench.station.next_pulse()[0]
    pulse[channel] = flaw(pulse[channel])
    untouched = copy.deepcopy(bench.analyzer)
    diagnosis = bench.analyzer.analyze(pulse)
    assert diagnosis.status is Status.BAD_INPUT
    assert words.format(CHANNELS[channel]) in diagnosis.reason
    assert repr(bench.analyzer.analyze(after)) == repr(untouched.analyze(after))


@pytest.mark.parametrize(
    ("flaw", "words"),
    [
        (lambda wave: 0 * wave, "drive is dead"),
        (lambda wave: np.full_like(wave, 0.5), "drive is frozen"),
        (lambda wave: np.where(SAMPLE == 500, np.nan, wave), "drive is NaN at sample 500"),
    ],
    ids=["zero", "stuck", "NaN"],
)
def test_a_corrupt_command_costs_only_the_forward_chain(bench, flaw, words):
    bench.station.inject(detuning_hz=5e3, receiver_drift_deg=3)
    pulse, truth = bench.station.next_pulse()
    pulse[DRIVE] = flaw(pulse[DRIVE])
    diagnosis = bench.analyzer.analyze(pulse, traces=True)
    assert bench.faults(diagnosis) == ["detuning", "receiver_chain"]
    assert diagnosis.detuning_hz == pytest.approx(truth.detuning_hz, abs=100)
    for name in ("forward_drift_deg", "forward_gain_db", "forward_distortion_percent"):
        assert words in diagnosis.why_unknown(name)


@pytest.mark.parametrize("channel", range(4), ids=CHANNELS[:4])
def test_a_waveform_of_another_pulse_is_refused_or_harmless(bench, channel):
    pulses = [bench.station.next_pulse() for _ in range(101)]
    refused = 0
    for (pulse, truth), (other, _) in itertools.pairwise(pulses):
        bench.analyzer.analyze(bench.station.next_pulse()[0])
        pulse[channel] = other[channel]
        diagnosis = bench.analyzer.analyze(pulse)
        refused += diagnosis.status is Status.BAD_INPUT
        assert bench.faults(diagnosis) == []
        if channel == PICKUP and diagnosis.status is Status.OK:
            assert not abs(diagnosis.detuning_hz - truth.detuning_hz) > 250
            assert not abs(diagnosis.receiver_drift_deg - truth.receiver_drift_deg) > 0.1
    # Beam differs between half of the neighbours, and those must all be noticed. But feedback
    # holds the pickup, so that two of them differ in little but noise.
    assert refused > 40 or channel == PICKUP


@pytest.mark.parametrize("stale", ["repeats", "one pulse late"])
def test_a_command_that_stays_stale_hides_no_fault_and_fakes_none(bench, stale):
    bench.station.inject(detuning_hz=8e3)
    pulses = np.array([bench.station.next_pulse()[0] for _ in range(61)])
    pulses[1:, DRIVE] = pulses[0, DRIVE] if stale == "repeats" else pulses[:-1, DRIVE].copy()
    found = [bench.faults(bench.analyzer.analyze(pulse)) for pulse in pulses[1:]]
    assert found[20:] == 40 * [["detuning"]]


@pytest.mark.parametrize("channel", range(4), ids=CHANNELS[:4])
def test_a_late_waveform_that_differs_only_in_detuning_is_no_drift(bench, channel):
    bench.station.operate(beam_share=0)
    pulses = []
    for detuning_hz in np.random.default_rng(0).normal(0, 500, 100):
        bench.station.inject(detuning_hz=detuning_hz)
        pulses.append(bench.station.next_pulse()[0])
    for pulse, other in itertools.pairwise(pulses):
        pulse[channel] = other[channel]
        assert bench.faults(bench.analyzer.analyze(pulse)) == []


def test_without_the_drive_a_late_reflected_wave_shows_in_the_decay():
    bench = Bench(noise=1e-4)
    bench.station.operate(beam_share=0)
    pulse = bench.station.next_pulse()[0][:DRIVE]
    bench.station.inject(detuning_hz=700)
    pulse[REFLECTED] = bench.station.next_pulse()[0][REFLECTED]
    assert "different pulses" in bench.analyzer.analyze(pulse).reason


@pytest.mark.parametrize(
    ("channel", "padding"), [(FORWARD, slice(5)), (DRIVE, slice(5)), (PICKUP, slice(-30, None))]
)
def test_the_zeros_of_a_delayed_channel_are_no_data(bench, channel, padding):
    # The record starts within the fill, so that the zeros are far from the truth.
    cavity = dataclasses.replace(PAPER_CAVITY, timing_s=Timing(0, 305e-6, 930e-6, 330e-6, 930e-6))

    def padded():
        pulse, truth = bench.station.next_pulse()
        pulse[channel, 20:][padding] = 0
        return pulse[:, 20:], truth

    analyzer = Analyzer(cavity, calibrate(cavity, [padded()[0] for _ in range(64)]))
    bench.station.inject(detuning_hz=2e3)
    for pulse, truth in (padded() for _ in range(10)):
        diagnosis = analyzer.analyze(pulse, traces=True)
        assert bench.faults(diagnosis) == []
        assert diagnosis.detuning_hz == pytest.approx(truth.detuning_hz, abs=75)
        assert diagnosis.loaded_q_change_percent == pytest.approx(0, abs=2)
        assert diagnosis.traces.detuning_hz.shape == (980,)


def test_a_channel_that_repeats_is_frozen_but_a_replay_is_not(bench):
    first, second = bench.station.next_pulse()[0], bench.station.next_pulse()[0]
    turns = [[1, 1, 1, 1], [1, 1, 1, 1], [1.01j, 1, 1, 1], [1, 1j, 1, 1]]
    for turn in turns:
        assert bench.analyzer.analyze(first * np.c_[turn]).status is Status.OK
    bench.analyzer.analyze(first)
    second[PICKUP] = first[PICKUP]
    assert "pickup is frozen" in bench.analyzer.analyze(second).reason


def test_stray_nans_outside_the_pulse_are_ordinary(bench):
    pulse = bench.station.next_pulse()[0]
    clean = bench.analyzer.analyze(pulse)
    pulse[:, [0, 965, 990, 991]] = np.nan
    diagnosis = Analyzer(PAPER_CAVITY, bench.calibration).analyze(pulse)
    assert diagnosis.detuning_hz == pytest.approx(clean.detuning_hz, abs=20)
    assert diagnosis.loaded_q == pytest.approx(clean.loaded_q, rel=0.01)
    assert np.isnan(pulse[PICKUP, 0])


def test_rf_off(bench):
    pulse = bench.station.next_pulse()[0]
    pulse[:DRIVE] = NOISE
    assert bench.analyzer.analyze(pulse)[:2] == (
        Status.RF_OFF,
        "RF is commanded, but no channel shows any",
    )
    pulse[DRIVE] = 0
    assert bench.analyzer.analyze(pulse)[:2] == (Status.RF_OFF, "RF is off")


@pytest.mark.parametrize("step", [0, 2**-9], ids=["noiseless", "coarse"])
def test_flat_flattops_are_not_taken_for_clipping(step):

    pulse, _ = Bench(noise=step / 10, amplitudes=QUIET).station.next_pulse()
    pulse = np.round(pulse / step) * step if step else pulse
    diagnosis = Analyzer(PAPER_CAVITY, Calibration.identity(PAPER_CAVITY)).analyze(pulse)
    assert diagnosis.detuning_hz == pytest.approx(0, abs=50)


def test_a_record_without_decay_or_without_any_transient():
    bench = Bench(noise=1e-4)
    bench.station.operate(beam_share=0)
    bench.station.inject(receiver_drift_deg=2, detuning_hz=1e3)
    pulse, truth = bench.station.next_pulse()
    assert "no decay" in bench.analyzer.analyze(pulse[:, :900]).why_unknown("loaded_q")
    assert "has 300 samples" in bench.analyzer.analyze(pulse[:, :300]).reason

    steady = dataclasses.replace(PAPER_CAVITY, timing_s=Timing(0, 0, 400e-6))
    diagnosis = Analyzer(steady, bench.calibration).analyze(pulse[:, 500:900])
    assert "transient" in judge(diagnosis, bench.limits).why_unknown("forward_monitor_drift_deg")
    assert diagnosis.receiver_drift_deg == pytest.approx(truth.receiver_drift_deg, abs=0.05)
    assert diagnosis.detuning_hz == pytest.approx(truth.detuning_hz, abs=200)


@settings(max_examples=400, deadline=None, derandomize=True, database=None)
@given(
    samples=st.sampled_from([1000, 1000, 1000, 0, 331, 340, 949, 950, 953, 957]),
    edits=st.lists(
        st.tuples(
            st.sampled_from([PICKUP, FORWARD, DRIVE, slice(0, 3), slice(0, 4)]),
            st.integers(0, 1000),
            st.integers(0, 1000),
            st.sampled_from([0, -1, 1e-300, 1e-9, 0.3, 1j, 7, 1e60, 1e200, np.nan]),
        ),
        max_size=3,
    ),
)
def test_nothing_raises_and_every_unknown_has_a_reason(calibrated, one_pulse, samples, edits):
    pulse = one_pulse.copy()
    with np.errstate(all="ignore"):
        for channel, start, length, factor in edits:
            pulse[channel, start : start + length] *= factor
    analyzer = Analyzer(PAPER_CAVITY, calibrated.calibration)
    diagnosis = analyzer.analyze(pulse[:, :samples], traces=True)
    for name in VALUES:
        assert np.isfinite(getattr(diagnosis, name)) != bool(diagnosis.why_unknown(name)), name
