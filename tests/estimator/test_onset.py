"""When in a pulse a loss began, how it came, and what must never pass for one."""

import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.losses import BEAMS, FLAVOURS, losses, onsets_without_a_loss
from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.model import FORWARD, PICKUP, REFLECTED, Cavity, Timing
from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.supervision.advice import describe
from tests.estimator.support import build, pulses, shared

CAVITIES = {"imperfect": 15, "superconducting": 50}


@pytest.mark.parametrize("kind", ["arc", "quench"])
@pytest.mark.parametrize("name", CAVITIES)
def test_a_loss_is_named_and_placed(name, kind):
    kinds, errors, sigmas = losses(shared(name), kind, 40)
    assert set(kinds) == {kind}
    assert (abs(errors) <= CAVITIES[name]).all() and (abs(errors) <= 3 * sigmas).all()


@pytest.mark.parametrize("kind", ["arc", "quench"])
@pytest.mark.parametrize("beam", ["ramped", "chopped"])
def test_a_changing_beam_may_hide_a_loss_but_does_not_misname_it(beam, kind):
    found = []
    for bench in map(shared, CAVITIES):
        bench.station.operate(beam_share=1, **BEAMS[beam])
        found.append(losses(bench, kind, 20))
    kinds, errors, sigmas = map(np.concatenate, zip(*found, strict=True))
    assert set(kinds) - {""} == {kind}
    # A quench that takes over just where the beam's ramp ends is the same load as one long quench.
    assert (abs(errors) > 3 * sigmas).sum() <= ((beam, kind) == ("ramped", "quench"))


def test_an_arc_as_the_beam_comes_is_told_by_the_beams_phase():
    bench = shared("superconducting")
    bench.station.operate(beam_share=1)
    bench.station.arc(-30, 0.025)
    found, truth = bench.next()
    assert found.loss_onset_s == pytest.approx(truth.loss_onset_s, abs=50e-6)


def test_a_quench_that_starts_slowly_is_within_its_sigma():
    kinds, errors, sigmas = losses(shared(), "quench", 20, power=2)
    assert set(kinds) - {""} == {"quench"} and not (abs(errors) > 3 * sigmas).any()


@pytest.mark.parametrize(
    ("growth_s", "words"),
    [(0, "an arc at 57"), (200e-6, "a quench from 57")],
    ids=["arc", "quench"],
)
def test_the_text_says_when_and_how_and_the_detuning_stays_known(growth_s, words):
    bench = shared()
    bench.station.operate(beam_share=1)
    bench.station.quench(-30, 0.4, growth_s)
    found, truth = bench.next()
    assert bench.faults(found) == ["loaded_q"]
    assert words in describe([Location.LOADED_Q], found, bench.limits)
    assert abs(found.detuning_hz - truth.detuning_hz) < 3 * found.detuning_sigma_hz < 2500


def test_a_loss_in_the_fill_is_placed():
    bench = shared()
    bench.station.arc(-30, -0.2)
    found, _ = bench.next()
    assert found.loss_onset_s == pytest.approx(200e-6, abs=15e-6)


def test_a_loss_between_the_two_paces_is_placed_and_not_named():
    bench = shared()
    bench.station.quench(-30, 0.4, 40e-6)
    found, _ = bench.next()
    assert found.loss_onset_s == pytest.approx(575e-6, abs=5e-6) and not found.loss_kind


def test_samples_too_coarse_for_either_name_give_neither():
    slow = Cavity(16, 3e3, 178.5e-6, Timing(0.5e-3, 15e-3, 43e-3, 16e-3, 43e-3))
    bench = build(cavity=slow, noise=3e-4, samples=400, repetition_hz=5, pulses=16)
    kinds, errors, _ = losses(bench, "arc", 10, percent=-60)
    assert set(kinds) == {""} and (abs(errors) < 2 * 178.5).all()


def test_an_arc_that_empties_the_cavity_is_no_quench_and_has_no_detuning():
    bench, kinds = shared("flawed"), set()
    for share in np.linspace(0.05, 0.85, 12):
        bench.station.arc(-99, share)
        found, _ = bench.next()
        kinds.add(found.loss_kind)
        assert math.isnan(found.detuning_hz)
    assert kinds - {""} == {"arc"}


@pytest.mark.parametrize(("name", "percent"), [("imperfect", -99.2), ("superconducting", -99.9)])
def test_an_arc_that_leaves_no_field_to_measure_is_placed_and_alarms(name, percent):
    bench = shared(name)
    for share in (0.2, 0.5, 0.8):
        bench.station.arc(percent, share)
        found, truth = bench.next()
        assert found.loss_onset_s == pytest.approx(truth.loss_onset_s, abs=15e-6)
        assert abs(found.loss_onset_s - truth.loss_onset_s) < 3 * found.loss_onset_sigma_s
        assert "loaded_q" in bench.faults(found) and found.loss_kind != "quench"


