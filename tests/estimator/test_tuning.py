"""Each tuned number earns its place: a check passes as shipped, and fails once it is taken away."""

import functools
import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks.bench import SUPERCONDUCTING, Bench, rms
from benchmarks.stations import make_trial, score
from llrfdiag.estimator import tuning
from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.calibrated.checks import checks, decay_check
from llrfdiag.estimator.calibrated.format1 import from_format_1
from llrfdiag.estimator.calibrated.record import TrackedPhase
from llrfdiag.estimator.calibration.procedure import calibrate
from llrfdiag.estimator.calibration.pulse_shape import find_cavity
from llrfdiag.estimator.calibration.selection import CalibrationError
from llrfdiag.estimator.calibration.setup import inspect_pulse
from llrfdiag.estimator.model import DRIVE, FORWARD, PICKUP, REFLECTED, Cavity, Timing
from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.result import VALUES, Status
from llrfdiag.estimator.stages.screening.pulse import screen
from llrfdiag.estimator.supervision.limits import Band, judge
from llrfdiag.hwsim.electrons import FieldEmission, Multipacting
from llrfdiag.hwsim.processes import QUIET
from llrfdiag.hwsim.settings import FLAWED, IMPERFECT, PAPER_CAVITY, Modulator, ReceiverFlaws
from llrfdiag.hwsim.source import RfSource
from tests.estimator.support import (
    assert_right,
    build,
    miscalibrated,
    missing_by,
    pulses,
    run,
    shared,
    steady_record,
    with_flaws,
)

# Stands for 0 where that would be divided by.
TINY = 1e-9
trial = functools.cache(make_trial)


def cavity():
    """A new one, whose windows follow the numbers as they are now."""
    return replace(PAPER_CAVITY)


def flawed(count=12, **flaws):
    return build(cavity=cavity(), hardware=replace(IMPERFECT, **flaws), pulses=count)


def refusal(some):
    try:
        calibrate(cavity(), some)
    except CalibrationError as error:
        return str(error)
    return ""


def noise_is_no_drift_of_a_monitor():
    assert (run(shared(), 40).column("reflected_monitor_drift_deg") == 0).all()


def an_uncertain_value_is_undecided():
    bench = shared()
    limits = bench.limits | {"detuning_hz": Band(-1, -0.5, 0.5, 1)}
    pulse, truth = bench.station.next_pulse()
    # A turn at the opposite pace takes the detuning away, to well within its sigma.
    pulse *= np.exp(-1j * truth.detuning_hz * PAPER_CAVITY.radians_per_hz * np.arange(1000))
    assert "detuning_hz" in judge(bench.analyzer.analyze(pulse), limits).undecided


def a_misfit_is_no_drift_of_a_monitor():
    bench = shared()
    (pulse,) = pulses(bench, 1)
    pulse[REFLECTED] += 0.003 * np.exp(2j * np.pi * np.arange(1000) / 170)
    found = bench.analyzer.analyze(pulse)
    monitors = [getattr(found, name) for name in VALUES if "monitor" in name]
    assert found.status is Status.OK and not np.nan_to_num(monitors).any()


def noiseless_pulses_fit():
    ran = run(Bench(noise=0, amplitudes=QUIET), 4)
    assert ran.blamed == {()} and not ran.refusals
    assert (ran.column("misfit") < 2).all()


def a_fast_ripple_is_resolved():
    bench = flawed(modulator=Modulator(new_ripple_hz=20e3))
    bench.station.inject(ripple_deg=2)
    assert run(bench, 3).column("forward_distortion_percent") == pytest.approx(2.5, rel=0.2)


def an_empty_cavity_has_no_trace():
    bench = shared()
    trace = bench.analyzer.analyze(*pulses(bench, 1), traces=True).traces.detuning_hz
    assert np.nanmax(np.abs(trace)) < 2500 and np.isnan(trace[-10:]).all()


