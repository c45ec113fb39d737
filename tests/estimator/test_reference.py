"""The reference channel: what it tells apart, what it takes out, and what if it fails."""

import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.bench import rms
from benchmarks.campaign import REFERENCED, placed_with_reference
from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.calibration.procedure import calibrate
from llrfdiag.estimator.calibration.reference import with_reference
from llrfdiag.estimator.channels import MEASURED
from llrfdiag.estimator.model import DRIVE, FORWARD
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.estimator.supervision.advice import describe
from llrfdiag.estimator.supervision.limits import judge
from llrfdiag.hwsim.settings import IMPERFECT
from llrfdiag.hwsim.station import REFERENCE
from tests.estimator.support import build, pulses, run, shared

DRIFT = "reference_drift_deg"


def verdict(bench, diagnosis):
    blamed = bench.faults(diagnosis)
    return blamed, describe(blamed, diagnosis, bench.limits)


def with_faults(**injected):
    bench = shared("reference")
    bench.station.inject(**injected)
    diagnosis, _ = bench.next()
    return diagnosis, *verdict(bench, diagnosis)


@pytest.mark.parametrize("name", REFERENCED)
def test_each_part_is_placed_with_its_cause(name):
    assert placed_with_reference(shared("reference"), name, 200) == 200


@pytest.mark.parametrize("deg", [-170, -4, 4, 100])
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("oscillator_drift_deg", "it is the local oscillator"),
        ("reference_cable_drift_deg", "alone"),
    ],
)
def test_a_drift_of_the_reference_is_measured_and_stays_out_of_the_chains(name, words, deg):
    found, blamed, text = with_faults(**{name: deg})
    assert blamed == ["reference"] and words in text
    assert found.reference_cause in name and f"({found.reference_cause})" in text.split(". ")[0]
    assert found.reference_drift_deg == pytest.approx(deg, abs=0.02)
    assert abs(found.receiver_drift_deg) < 0.3
    # Feedback undoes a large turn with far more drive than the calibration saw.
    unseen = "drive level" in found.why_unknown("forward_drift_deg")
    assert abs(found.forward_drift_deg) < 0.3 or (unseen and abs(deg) > 90)


def test_the_sigma_covers_the_error():
    ran = run(shared("reference"), 100)
    ratio = rms(ran.column(DRIFT) / ran.column("reference_drift_sigma_deg"))
    assert ran.blamed == {()} and 0.6 < ratio < 1.4


@pytest.mark.parametrize("deg", [5, -30, 120])
def test_the_sigma_covers_a_receiver_as_flawed_as_the_others(deg):
    bench = shared("reference")
    like = replace(bench.calibration.receivers[FORWARD], image=0.005)
    known = replace(bench.calibration.noise, image_sigma=0.0)
    calibration = replace(bench.calibration, receivers=(like,) * 3, noise=known)

    healthy = np.array(pulses(bench))
    bench.station.inject(reference_cable_drift_deg=deg)
    taken, ratios = np.concatenate([healthy, pulses(bench, 1)]), []
    for image in (0.005, 0.005j):
        *first, pulse = some = taken.copy()
        some[:, REFERENCE] += image * some[:, REFERENCE].conj()
        added = with_reference(bench.cavity, calibration, first)
        found = Analyzer(bench.cavity, added).analyze(pulse)
        ratios.append((found.reference_drift_deg - deg) / found.reference_drift_sigma_deg)
    assert 0.6 < rms(ratios) < 1.4


@pytest.mark.parametrize(
    ("name", "forward"), [("oscillator_drift_deg", -0.9), ("reference_cable_drift_deg", 0.9)]
)
def test_a_forward_drift_within_its_limits_gets_no_wrong_cause_named(name, forward):
    found, blamed, text = with_faults(**{name: 1.1}, forward_drift_deg=forward)
    assert blamed == ["reference"] and not found.reference_cause
    assert "local oscillator or the reference's cable" in text


def test_only_a_station_without_a_reference_is_told_to_suspect_the_oscillator():
    _, blamed, text = with_faults(forward_drift_deg=4)
    assert blamed == ["forward_chain"] and "oscillator" not in text
    bench = shared()
    bench.station.inject(oscillator_drift_deg=4)
    blamed, text = verdict(bench, bench.next()[0])
    assert blamed == ["forward_chain"] and "oscillator" in text


def test_two_faults_that_look_alike_are_both_named():
    found, blamed, text = with_faults(oscillator_drift_deg=4, forward_drift_deg=3)
    assert blamed == ["forward_chain", "reference"] and not found.reference_cause
    assert "local oscillator or the reference's cable" in text
    assert "The same data would come from" in text