# The loss that follows a step of 1, by the microseconds since.
UNSTEADY = {
    "fades": lambda t: 1 + np.exp(-t / 50),
    "grows": lambda t: 1 + t / 300,
    "flickers": lambda t: 1 + 0.2 * np.sin(t / 9) * np.cos(t / 23),
}


@pytest.mark.parametrize("course", UNSTEADY)
def test_an_unsteady_arc_is_no_quench_and_is_not_placed_late(course):
    bench, placed = shared(), 0
    for onset in range(400, 800, 50):
        since = np.maximum(0, np.arange(1000) - onset)
        widths = 1 + 0.43 * (since > 0) * UNSTEADY[course](since)
        bench.station._losses = lambda *_, given=(widths, onset * 1e-6): given
        found, truth = bench.next()
        assert found.loss_kind != "quench" and "loaded_q" in bench.faults(found)
        assert not abs(found.loss_onset_s - truth.loss_onset_s) > 3 * found.loss_onset_sigma_s
        placed += not math.isnan(found.loss_onset_s)
    assert placed or course == "flickers"


def expect_the_beam_turned(bench, deg):
    known = bench.analyzer.tracked
    turned = replace(known, phase=known.phase - math.radians(deg))
    bench.analyzer = Analyzer(bench.cavity, replace(bench.calibration, tracked=turned))


def test_a_loss_is_named_though_the_field_has_turned_at_right_angles_to_the_beam():
    bench = shared()
    bench.station.operate(beam_share=0)
    expect_the_beam_turned(bench, 58)
    for kind in ("arc", "quench"):
        assert set(losses(bench, kind, 4).kinds) == {kind}


@pytest.mark.parametrize(("name", "turn_deg"), [("imperfect", 59), ("superconducting", 60)])
def test_an_observer_that_runs_away_gives_no_detuning(name, turn_deg):
    bench = shared(name)
    bench.station.operate(beam_share=0)
    expect_the_beam_turned(bench, turn_deg)
    onset = bench.cavity.windows.flattop + 50
    since = np.maximum(0, np.arange(bench.station.samples) - onset)
    widths = 1 + 0.43 * (since > 0) * UNSTEADY["flickers"](since)
    bench.station._losses = lambda *_: (widths, onset * 1e-6)
    found, _ = bench.next()
    assert "at right angles" in found.why_unknown("detuning_hz")
    assert bench.faults(found) == ["loaded_q"]


@pytest.mark.parametrize("name", CAVITIES)
def test_a_large_detuning_beside_beam_and_an_arc_is_no_runaway(name):
    bench = shared(name)
    bench.station.operate(beam_share=1)
    bench.station.inject(detuning_hz=1.5 * bench.cavity.half_bandwidth_hz)
    bench.station.arc(-30, 0.4)
    found, truth = bench.next()
    assert found.detuning_hz == pytest.approx(truth.detuning_hz, rel=0.05)


def test_an_arc_whose_rise_fast_samples_resolve_is_within_its_sigma():
    gun = Cavity(350e3, 2, 10e-9, Timing(0.1e-6, 1.5e-6, 4e-6))
    bench = build(cavity=gun, samples=600, operation={"beam_share": 0}, pulses=16)
    for share in (0.1, 0.3, 0.5):
        bench.station.quench(-30, share, 1e-6)
        found, truth = bench.next()
        assert abs(found.loss_onset_s - truth.loss_onset_s) < 3 * found.loss_onset_sigma_s < 3e-7
        assert found.loss_kind == "arc"


@pytest.mark.parametrize("samples", [1, 2, 3])
def test_a_forward_wave_that_ends_as_it_begins_is_no_collapse(samples):
    bench = shared("superconducting")
    (healthy,), on = pulses(bench, 1), bench.cavity.windows.on
    pulse = np.random.default_rng(samples).normal(0, 1e-3, (4, 4000)).view(complex)
    pulse[FORWARD:, on : on + samples] += healthy[FORWARD:, 100 : 100 + samples]
    pulse[PICKUP] += healthy[PICKUP]
    pulse[REFLECTED] += pulse[PICKUP] * healthy[REFLECTED, 1400] / healthy[PICKUP, 1400]
    assert math.isnan(bench.analyzer.analyze(pulse).loaded_q_change_percent)


def test_an_arc_that_trips_the_rf_is_placed():
    bench = shared()
    bench.station.operate(flattop_share=0.5)
    bench.station.arc(-60, 0.9)
    found, truth = bench.next()
    assert found.loss_onset_s == pytest.approx(truth.loss_onset_s, abs=5e-6)
    assert found.loss_kind == "arc" and "ended early" in found.remark


def test_a_loss_after_rf_off_is_not_pinned_to_rf_off():
    bench = shared("superconducting")
    bench.station.arc(-30, 1.04)
    found, _ = bench.next()
    assert "only in the decay" in found.why_unknown("loss_onset_s")
    assert bench.faults(found) == ["loaded_q"]