def an_early_end_of_rf_is_seen():
    bench = shared()
    bench.station.operate(flattop_share=0.5)
    assert "ended early" in bench.next()[0].remark
    # An uncalibrated coupler leaks into the decay, for longer than a slow cavity's record.
    slow = Bench(**SUPERCONDUCTING)
    slow.station.operate(flattop_share=0.5)
    pulse = slow.station.next_pulse()[0]
    pulse[1] += 0.1 * pulse[2]
    assert slow.analyzer.analyze(pulse).rf_end_s == pytest.approx(920e-6, abs=2e-6)


def the_noise_after_the_decay_stays_out_of_the_loaded_q():
    ran = run(Bench(cavity(), noise=1e-3, samples=1300), 20)
    assert rms(ran.column("loaded_q_change_percent")) < 0.08


def too_short_a_decay_is_refused():
    assert "samples of decay" in refusal([pulse[:, :958] for pulse in pulses(shared(), 2)])


def a_slip_of_the_command_is_no_misfit():
    bench = shared()
    bench.station.operate(beam_share=1)
    (pulse,) = pulses(bench, 1)
    pulse[DRIVE] = lfilter([0.3, 0.7], 1, pulse[DRIVE])
    assert bench.analyzer.analyze(pulse).misfit < 1.5


def rounded_edges_do_not_bias_the_calibration():
    bench = build(cavity=cavity(), noise=1e-4, operation={"beam_share": 1}, pulses=12)
    assert rms(run(bench, 10).errors)[0] < 10


def an_offset_is_found():
    bench = flawed(receivers=(ReceiverFlaws(), ReceiverFlaws(offset=0.01), ReceiverFlaws()))
    offset = bench.calibration.receivers[FORWARD].offset / IMPERFECT.gains[FORWARD]
    assert offset == pytest.approx(0.01, abs=0.001)


def a_cable_delay_is_found():
    assert flawed(delays_samples=(0, 0, 8, 0)).calibration.receivers[REFLECTED].shift == 8


def more_beam_is_no_fault_of_a_saturating_amplifier():
    bench = flawed(saturation_level=2.5, saturation_phase_deg=15)
    bench.station.operate(beam_share=1, beam_loading=0.4)
    ran = run(bench, 5)
    assert ran.blamed == {()} and rms(ran.errors)[1] < 0.1


def the_forward_drift_is_known_at_a_higher_drive():
    bench = flawed()
    bench.station.operate(beam_share=1, beam_loading=0.6)
    assert rms(run(bench, 5).errors)[1] < 0.1


def the_amplifiers_curve_does_not_run_wild_at_a_high_drive():
    bench = build(cavity=cavity(), hardware=FLAWED, operation={"beam_share": 0}, pulses=12)
    bench.station.operate(setpoint_amplitude=2.2)
    assert run(bench, 3).column("misfit").max() < 15


def the_curve_is_not_learned_from_what_feedback_answers():
    hardware = replace(FLAWED, modulator=Modulator())
    bench = build(
        cavity=cavity(), hardware=hardware, noise=1e-4, operation={"beam_share": 0}, pulses=24
    )
    bench.station.operate(beam_share=1)
    assert rms(run(bench, 10).errors)[1] < 0.1


def beam_in_every_pulse_of_the_calibration_is_no_detuning():
    bench = build(cavity=cavity(), operation={"beam_share": 1}, pulses=12)
    assert rms(run(bench, 10).errors)[0] < 150
    assert bench.calibration.beam.phase == pytest.approx(bench.analyzer.tracked.phase, abs=0.03)


def a_phase_that_has_long_stood_still_is_followed_in_a_small_step():
    bench = shared()
    settled = TrackedPhase(bench.calibration.beam.phase, TINY)
    bench.analyzer = Analyzer(cavity(), replace(bench.calibration, tracked=settled))
    bench.station.operate(beam_share=1, beam_phase_deg=-29.8)
    ran = run(bench, 500)
    errors = ran.column("beam_phase_deg") - [truth.beam_phase_deg for truth in ran.truths]
    assert abs(errors[-50:].mean()) < 0.1