def test_a_forward_fault_that_the_reference_could_hide_is_undecided_and_not_healthy():
    found, blamed, _ = with_faults(forward_drift_deg=1.6, reference_cable_drift_deg=0.9)
    assert blamed == [] and "oscillator or its cable" in found.why_unknown("forward_drift_deg")
    readings = found.undecided["forward_drift_deg"], found.other_forward_drift_deg
    assert readings == pytest.approx((0.7, 1.6), abs=0.1)


@pytest.mark.parametrize(
    ("name", "deg"), [("oscillator_drift_deg", 5), ("reference_cable_drift_deg", 0.5)]
)
def test_a_reference_that_scattered_in_the_calibration_hides_no_forward_fault(name, deg):
    bench, rng = shared("reference"), np.random.default_rng(0)

    def scattered(**injected):
        bench.station.inject(**{name: rng.normal(0, deg)}, **injected)
        return pulses(bench, 1)[0]

    analyzer = Analyzer(bench.cavity, calibrate(bench.cavity, [scattered() for _ in range(16)]))
    for forward in (0, 3):
        some = (scattered(forward_drift_deg=forward) for _ in range(30))
        found = [judge(analyzer.analyze(pulse), bench.limits) for pulse in some]
        assert [each.forward_drift_deg for each in found] == pytest.approx([forward] * 30, abs=0.3)


def test_a_receivers_drift_beside_the_oscillators_is_placed():
    found, blamed, _ = with_faults(oscillator_drift_deg=-5, receiver_drift_deg=2)
    assert blamed == ["receiver_chain", "reference"] and found.reference_cause == "oscillator"
    assert found.receiver_drift_deg == pytest.approx(2, abs=0.3)


def test_common_phase_noise_is_taken_out():
    noisy = replace(IMPERFECT, phase_noise_deg=1)
    without, referred = (
        run(build(hardware=noisy, channels=channels, pulses=24), 40) for channels in (4, 5)
    )
    assert referred.blamed == {()} and not referred.refusals
    # The scatter of the detuning, and of the forward drift.
    assert (referred.errors[:, :2].std(axis=0) * (3, 10) < without.errors[:, :2].std(axis=0)).all()


@pytest.mark.parametrize(("rows", "shared_too"), [([0, 1, 2, 4], True), ([4], False)])
def test_fast_phase_noise_is_known_for_the_oscillators_or_the_references_own(rows, shared_too):
    bench, rng = shared("reference"), np.random.default_rng(0)
    some = np.array(pulses(bench, 16))
    some[:, rows] *= np.exp(1j * rng.normal(0, 0.01, (16, 1, 4)).repeat(250, axis=2))
    zero = with_reference(bench.cavity, bench.calibration, list(some)).reference
    assert zero.shared is shared_too


def test_a_quiet_oscillator_adds_no_noise():
    without, referred = (
        run(shared(name), 60).errors.std(axis=0) for name in ("imperfect", "reference")
    )
    assert (referred[[0, 2]] < 1.3 * without[[0, 2]]).all()


def test_an_oscillator_that_runs_off_within_the_pulse_is_no_detuning():
    bench = shared("reference")
    pulse, truth = bench.station.next_pulse()
    # 2 kHz, about the flattop's middle.
    pulse[[*range(DRIVE), REFERENCE]] *= np.exp(2j * np.pi * 2e-3 * (np.arange(1000) - 637))
    assert bench.analyzer.analyze(pulse).detuning_hz == pytest.approx(truth.detuning_hz, abs=50)


def test_a_slow_course_that_feedback_hides_from_the_pickup_is_taken_out():
    bench = shared("reference")
    (pulse,) = pulses(bench, 1)
    course = np.exp(1j * np.radians(10e-3) * (np.arange(1000) - 637))
    pulse[REFERENCE] *= course
    pulse[DRIVE] /= course
    assert bench.analyzer.analyze(pulse).forward_distortion_percent < 0.2


def test_a_tone_in_only_a_part_of_the_record_will_do():
    bench = shared("reference")
    bench.station.inject(oscillator_drift_deg=4)
    (pulse,) = pulses(bench, 1)
    pulse[REFERENCE, 200:] *= 1e-3
    found = bench.analyzer.analyze(pulse)
    assert found.reference_cause == "oscillator"
    assert found.reference_drift_deg == pytest.approx(4, abs=0.03)


def noise(wave, _):
    return np.random.default_rng(0).normal(0, 1e-3, 2 * wave.size).view(complex)


CORRUPT = {
    "zeros": (lambda wave, _: 0 * wave, "dead"),
    "noise": (noise, "dead"),
    "cross-talk": (lambda wave, _: 1e-3 * wave, "dead"),
    "NaN": (lambda wave, _: math.nan * wave, "NaN"),
    "repeated": (lambda _, before: before, "frozen"),
    "one value": (lambda wave, _: wave[0] + 0 * wave, "frozen"),
}


