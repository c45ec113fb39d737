"""Each fault is blamed on its own part, and nothing else is blamed on any."""

import dataclasses
import math

import numpy as np
import pytest

from benchmarks.bench import HEADLINES, Bench, rms
from benchmarks.campaign import PART_OF, SINGLES, draw
from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.model import Timing
from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.result import VALUES, Diagnosis, Status
from llrfdiag.estimator.supervision.advice import describe
from llrfdiag.estimator.supervision.limits import LOCATION_OF
from llrfdiag.hwsim.settings import IMPERFECT, PAPER_CAVITY, Operation


def blamed(bench, pulses=20):
    """The different lists of faults that these pulses give. Each unknown must have its reason."""
    lists = set()
    for _ in range(pulses):
        diagnosis, _ = bench.next()
        for name in VALUES:
            assert math.isnan(getattr(diagnosis, name)) == bool(diagnosis.why_unknown(name)), name
        assert diagnosis.status is not Status.BAD_INPUT, diagnosis.reason
        lists.add(tuple(bench.faults(diagnosis)))
    return lists


@pytest.mark.parametrize("names", [*SINGLES, HEADLINES], ids=" ".join)
def test_placed_exactly(bench, names):
    rng = np.random.default_rng(0)
    for _ in range(20):
        bench.station.inject(**{name: draw(bench, name, rng) for name in names})
        assert blamed(bench, 3) == {tuple(PART_OF[name] for name in names)}


@pytest.mark.parametrize("name", ["forward_monitor_drift_deg", "reflected_monitor_drift_deg"])
@pytest.mark.parametrize("size_deg", [2, -170])
def test_a_monitor_does_not_leak(bench, name, size_deg):
    bench.station.inject(**{name: size_deg}, forward_drift_deg=0.3, receiver_drift_deg=-0.3)
    results = [bench.next() for _ in range(30)]
    for key, zero, tolerance in zip(HEADLINES, bench.zero, (40, 0.1, 0.1), strict=True):
        errors = [getattr(found, key) - getattr(truth, key) + zero for found, truth in results]
        assert rms(errors) < tolerance, key
    assert getattr(results[0][0], name) == pytest.approx(size_deg, abs=0.2)


def test_a_loss_that_leaves_a_very_short_decay_is_placed():
    bench = Bench(hardware=IMPERFECT, noise=1e-3, seed=9)
    bench.station.inject(loaded_q_change_percent=-68)
    assert blamed(bench, 300) == {(Location.LOADED_Q,)}


@pytest.mark.parametrize("percent", [-25, 40])
def test_a_coupler_fault_is_not_blamed_on_the_receiver(bench, percent):
    bench.station.inject(coupler_q_change_percent=percent, detuning_hz=1500)
    assert blamed(bench) == {(Location.LOADED_Q,)}
    diagnosis, truth = bench.next()
    assert "coupler" in diagnosis.why_unknown("receiver_gain_db")
    assert diagnosis.detuning_hz == pytest.approx(truth.detuning_hz, abs=100)


@pytest.mark.parametrize("arc", [(-60, 0.5), (-90, 0.5), (-97, 0.2), (-40, 0.95)])
def test_an_arc_in_one_pulse(bench, arc):
    bench.station.arc(*arc)
    assert blamed(bench, 1) == {(Location.LOADED_Q,)}
    assert blamed(bench, 1) == {()}


OPERATIONS = [
    {"setpoint_amplitude": 0.5},
    {"setpoint_amplitude": 1.2},
    {"setpoint_phase_deg": 170},
    {"setpoint_phase_deg": -4},
    {"flattop_share": 0.5},
    {"flattop_share": 0},
    {"rf_enabled": False},
    {"beam_gate_share": 0.4, "beam_phase_deg": -60},
    {"beam_phase_deg": -85},
    {"beam_loading": 0.8},
]


@pytest.mark.parametrize("channels", [4, 3], ids=["drive", "open loop"])
def test_operations_are_not_blamed(channels):
    bench = Bench(channels=channels, hardware=IMPERFECT, noise=1e-3, operation={"beam_share": 0})
    for operation in OPERATIONS:
        bench.station.operate(**dataclasses.asdict(Operation()) | operation)
        assert blamed(bench) == {()}, operation


def test_beam_outside_its_gate_is_not_detuning(bench):
    bench.station.operate(beam_share=1, beam_gate_share=0.4, beam_phase_deg=-60)
    diagnosis, truth = bench.next()
    assert diagnosis.detuning_hz == pytest.approx(truth.detuning_hz, abs=100)
    assert diagnosis.beam_loading == pytest.approx(0.25, abs=0.02)


@pytest.mark.parametrize("gate_us", [(350, 954), (350, 960), (0, 950), (30, 950)])
def test_beam_in_the_decay_or_the_fill_is_not_blamed(gate_us):
    timing = Timing(0, 325e-6, 950e-6, *(1e-6 * time for time in gate_us))
    bench = Bench(dataclasses.replace(PAPER_CAVITY, timing_s=timing), noise=1e-3)
    bench.analyzer = Analyzer(PAPER_CAVITY, bench.calibration)
    bench.station.operate(beam_share=1)
    assert blamed(bench) == {()}


def test_a_shortened_pulse_is_still_diagnosed(bench):
    bench.station.operate(flattop_share=0.4)
    bench.station.inject(receiver_drift_deg=2)
    assert blamed(bench) == {(Location.RECEIVER_CHAIN,)}
    assert "ended early" in bench.next()[0].remark


def text(bench, **injected):
    bench.station.inject(**injected)
    diagnosis, _ = bench.next()
    return describe(bench.faults(diagnosis), diagnosis, bench.limits)


def test_the_text_gives_the_size_and_what_to_inspect(bench):
    said = text(bench, receiver_gain_db=-0.4)
    assert said.startswith("Receiver chain -0.40 dB.") and "pickup cable" in said
    assert "same data" not in said


@pytest.mark.parametrize(
    ("injected", "words"),
    [
        ({"forward_monitor_drift_deg": 3, "receiver_drift_deg": 3}, "forward chain"),
        ({"forward_monitor_drift_deg": 3, "reflected_monitor_drift_deg": 3}, "receiver chain"),
        ({"forward_drift_deg": 3}, "local oscillator"),
    ],
)
def test_the_text_gives_both_causes_where_the_data_cannot_tell(bench, injected, words):
    said = text(bench, **injected).lower()
    for name in injected:
        assert LOCATION_OF[name].replace("_", " ") in said
    assert words in said


def test_the_text_says_so_when_the_monitors_could_not_be_checked():
    bench = Bench(noise=1.5e-2)
    said = text(bench, forward_monitor_drift_deg=2)
    assert said.startswith("Forward chain") and "a monitor's drift looks the same" in said


def test_the_longest_text_fits_its_record(bench):
    diagnosis = Diagnosis(Status.OK, open_loop=True, **dict.fromkeys(LOCATION_OF, -123.456))
    said = describe(Location, diagnosis, bench.limits)
    assert said.isascii() and len(said) < 1000