def a_tiny_load_is_no_beam():
    bench = Bench(noise=1e-5)
    bench.station.operate(beam_share=0)
    assert (run(bench, 10).column("beam_loading") == 0).all()


def one_monitor_is_likelier_than_another_with_both_chains():
    for monitor in (Location.FORWARD_MONITOR, Location.REFLECTED_MONITOR):
        bench = shared()
        bench.station.inject(**{f"{monitor}_drift_deg": 3})
        assert run(bench, 3).blamed == {(monitor,)}


def a_monitors_drift_does_not_leak_into_the_chains():
    bench = shared()
    bench.station.inject(
        reflected_monitor_drift_deg=2, forward_drift_deg=0.3, receiver_drift_deg=-0.3
    )
    assert (rms(run(bench, 5).errors)[1:] < 0.1).all()


def monitors_that_all_but_agree_read_zero():
    bench = shared("quiet")
    bench.station.inject(reflected_monitor_drift_deg=0.07)
    assert (run(bench, 5).column("reflected_monitor_drift_deg") == 0).all()


def sigmas_cover_the_errors_of_a_format_1_calibration():
    stored = json.loads((Path(__file__).parents[1] / "fixtures/calibration-v1.json").read_text())
    bench = shared("quiet")
    bench.analyzer = Analyzer(cavity(), from_format_1(stored["calibration"]))
    bench.station.operate(beam_share=1, beam_phase_deg=-70)
    ran = run(bench, 20)
    assert ran.inside[0] == 1 and rms(ran.errors[:, 0]) < rms(ran.sigmas[:, 0])


def a_spike_is_refused():
    bench = shared()
    (pulse,) = pulses(bench, 1)
    pulse[PICKUP, 600] += 5
    assert "miss the pickup" in bench.analyzer.analyze(pulse).reason


def a_drift_of_the_oscillator_is_named():
    bench = shared("reference")
    bench.station.inject(oscillator_drift_deg=2)
    assert bench.next()[0].reference_cause == "oscillator"


def a_command_of_another_pulse_is_no_distortion():
    bench = shared()
    bench.station.operate(beam_share=0)
    run(bench, 3)
    (pulse,) = pulses(bench, 1)
    # Another shape, with no noise whose echo forward could be seen to lack.
    flattop = pulse[DRIVE, 325:950]
    flattop[:] = flattop.mean() * (1 + 0.03j * np.sin(np.arange(625) * np.pi / 50))
    assert "another pulse" in bench.analyzer.analyze(pulse).why_unknown("forward_drift_deg")


def an_arc_that_corrupts_a_channel_is_not_refused():
    bench = shared()
    bench.station.arc(-50, 0.4)
    (pulse,) = pulses(bench, 1)
    pulse[REFLECTED, 600] += 5
    assert bench.analyzer.analyze(pulse).loaded_q_change_percent < -40


def a_misfit_that_persists_is_not_refused():
    bench = shared()
    bench.station.operate(beam_share=0)
    for pulse in pulses(bench, 15):
        pulse[REFLECTED] = np.roll(pulse[REFLECTED], 20)
        diagnosis = bench.analyzer.analyze(pulse)
    assert diagnosis.status is Status.OK


def the_cross_talk_in_an_unplugged_channel_is_no_signal():
    bench = shared()
    (pulse,) = pulses(bench, 1)
    pulse[PICKUP] *= 0.005
    assert "pickup is dead" in bench.analyzer.analyze(pulse).reason


def a_steady_field_is_not_rf_off():
    bench = shared()
    assert bench.analyzer.analyze(steady_record(bench, 1)).status is not Status.RF_OFF


def a_steady_field_is_not_rf_off_before_any_calibration():
    assert screen(cavity(), steady_record(shared(), 1)) is None


