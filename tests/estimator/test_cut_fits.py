"""What tripped the RF must not mislead the fits of the beam and the monitors."""

import copy
import functools
from dataclasses import replace

import pytest

from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.model import REFLECTED
from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.trips import TripCause
from llrfdiag.hwsim.interlock import Failure, Interlock
from llrfdiag.hwsim.settings import PAPER_CAVITY
from tests.estimator.support import build, run

HALF_BANDWIDTH_HZ = PAPER_CAVITY.half_bandwidth_hz
ONCE = Interlock(off_pulses=0, beam_delay_s=8e-6)
MONITORS = {Location.FORWARD_MONITOR, Location.REFLECTED_MONITOR}


@functools.cache
def _built(loading, phase_deg):
    beam = {"beam_loading": loading, "beam_phase_deg": phase_deg, "beam_share": 0.7}
    return build(operation=beam, noise=5e-4)


def station(loading=0.18, phase_deg=-30):
    bench = copy.copy(_built(loading, phase_deg))
    bench.station = copy.deepcopy(bench.station)
    bench.station.operate(beam_share=1.0)
    bench.analyzer = Analyzer(bench.cavity, bench.calibration)
    run(bench, 12)
    return bench


@pytest.mark.parametrize("phase_deg", [-90, -30])
@pytest.mark.parametrize("step", [-1.2, -0.8, -0.5, 0.8])
def test_a_step_of_detuning_is_no_edge_of_the_beam(phase_deg, step):
    bench = station(phase_deg=phase_deg)
    bench.station.fail(Failure(TripCause.DETUNING, 700e-6, 60e-6, ONCE, growth_s=0, detuning=step))
    found, truth = bench.next()
    assert found.cut.cause == "detuning"
    assert found.cut.detuning_hz / HALF_BANDWIDTH_HZ == pytest.approx(step, abs=0.1)
    if phase_deg == -90:
        assert found.beam_loading == pytest.approx(0.18, abs=0.02)
        assert abs(found.detuning_hz - truth.detuning_hz) < 0.03 * HALF_BANDWIDTH_HZ


def arc(bench, interlock, gain=1.0, since=0):
    """The diagnosis of an arc, with the reflected channel off by `gain` from that sample on."""
    bench.station.fail(Failure(TripCause.ARC, 880e-6, 40e-6, interlock, -75))
    pulse, _ = bench.station.next_pulse()
    pulse[REFLECTED, since:] *= gain
    return bench.analyzer.analyze(pulse)


@pytest.mark.parametrize(("interlock", "since"), [(ONCE, 0), (ONCE, 880), (None, 880)])
def test_a_flaw_that_only_an_arc_brings_out_is_no_drift_of_a_monitor(interlock, since):
    bench = station()
    faults = set(bench.faults(arc(bench, interlock, 0.96, since)))
    assert Location.LOADED_Q in faults and not faults & MONITORS


def test_a_monitor_that_had_drifted_is_still_found_in_a_trip():
    bench = station()
    bench.station.inject(reflected_monitor_gain_db=-0.35)
    run(bench, 2)
    found = arc(bench, ONCE)
    assert Location.REFLECTED_MONITOR in bench.faults(found)
    assert found.reflected_monitor_gain_db == pytest.approx(-0.35, abs=0.05)


def test_a_cut_is_seen_although_heavy_beam_fills_the_cavity_again():
    bench = station()
    bench.station.operate(beam_loading=1.7, beam_phase_deg=0)
    bench.station.fail(
        Failure(TripCause.COMMAND, 700e-6, interlock=replace(ONCE, beam_delay_s=30e-6))
    )
    assert bench.next()[0].cut.rf_end_s == pytest.approx(702e-6, abs=2e-6)