@pytest.mark.parametrize("how", CORRUPT)
def test_a_corrupt_reference_costs_its_own_value_alone_and_makes_no_new_fault(how):
    bench, (flaw, word) = shared("reference"), CORRUPT[how]
    bench.station.inject(oscillator_drift_deg=4, receiver_drift_deg=2)
    before, pulse = pulses(bench, 2)
    bench.analyzer.analyze(before)
    pulse[REFERENCE] = flaw(pulse[REFERENCE], before[REFERENCE])
    found = bench.analyzer.analyze(pulse)
    assert word in found.why_unknown(DRIFT) and math.isnan(found.reference_drift_deg)
    assert bench.faults(found) == ["receiver_chain"]


def test_a_dead_reference_hides_no_forward_fault_that_undoes_the_oscillator():
    bench = shared("reference")
    bench.station.inject(oscillator_drift_deg=4)
    bench.next()
    bench.station.inject(oscillator_drift_deg=4, forward_drift_deg=-4)
    (pulse,) = pulses(bench, 1)
    pulse[REFERENCE] = 0
    assert bench.analyzer.analyze(pulse).forward_drift_deg == pytest.approx(-4, abs=0.1)


OWN = {
    "a spike": lambda t: 1 + 50j * (t == 600),
    "flipped samples": lambda t: 1 - 2 * (abs(t - 600) < 3),
    "a step": lambda t: np.exp(0.1j * (t > 900)),
    "a tilt": lambda t: np.exp(2e-4j * (t - 637)),
    "a spur": lambda t: 1 + 0.02 * np.exp(0.23j * t),
}


def without_drive(pulse):
    return Pulse(np.delete(pulse, DRIVE, axis=0), (*MEASURED, "reference"))


@pytest.mark.parametrize("commanded", [True, False])
@pytest.mark.parametrize("how", OWN)
def test_what_the_reference_alone_does_in_a_pulse_reaches_no_other_channel(how, commanded):
    bench = shared("reference")
    (pulse,) = pulses(bench, 1)
    pulse = Pulse.of(pulse) if commanded else without_drive(pulse)
    clean = Analyzer(bench.cavity, bench.calibration).analyze(pulse)
    pulse["reference"][:] *= OWN[how](np.arange(1000))
    found = bench.analyzer.analyze(pulse)
    assert bench.faults(found) == [] and found.misfit < 1.1 * clean.misfit
    assert found.detuning_hz == pytest.approx(clean.detuning_hz, abs=3)


@pytest.mark.parametrize("gated", [False, True])
def test_adding_a_reference_keeps_every_drift(gated):
    bench = shared("reference")
    old = replace(bench.calibration, reference=None)
    bench.station.inject(forward_drift_deg=-4, receiver_drift_deg=2)
    pulse, *first = some = np.array(pulses(bench, 9))
    # The tone ends through a filter, which turns it as it fades.
    some[:, REFERENCE, 200:] *= np.exp(gated * (0.02j - 0.05) * np.arange(800))
    before = Analyzer(bench.cavity, old).analyze(pulse)
    after = Analyzer(bench.cavity, with_reference(bench.cavity, old, first)).analyze(pulse)
    assert "no zero" in before.why_unknown(DRIFT) and abs(after.reference_drift_deg) < 0.02
    assert before.forward_drift_deg == pytest.approx(-4, abs=0.3)
    assert "oscillator from before the reference was added" in verdict(bench, after)[1]
    for name in ("forward_drift_deg", "receiver_drift_deg"):
        assert getattr(after, name) == pytest.approx(getattr(before, name), abs=0.02)


def test_an_oscillator_that_is_mended_after_the_reference_was_added_is_still_named():
    bench = shared("reference")
    bench.station.inject(oscillator_drift_deg=4)
    added = with_reference(bench.cavity, bench.calibration, pulses(bench))
    bench.station.inject(oscillator_drift_deg=0)
    blamed, text = verdict(bench, Analyzer(bench.cavity, added).analyze(*pulses(bench, 1)))
    assert blamed == ["reference"] and "the end of an oscillator's drift" in text


@pytest.mark.parametrize("name", ["oscillator_drift_deg", "reference_cable_drift_deg"])
def test_the_cause_is_named_without_the_command(name):
    bench = shared("reference")

    def commandless(count):
        return list(map(without_drive, pulses(bench, count)))

    analyzer = Analyzer(bench.cavity, calibrate(bench.cavity, commandless(12)))
    bench.station.inject(**{name: 4})
    found = analyzer.analyze(*commandless(1))
    assert bench.faults(found) == ["reference"] and found.reference_cause in name
    assert found.reference_cause and found.open_loop