def clipping_is_named():
    (pulse,) = pulses(shared(), 1)
    parts = pulse[FORWARD].view(float)
    parts[:] = parts.clip(-0.5, 0.5)
    assert "forward is clipped" in "".join(inspect_pulse(cavity(), pulse))


def a_drift_does_not_become_the_zero():
    bench = shared()
    healthy = pulses(bench, 10)
    bench.station.inject(forward_drift_deg=2)
    assert calibrate(cavity(), healthy + pulses(bench, 6)).pulses == 10


def a_bandwidth_other_than_the_configured_one_is_named():
    bench = shared()
    bench.station.inject(loaded_q_change_percent=-20)
    assert "times the configured" in "".join(calibrate(cavity(), pulses(bench, 4)).warnings)


def rf_may_end_a_little_early():
    bench = shared()
    bench.station.operate(flattop_share=0.97)
    assert not refusal([pulse[:DRIVE] for pulse in pulses(bench, 4)])


def a_hopeless_calibration_is_refused():
    assert "miss the pickup" in refusal(missing_by(0.13, pulses(shared(), 4)))


def a_weak_channel_is_named():
    bench = shared("superconducting")
    (pulse,) = pulses(bench, 1)
    pulse[REFLECTED] += np.random.default_rng(0).normal(0, 0.03, 4000).view(complex)
    assert "reflected is weak" in "".join(calibrate(bench.cavity, [pulse]).warnings)


def an_uncertain_calibration_says_so():
    bench = build(cavity=cavity(), noise=3e-2, operation={"beam_share": 1}, pulses=1)
    assert "detuning may be off" in "".join(bench.calibration.warnings)


def powers_are_named():
    (pulse,) = pulses(shared(), 1)
    pulse[:DRIVE] *= np.abs(pulse[:DRIVE])
    assert "look like powers" in "".join(inspect_pulse(cavity(), pulse))


def the_flattop_is_found_before_the_beam_comes():
    found = find_cavity(np.array(pulses(shared(), 8)), 1e-6)
    assert 100 < found.windows.flattop <= PAPER_CAVITY.windows.flattop


def feedback_in_open_loop_s_is_named():
    some = [pulse[:DRIVE] for pulse in pulses(shared(), 24)]
    found = calibrate(replace(PAPER_CAVITY, open_loop_s=(200e-6, 300e-6)), some)
    assert "feedback acts" in "".join(found.warnings)


def a_quiet_channel_on_a_coarse_adc_is_not_clipped():
    slow = Cavity(217, 1e4, 1e-6, Timing(0, 500e-6, 1300e-6, 550e-6, 1300e-6))
    bench = Bench(slow, hardware=IMPERFECT, noise=1e-4, samples=1859, repetition_hz=5)
    assert np.isfinite(bench.errors(40)[0]).all()


def good_receivers_leave_little_uncertainty_in_their_imbalance():
    assert build(cavity=cavity(), noise=1e-4, pulses=32).calibration.noise.image_sigma < 0.002


def test_a_beam_whose_phase_jitters_does_not_bias_the_calibration():
    assert score(trial(14, 9, own_phases=True)).verdict == "right"


def test_a_detuning_is_no_distortion_of_a_saturating_amplifier():
    assert score(trial(34, 4711)).verdict == "right"


def the_oscillator_stays_out_of_the_forward_drift_beside_its_cable():
    bench = shared("reference")
    bench.station.inject(oscillator_drift_deg=4, reference_cable_drift_deg=0.2)
    assert abs(bench.next()[0].forward_drift_deg) < 0.5


def an_arc_is_placed_beside_beam():
    bench = shared()
    bench.station.operate(beam_share=1)
    bench.station.arc(-30, 0.4)
    assert bench.next()[0].loss_onset_s == pytest.approx(575e-6, abs=15e-6)


def a_loss_that_takes_ten_microseconds_is_an_arc():
    bench = shared()
    bench.station.quench(-30, 0.4, 10e-6)
    assert bench.next()[0].loss_kind == "arc"


