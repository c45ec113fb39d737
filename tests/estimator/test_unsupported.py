"""Continuous RF and raw IF samples give no number, and the pulses most like them lose none."""

import dataclasses
import functools

import numpy as np
import pytest

import llrfdiag
from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.calibration.procedure import calibrate
from llrfdiag.estimator.calibration.selection import CalibrationError
from llrfdiag.estimator.calibration.setup import inspect_pulse
from llrfdiag.estimator.model import FORWARD, PICKUP, Timing
from llrfdiag.estimator.result import VALUES
from llrfdiag.estimator.stages.screening.pulse import screen
from llrfdiag.estimator.stages.screening.raw_if import raw_if, raw_if_in
from llrfdiag.estimator.supervision.limits import faults, judge, symmetric_limits
from llrfdiag.hwsim.settings import PAPER_CAVITY
from tests.estimator.records import EVENTS, at_if, continuous, hiss, named, pulsed, settings
from tests.estimator.support import pulses, shared

LOOPS = ("feedback", "self-excited", "open")


@functools.cache
def stored():
    return llrfdiag.calibrate(settings(), named(np.array([pulsed(seed) for seed in range(8)])))


def assert_refused(waves, **timing):
    with pytest.raises(llrfdiag.UserError, match="continuous"):
        llrfdiag.calibrate(settings(**timing), named(waves))
    (result,) = llrfdiag.analyze(settings(**timing, calibration="identity"), named(waves))
    assert not result.valid and "continuous" in result.reason


@pytest.mark.parametrize("loop", LOOPS)
@pytest.mark.parametrize("event", EVENTS)
def test_a_continuous_record_is_refused_by_that_name(event, loop):
    waves = continuous(event, loop, beam=1.0)
    assert_refused(waves)
    assert_refused(waves * np.c_[[1, 1j, 0.5]], flattop=0, rf_off=2000)


@pytest.mark.parametrize("loop", LOOPS)
@pytest.mark.parametrize("event", EVENTS)
def test_ideal_signals_that_are_configured_as_all_flattop_give_no_wrong_detuning(event, loop):
    config = settings(flattop=0, rf_off=2000, calibration="identity")
    plain, loaded = (
        next(llrfdiag.analyze(config, named(continuous(event, loop, beam=beam)))) for beam in (0, 1)
    )
    if event not in ("none", "beam trip"):
        assert "continuous" in plain.reason and "continuous" in loaded.reason
    elif loaded.detuning_hz is not None:
        assert abs(loaded.detuning_hz - plain.detuning_hz) < 3 * loaded.detuning_sigma_hz


def _clip(waves, row):
    size = np.abs(waves[row])
    waves[row] *= np.minimum(1, np.median(size) / size)


def _shake_monitors(waves):
    waves[1:] *= 1 + hiss(np.random.default_rng(0), waves[1:].shape, 0.1)


FLAWS = {
    "noisy monitors": _shake_monitors,
    "clipped pickup": lambda waves: _clip(waves, PICKUP),
    "clipped forward": lambda waves: _clip(waves, FORWARD),
    "leading zeros": lambda waves: waves[:, :4].fill(0),
    "glitch": lambda waves: waves[:, :1].fill(0.01),
    "NaN": lambda waves: waves[PICKUP, 700:710].fill(np.nan),
}


@pytest.mark.parametrize("event", ["none", "trip"])
@pytest.mark.parametrize("flaw", FLAWS)
def test_a_flaw_does_not_hide_that_it_is_continuous(flaw, event):
    waves = continuous(event)
    FLAWS[flaw](waves)
    assert_refused(waves)


@pytest.mark.parametrize("loop", LOOPS)
@pytest.mark.parametrize("event", EVENTS)
def test_a_calibration_from_pulses_gives_a_quench_and_nothing_else(event, loop):
    waves = named(continuous(event, loop, beam=1.0))
    (result,) = llrfdiag.analyze(settings(), waves, calibration=stored())
    assert result.detuning_hz is None and result.beam_loading is None
    if event == "quench":
        assert list(result.faults) == ["loaded_q"]
        assert result.half_bandwidth_hz == pytest.approx(21 * 30, rel=0.15)
    else:
        assert not result.valid and "continuous" in result.reason


def late(bench, share):
    """The cavity as a record sees it that starts this far into the fill, and how to cut a pulse."""
    windows, period_s = bench.cavity.windows, bench.cavity.sample_period_s
    cut = round(windows.on + share * (windows.flattop - windows.on))
    _, *times = dataclasses.astuple(bench.cavity.timing_s)
    timing = Timing(0, *(None if at is None else at - cut * period_s for at in times))
    return dataclasses.replace(bench.cavity, timing_s=timing), lambda pulse: pulse[:, cut:].copy()