def test_a_loss_is_not_pinned_to_an_rf_off_that_filters_blur_over_several_blocks():
    coarse = Cavity(25e3, 2, 4e-6, Timing(0, 324e-6, 948e-6))
    bench = build(cavity=coarse, samples=260, pulses=16)
    windows = coarse.windows
    for percent in (-15, -30, -60):
        for late in (0, 1):
            bench.station.arc(percent, 1 + late / (windows.off - windows.flattop))
            assert math.isnan(bench.next()[0].loss_onset_s)


@pytest.mark.parametrize("name", CAVITIES)
def test_an_arc_is_placed_beside_a_changed_coupler(name):
    bench = shared(name)
    bench.station.inject(coupler_q_change_percent=-10)
    bench.station.arc(-30, 0.4)
    found, truth = bench.next()
    assert found.loss_onset_s == pytest.approx(truth.loss_onset_s, abs=15e-6)
    assert abs(found.detuning_hz - truth.detuning_hz) < 3 * found.detuning_sigma_hz


@pytest.mark.parametrize("name", CAVITIES)
def test_beams_that_come_go_and_change_are_no_loss(name):
    bench = shared(name)
    bench.station.operate(flavours=FLAVOURS, flavours_at_random=True, beam_share=0.9)
    assert onsets_without_a_loss(bench, 150) == 0


@pytest.mark.parametrize(("walls", "coupler"), [(-30, 0), (0, -30), (-15, -15)])
@pytest.mark.parametrize("name", CAVITIES)
def test_a_loss_that_was_there_all_along_has_no_onset_whatever_the_beam(name, walls, coupler):
    bench = shared(name)
    bench.station.operate(flavours=FLAVOURS, beam_share=1)
    bench.station.inject(loaded_q_change_percent=walls, coupler_q_change_percent=coupler)
    for _ in FLAVOURS:
        found, _ = bench.next()
        assert found.loaded_q_change_percent < -10
        assert math.isnan(found.loss_onset_s) and not found.loss_kind


GLITCHES = {
    "a spike": lambda t: 1 + 0.5 * (t == 600),
    "a dip": lambda t: 1 - 0.05 * (abs(t - 600) < 20),
    "a step": lambda t: 1 - 0.05 * (t > 600),
    "a fade": lambda t: np.exp(-0.03 * np.maximum(0, t - 945)),
}


@pytest.mark.parametrize("glitch", GLITCHES)
@pytest.mark.parametrize("channel", [PICKUP, FORWARD, REFLECTED])
def test_a_glitch_on_one_channel_is_no_loss(channel, glitch):
    bench = shared()
    # Long enough for a misfit to count as lasting, so that the pulses are no longer refused.
    for pulse in pulses(bench, 16):
        pulse[channel] *= GLITCHES[glitch](np.arange(1000))
        found = bench.analyzer.analyze(pulse)
        assert math.isnan(found.loss_onset_s) and not found.loss_kind


@pytest.mark.parametrize(
    ("name", "channel", "glitch"),
    [
        ("superconducting", PICKUP, lambda t: np.exp(-6e-4 * np.maximum(0, t - 1290))),
        ("imperfect", PICKUP, lambda t: np.exp(-0.07 * np.maximum(0, t - 600))),
        ("imperfect", FORWARD, lambda t: np.exp(-0.07 * np.maximum(0, t - 600))),
    ],
)
def test_a_channel_that_fades_raises_no_alarm_of_the_loaded_q(name, channel, glitch):
    bench = shared(name)
    for pulse in pulses(bench, 16):
        pulse[channel] *= glitch(np.arange(pulse.shape[1]))
        assert "loaded_q" not in bench.faults(bench.analyzer.analyze(pulse))


def test_the_detuning_stays_true_through_the_decay_after_a_quench():
    bench = shared()
    bench.station.operate(beam_share=1)
    bench.station.quench()
    pulse, truth = bench.station.next_pulse()
    trace = bench.analyzer.analyze(pulse, traces=True).traces.detuning_hz
    assert np.nanmax(abs(trace - truth.traces.detuning_hz)) < 0.04 * 25e3


def test_without_a_decay_no_onset_is_claimed():
    bench = shared()
    bench.station.arc(-30, 0.4)
    found = bench.analyzer.analyze(pulses(bench, 1)[0][:, :945])
    assert "without a decay" in found.why_unknown("loss_onset_s")


@pytest.mark.parametrize("growth_s", [None, 0, 200e-6], ids=["healthy", "arc", "quench"])
@pytest.mark.parametrize("name", CAVITIES)
def test_the_trace_follows_the_half_bandwidth_and_not_the_beam(name, growth_s):
    bench = shared(name)
    bench.station.operate(beam_share=1)
    if growth_s is not None:
        bench.station.quench(-30, 0.4, growth_s)
    pulse, truth = bench.station.next_pulse()
    trace = bench.analyzer.analyze(pulse, traces=True).traces.half_bandwidth_hz
    flattop = slice(bench.cavity.windows.flattop, bench.cavity.windows.off)
    errors = (trace / truth.traces.half_bandwidth_hz - 1)[flattop]
    # The beam alone would add 22 %.
    assert np.percentile(abs(errors), 95) < 0.03
