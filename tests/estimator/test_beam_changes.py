"""Bunchers and interleaved beams, in pulses that are cut or shorter than configured."""

import copy
import functools

import numpy as np
import pytest

from benchmarks.trips import Supervised
from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.calibration.steps import Grid, _after_a_jump
from llrfdiag.estimator.stages.waves import Waves
from llrfdiag.estimator.trips import TripCause
from llrfdiag.hwsim.beam import BunchTrain
from llrfdiag.hwsim.interlock import Failure, Interlock
from llrfdiag.hwsim.settings import PAPER_CAVITY
from tests.estimator.support import build, run

HALF_BANDWIDTH_HZ = PAPER_CAVITY.half_bandwidth_hz
ONCE = Interlock(off_pulses=0, beam_delay_s=4e-6)


def beams(loading, *phases_deg):
    return tuple((BunchTrain(loading, phase),) for phase in phases_deg)


OPERATIONS = {
    "buncher": {"beam_phase_deg": -85},
    "interleaved": {"flavours": beams(0.7, -5, -30)},
    "weak": {"flavours": beams(0.05, -30, -45)},
}


@functools.cache
def _built(name):
    return build(operation=OPERATIONS[name] | {"beam_share": 1.0})


def station(name):
    bench = copy.copy(_built(name))
    bench.station = copy.deepcopy(bench.station)
    bench.analyzer = Analyzer(bench.cavity, bench.calibration)
    run(bench, 20)
    return bench


def cut_by(bench, cause, delay_s=0.0, **settings):
    bench.station.fail(Failure(TripCause(cause), 700e-6, delay_s, ONCE, **settings))
    return Supervised(bench).run()


@pytest.mark.parametrize("name", ["buncher", "interleaved"])
@pytest.mark.parametrize("cause", ["command", "forward", "beam_lost"])
def test_the_beam_of_a_cut_pulse_is_its_own_and_no_detuning(name, cause):
    bench = station(name)
    for _ in range(2):
        found, truth = cut_by(bench, cause, 30e-6)
        assert found.cut.cause == cause
        assert abs(found.cut.began_s - truth.trip.began_s) < 3 * found.cut.began_sigma_s + 3e-6
        assert found.beam_phase_deg == pytest.approx(truth.beam_phase_deg, abs=3)
        assert abs(found.detuning_hz - truth.detuning_hz) < 0.03 * HALF_BANDWIDTH_HZ
        run(bench, 2)


@pytest.mark.parametrize("name", ["buncher", "interleaved"])
@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("before", [1, 2])
def test_a_detuning_that_grew_over_some_pulses_is_the_cause(name, sign, before):
    bench = station(name)
    run(bench, before)
    for share in np.linspace(0.1, 0.6, 6):
        bench.station.inject(detuning_hz=sign * share * HALF_BANDWIDTH_HZ)
        run(bench, 1)
    bench.station.inject(detuning_hz=sign * 0.7 * HALF_BANDWIDTH_HZ)
    cut = cut_by(bench, "command")[0].cut
    assert cut.cause == "detuning"
    assert cut.detuning_hz / HALF_BANDWIDTH_HZ == pytest.approx(sign * 0.7, abs=0.06)


@pytest.mark.parametrize("detuning", [-1.0, 1.0])
def test_a_detuning_that_grows_in_a_bunchers_pulse_is_no_lost_beam(detuning):
    found, _ = cut_by(station("buncher"), "detuning", 120e-6, detuning=detuning)
    assert found.cut.cause == "detuning"


@pytest.mark.parametrize(
    "change",
    [
        {"flattop_share": 0.6},
        {"beam_gate_share": 0.5},
        {"flattop_share": 0.6, "beam_gate_share": 0.53},
    ],
    ids=["shorter pulse", "shorter beam", "both"],
)
def test_a_bunchers_beam_may_end_before_its_gate(change):
    bench = station("buncher")
    bench.station.operate(**change)
    run(bench, 6)
    ran = run(bench, 20)
    assert ran.blamed == {()}
    assert np.abs(ran.errors[:, 0]).max() < 0.02 * HALF_BANDWIDTH_HZ
    assert np.abs(ran.column("beam_phase_drift_deg")).max() < 1
    assert ran.column("beam_loading") == pytest.approx(0.25, abs=0.02)


def test_a_bunchers_beam_that_always_ends_early_is_not_lost():
    bench = station("buncher")
    bench.station.operate(beam_gate_share=0.4)
    run(bench, 3)
    assert cut_by(bench, "command")[0].cut.cause == "command"


def test_the_drift_of_interleaved_beams_is_averaged_over_both():
    bench = station("weak")
    ran = run(bench, 40)
    one_pulse = ran.column("beam_phase_deg")[::2].std()
    assert ran.column("beam_phase_drift_deg").std() < one_pulse / 2
    bench.station.operate(flavours=beams(0.05, -27, -42))
    run(bench, 20)
    ran = run(bench, 40)
    sigmas = ran.column("beam_phase_drift_sigma_deg")
    assert (sigmas < 0.5).all()
    assert (np.abs(ran.column("beam_phase_drift_deg") - 3) < 3 * sigmas).all()


@pytest.mark.parametrize("scale", [0.6, 1.0, 1.7])
def test_the_fill_of_a_fast_cavity_is_no_beam_while_forwards_scale_is_a_guess(scale):
    bandwidth, sample = 0.08, np.arange(400)
    beam = 0.3 * (sample >= 200)
    field = -np.expm1(-bandwidth * sample) + 0j
    waves = Waves._make([field] * len(Waves._fields))._replace(forward=scale * (1 + beam) + 0j)
    waves = waves._replace(pickup=field + 1e-9)
    grid = Grid(np.arange(0, 400, 5))
    terms = grid.terms([waves], bandwidth, 0.0)
    weak = np.abs(terms[-1, 0]) ** 2
    with_beam = _after_a_jump(terms, weak, 0 * weak)
    assert grid.centres[with_beam.argmax()] == pytest.approx(190, abs=15)
