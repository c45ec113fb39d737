"""Beam of any shape is no detuning, and its phase is followed."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.bench import rms
from llrfdiag.estimator.model import Timing
from llrfdiag.hwsim.beam import BunchTrain
from llrfdiag.hwsim.settings import PAPER_CAVITY
from tests.estimator.support import SUPERCONDUCTING, UNGATED, assert_right, build, run, shared

SHAPES = {
    "ramp": {"beam_ramp_share": 0.3},
    "chop": {"beam_chop_share": 0.3, "beam_chop_period_us": 100},
    "tilt": {"beam_tilt": 0.5},
    "flavours": {
        "flavours": ((BunchTrain(0.1),), (BunchTrain(0.3, stop_share=0.5),), (BunchTrain(0.45),))
    },
    "two at once": {
        "flavours": ((BunchTrain(0.2), BunchTrain(0.15, start_share=0.3, stop_share=0.7)),)
    },
    "every pulse": {"beam_share": 1},
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_shape_that_the_calibration_never_saw(bench, shape):
    bench.station.operate(**SHAPES[shape] | {"beam_share": 1})
    assert_right(bench)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_shape_in_the_calibration_and_no_gate(shape):
    operation = SHAPES[shape] | {"beam_gate_s": (350e-6, 950e-6)}
    assert_right(build(cavity=UNGATED, operation=operation, pulses=24))


@pytest.mark.parametrize("beam_share", [0.5, 1])
def test_a_loading_near_one_on_the_superconducting_cavity(beam_share):
    operation = {"beam_loading": 0.95, "beam_phase_deg": -15, "beam_share": beam_share}
    bench = build(**SUPERCONDUCTING, noise=3e-4, operation=operation, pulses=32)
    assert_right(bench, share=0.03)


@pytest.mark.parametrize("phase_deg", [-90, 90])
def test_beam_at_right_angles_with_a_gate(phase_deg):
    bench = build(operation={"beam_phase_deg": phase_deg}, pulses=24)
    assert_right(bench)
    bench.station.operate(beam_share=1)
    diagnosis, truth = bench.next()
    assert diagnosis.beam_phase_deg == pytest.approx(truth.beam_phase_deg, abs=2)
    assert diagnosis.beam_loading == pytest.approx(truth.beam_loading, abs=0.01)


@pytest.mark.parametrize("beam_share", [0.5, 1])
@pytest.mark.parametrize("start_s", [30e-6, 100e-6, 200e-6])
def test_beam_that_begins_in_the_fill_with_a_gate(start_s, beam_share):
    cavity = replace(PAPER_CAVITY, timing_s=Timing(0, 325e-6, 950e-6, start_s, 950e-6))
    assert_right(build(cavity=cavity, operation={"beam_share": beam_share}))


def test_the_phase_is_learned_from_beam_that_comes_after_the_calibration():
    bench = shared("beamless")
    assert bench.analyzer.tracked is None
    bench.station.operate(beam_share=1)
    assert run(bench, 20).column("beam_phase_deg")[-5:] == pytest.approx(-30, abs=0.5)
    assert bench.analyzer.tracked is not None


@pytest.mark.parametrize("name", ["imperfect", "superconducting"])
@pytest.mark.parametrize("jump_deg", [3, -25])
def test_a_phase_that_jumps_is_followed(name, jump_deg):
    bench = shared(name)
    bench.station.operate(beam_share=1)
    run(bench, 5)
    bench.station.operate(beam_phase_deg=-30 + jump_deg)
    ran = run(bench, 30)
    assert ran.blamed == {()} and not ran.refusals
    assert ran.column("beam_phase_deg")[-5:] == pytest.approx(-30 + jump_deg, abs=1)
    assert rms(ran.errors[-10:, 0]) < 0.01 * bench.cavity.half_bandwidth_hz
    assert ran.inside[0] >= 0.9


@pytest.mark.parametrize("name", ["imperfect", "superconducting"])
def test_a_phase_that_creeps_is_followed(name):
    bench, errors = shared(name), []
    for phase_deg in np.linspace(-30, -24, 60):
        bench.station.operate(beam_share=1, beam_phase_deg=phase_deg)
        ran = run(bench, 1)
        assert ran.blamed == {()}
        errors.append(ran.errors[0, 0])
    assert ran.found[0].beam_phase_deg == pytest.approx(-24, abs=1.5)
    assert rms(errors) < 0.01 * bench.cavity.half_bandwidth_hz