def objections(bench):
    found = checks(bench.cavity, bench.analyzer.calibration)
    return "".join(each.text for each in found if each.disagrees)


def the_sigma_allows_for_cross_talk_without_a_circulator():
    bench = with_flaws(replace(cavity(), circulator=False), source=RfSource(0.3j))
    assert run(bench, 5).inside[0] == 1


def a_source_that_reflects_is_named():
    assert "circulator: false" in objections(with_flaws(cavity(), source=RfSource(0.3j)))


def a_coupling_that_no_cavity_has_is_named():
    assert "gives kappa" in objections(miscalibrated("imperfect", 0.3))


def the_decay_of_a_slow_cavity_tells_a_wrong_scale():
    bench = miscalibrated("superconducting", np.exp(0.08j))
    bench.station.operate(beam_share=1)
    assert decay_check(run(bench, 24).found[-1].decay_jump, bench.calibration).disagrees


def with_beam(**flaws):
    return with_flaws(cavity(), {"beam_share": 1}, **flaws)


def field_emission_does_not_bias_the_calibration():
    assert_right(with_beam(field_emission=FieldEmission(0.03)), 0.01)


def multipacting_is_no_beam():
    assert rms(run(with_beam(multipacting=Multipacting(0.3)), 10).errors)[0] < 250


def a_beam_at_right_angles_is_found_by_its_gate():
    assert_right(with_flaws(cavity(), {"beam_share": 1, "beam_phase_deg": -90}), 0.01)


def lengths_that_take_turns_are_not_examined_for_ever():
    bench = Bench()
    for share in (0.5, 1.0) * 6 + (0.5,):
        bench.station.operate(flattop_share=share)
        found = bench.next()[0]
    assert found.cut is None