@pytest.mark.parametrize(
    ("name", "share"), [("imperfect", 0.3), ("imperfect", 0.7), ("superconducting", 0.9)]
)
def test_a_record_that_starts_late_in_the_fill_is_a_pulse_and_keeps_its_arcs(name, share):
    bench = shared(name)
    cavity, cut = late(bench, share)
    calibration = calibrate(cavity, list(map(cut, pulses(bench, 10))))
    pulse, truth = bench.station.next_pulse()
    found = Analyzer(cavity, calibration).analyze(cut(pulse))
    assert abs(found.detuning_hz - truth.detuning_hz) < 0.02 * cavity.half_bandwidth_hz
    for arc in [(-60, 0.5), (-99, 0.5), (-30, 0.02), (-99, -0.15)]:
        bench.station.arc(*arc)
        found = Analyzer(cavity, calibration).analyze(cut(bench.station.next_pulse()[0]))
        assert "loaded_q" in bench.faults(found), arc
        for value in VALUES:
            assert np.isfinite(getattr(found, value)) != bool(found.why_unknown(value)), value


def test_a_loss_without_a_fill_raises_no_fault_that_its_sigma_leaves_open(bench):
    pulse = pulses(bench, 1)[0].copy()
    pulse[:, :400] = pulse[:, 400:800]
    pulse[:3, 950:] *= np.exp(-np.arange(50) / 40)
    found = bench.analyzer.analyze(pulse)
    name = "loaded_q_change_percent"
    loss, sigma = -getattr(found, name), found.sigma(name)
    assert "continuous" in found.remark and 0 < 3 * sigma < loss
    clear = symmetric_limits(1, loaded_q_percent=(loss - 4 * sigma, 99))
    assert faults(judge(found, clear), clear) == ["loaded_q"]
    # Past this limit by one sigma, of a band that is only two sigmas wide.
    close = dict(bench.limits)
    close[name] = close[name]._replace(low=sigma - loss, high=3 * sigma - loss)
    judged = judge(found, close)
    assert faults(judged, close) == [] and name in judged.undecided


def test_rf_that_outlasts_the_record_is_not_continuous(bench):
    pulse = pulses(bench, 1)[0][:, :900].copy()
    assert np.isfinite(bench.analyzer.analyze(pulse).detuning_hz)
    with pytest.raises(CalibrationError, match="Lengthen it"):
        calibrate(PAPER_CAVITY, [pulse])


def test_the_offset_of_a_dead_pickup_is_not_continuous(one_pulse):
    pulse = one_pulse.copy()
    pulse[PICKUP] = 0.01 + hiss(np.random.default_rng(0), (1000,), 1e-3)
    assert screen(PAPER_CAVITY, pulse).reason == "pickup is dead: no signal"


@pytest.mark.parametrize("samples_a_cycle", [3, 4, 33 / 7, 6, 16])
def test_raw_if_samples_are_named(one_pulse, samples_a_cycle):
    raw = at_if(one_pulse[:3], samples_a_cycle)
    interleaved = {"inputs": {name: {"interleaved": name} for name in named(raw)}}
    for keys, arrays in (({}, raw), ({}, raw + 0j), (interleaved, raw + 32768)):
        with pytest.raises(llrfdiag.UserError, match="pickup looks like raw IF samples"):
            llrfdiag.calibrate(settings(325, 950, **keys), named(arrays))
    # As `check` and the IOC get them from a PV that is named as interleaved.
    pulse = at_if(np.repeat(one_pulse[:3], 2, axis=1), samples_a_cycle)
    (finding,) = inspect_pulse(PAPER_CAVITY, pulse.astype(float).view(complex))
    assert "raw IF samples" in finding


@pytest.mark.parametrize("cycles", [0, 0.01, 0.2])
def test_interleaved_i_and_q_are_not_raw_if_however_their_phase_runs(one_pulse, cycles):
    for wave in one_pulse * np.exp(2j * np.pi * cycles * np.arange(1000)):
        assert raw_if("it", wave.view(float)) == ""


def test_the_coarse_test_for_raw_if_hides_no_carrier():
    rng, named_ones = np.random.default_rng(0), 0
    for _ in range(500):
        tones = np.cos(np.outer(np.arange(400), rng.uniform(0, np.pi, 2))) @ rng.normal(size=2)
        offsets = np.tile(rng.normal(0, 0.2, 2), 200)
        parts = tones + offsets + rng.normal(0, rng.uniform(0, 0.5), 400)
        why = raw_if("pickup", parts)
        assert raw_if_in(np.array([parts.view(complex)] * 3)) == why
        named_ones += bool(why)
    assert 50 < named_ones < 450