# Each number, the value that switches its purpose off, and the behaviour that is then lost.
TABLE = {
    "SIGNIFICANCE": (0.0, noise_is_no_drift_of_a_monitor),
    "COVERAGE": (TINY, an_uncertain_value_is_undecided),
    "MISFIT_SHARE": (TINY, a_misfit_is_no_drift_of_a_monitor),
    "LEAST_NOISE": (0.0, noiseless_pulses_fit),
    "BLOCKS": (20, a_fast_ripple_is_resolved),
    "WEAK_FIELD": (TINY, an_empty_cavity_has_no_trace),
    "RF_ON_SHARE": (0.0, an_early_end_of_rf_is_seen),
    "FREE_DECAY": (TINY, the_noise_after_the_decay_stays_out_of_the_loaded_q),
    "FEWEST_SAMPLES": (0, too_short_a_decay_is_refused),
    "EDGE_SLOPE": (1 / TINY, a_slip_of_the_command_is_no_misfit),
    "EDGE_TIMING": (0.0, rounded_edges_do_not_bias_the_calibration),
    "RECEIVER_FLAW": (TINY, an_offset_is_found),
    "GOOD_RECEIVER_FLAW": (0.0099, good_receivers_leave_little_uncertainty_in_their_imbalance),
    "DIRECTIVITY": (TINY, the_sigma_allows_for_cross_talk_without_a_circulator),
    "MOST_CROSS_TALK": (math.inf, a_source_that_reflects_is_named),
    "KAPPA_RANGE": ((TINY, 1 / TINY), a_coupling_that_no_cavity_has_is_named),
    "FASTEST_MODE_HZ": (1e6, the_decay_of_a_slow_cavity_tells_a_wrong_scale),
    "FIELD_LOSS": (TINY, field_emission_does_not_bias_the_calibration),
    "LONGEST_DELAY": (0, a_cable_delay_is_found),
    "COMPRESSION": (TINY, more_beam_is_no_fault_of_a_saturating_amplifier),
    "COMPRESSION_FALLOFF": (1.0, the_forward_drift_is_known_at_a_higher_drive),
    "POWER_STEP": (0.0, the_curve_is_not_learned_from_what_feedback_answers),
    "EXTRAPOLATION": (1 / TINY, the_amplifiers_curve_does_not_run_wild_at_a_high_drive),
    "UNKNOWN_BEAM_PHASE": (TINY, beam_in_every_pulse_of_the_calibration_is_no_detuning),
    "BEAM_PHASE_WANDER": (0.0, a_phase_that_has_long_stood_still_is_followed_in_a_small_step),
    "BEAM_FIELD": (TINY, multipacting_is_no_beam),
    "STEEP_TAN_PHASE": (1 / TINY, a_beam_at_right_angles_is_found_by_its_gate),
    "SMALLEST_BEAM": (0.0, a_tiny_load_is_no_beam),
    "CHAIN_WANDER": (math.inf, one_monitor_is_likelier_than_another_with_both_chains),
    "MONITOR_WANDER": (math.inf, a_monitors_drift_does_not_leak_into_the_chains),
    "REFERENCE_WANDER": (math.inf, the_oscillator_stays_out_of_the_forward_drift_beside_its_cable),
    "DRIFTED": (math.inf, a_drift_of_the_oscillator_is_named),
    "PENALTY": (0.0, an_arc_is_placed_beside_beam),
    "SUDDEN_S": (TINY, a_loss_that_takes_ten_microseconds_is_an_arc),
    "LENGTH_CYCLE": (0, lengths_that_take_turns_are_not_examined_for_ever),
    "MONITOR_DEAD_ZONE": (0.0, monitors_that_all_but_agree_read_zero),
    "LEAST_SCALE_SIGMA": (0.0, sigmas_cover_the_errors_of_a_format_1_calibration),
    "CORRUPT": (math.inf, a_spike_is_refused),
    "DISTORTED": (math.inf, a_command_of_another_pulse_is_no_distortion),
    "SEVERE_LOSS": (1.0, an_arc_that_corrupts_a_channel_is_not_refused),
    "PERSISTENCE": (10**6, a_misfit_that_persists_is_not_refused),
    "SILENT": (0.0, the_cross_talk_in_an_unplugged_channel_is_no_signal),
    "STEADY_LEVEL": (math.inf, a_steady_field_is_not_rf_off),
    "STEADY_SIGNAL_TO_NOISE": (math.inf, a_steady_field_is_not_rf_off_before_any_calibration),
    "RAIL_SAMPLES": (10**6, clipping_is_named),
    "CLIPPING_CHANCE": (1.0, a_quiet_channel_on_a_coarse_adc_is_not_clipped),
    "SAME_STATE": (math.inf, a_drift_does_not_become_the_zero),
    "SAME_LOSS": (10.0, a_bandwidth_other_than_the_configured_one_is_named),
    "TIMING_SLACK": (0.0, rf_may_end_a_little_early),
    "HOPELESS_RESIDUAL": (math.inf, a_hopeless_calibration_is_refused),
    "POOR_RESIDUAL": (math.inf, a_weak_channel_is_named),
    "POOR_SCALE": (math.inf, an_uncertain_calibration_says_so),
    "BETTER_READING": (0.0, powers_are_named),
    "SETTLED": (-0.01, the_flattop_is_found_before_the_beam_comes),
    "LOOP_GAIN": (math.inf, feedback_in_open_loop_s_is_named),
}


def test_the_table_covers_every_number():
    assert TABLE.keys() == {name for name in vars(tuning) if name.isupper()}


@pytest.mark.parametrize("name", TABLE)
def test_each_number_is_needed(monkeypatch, name):
    off, check = TABLE[name]
    # Compiled stages hold the numbers as they were shipped.
    monkeypatch.setitem(Analyzer.__init__.__kwdefaults__, "compiled", False)
    # This also calibrates any shared station that the check needs, with the numbers as shipped.
    check()
    monkeypatch.setattr(tuning, name, off)
    # A crash would show only that the value is absurd, so it does not count.
    with pytest.raises((AssertionError, CalibrationError)):
        check()
