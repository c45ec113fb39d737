"""Cut pulses, what comes before them, and the drift of the reference's tap."""

import math
from dataclasses import replace

import numpy as np
import pytest

from llrfdiag.estimator.model import DRIVE, FORWARD, PICKUP
from llrfdiag.estimator.trips import TripCause
from llrfdiag.hwsim.interlock import Failure, Interlock
from llrfdiag.hwsim.processes import QUIET
from llrfdiag.hwsim.settings import IDEAL, IMPERFECT, PAPER_CAVITY, RfSwitch
from llrfdiag.hwsim.station import SimulatedStation

RATE = PAPER_CAVITY.bandwidth


def quiet(hardware=IDEAL, beam_share=0.0, **more):
    station = SimulatedStation(hardware=hardware, amplitudes=QUIET, noise=0.0, **more)
    station.operate(beam_share=beam_share)
    return station


@pytest.mark.parametrize("switch", [None, RfSwitch(), RfSwitch(windup=True)])
@pytest.mark.parametrize("end", [600.0, 600.25, 600.9, 120.5])
def test_the_field_decays_from_the_time_of_the_cut(end, switch):
    whole = quiet().next_pulse()[0]
    station = quiet()
    station.trip(end * 1e-6, Interlock(switch))
    pulse, truth = station.next_pulse()

    after = math.ceil(end)
    np.testing.assert_array_equal(pulse[:, :after], whole[:, :after])
    assert not pulse[FORWARD, after:].any()
    at_cut = np.interp(end, np.arange(1000), whole[PICKUP].real)
    began = after + 10 + math.log(abs(pulse[PICKUP, after + 10]) / at_cut) / RATE
    assert began == pytest.approx(end, abs=0.03)
    assert (abs(pulse[DRIVE, after:950]).min() > 0.5) == bool(switch)
    assert not pulse[DRIVE, 950 if switch else after :].any()
    cause = TripCause.FORWARD if switch else TripCause.COMMAND
    assert truth.trip == (cause, end * 1e-6, end * 1e-6)
    assert truth.rf_end_s == pytest.approx(end * 1e-6)


def test_a_cut_takes_the_loops_delay_and_has_no_soft_edge():
    station = quiet(replace(IDEAL, loop_delay_samples=2, edge_samples=8))
    station.trip(600e-6)
    pulse = station.next_pulse()[0]
    assert [np.flatnonzero(pulse[row])[-1] for row in (DRIVE, FORWARD)] == [599, 601]


@pytest.mark.parametrize(("off_pulses", "off"), [(0, 0), (2, 2), (None, 4)])
@pytest.mark.parametrize("switch", [None, RfSwitch(), RfSwitch(windup=True)])
def test_rf_stays_off_or_comes_back(off_pulses, off, switch):
    station = quiet(IMPERFECT, beam_share=1.0)
    station.trip(600e-6, Interlock(switch, off_pulses))
    station.next_pulse()
    for number in range(4):
        pulse, truth = station.next_pulse()
        assert pulse[PICKUP].any() == pulse[FORWARD].any() == (number >= off)
        assert pulse[DRIVE].any() == (number >= off or bool(switch and switch.windup))
        assert math.isnan(truth.rf_end_s) == (number < off)
        assert truth.trip is None
    station.reset()
    assert station.next_pulse()[1].rf_end_s == pytest.approx(950e-6)


@pytest.mark.parametrize(
    "cause", [TripCause.ARC, TripCause.QUENCH, TripCause.DETUNING, TripCause.BEAM_LOST]
)
def test_a_failure_shows_from_its_time_until_the_cut(cause):
    whole = quiet(beam_share=1.0).next_pulse()[0]
    station = quiet(beam_share=1.0)
    station.fail(Failure(cause, 500.5e-6, 30e-6, Interlock(off_pulses=0)))
    pulse, truth = station.next_pulse()
    assert np.flatnonzero(pulse[PICKUP] != whole[PICKUP])[0] == 501
    assert np.flatnonzero(pulse[DRIVE])[-1] == 530
    assert truth.trip == (cause, pytest.approx(500.5e-6), pytest.approx(530.5e-6))
    assert truth.beam_lost_s == pytest.approx(500.5e-6 if cause == "beam_lost" else 540.5e-6)
    np.testing.assert_array_equal(station.next_pulse()[0], whole)


def test_an_arc_between_samples_takes_its_share_of_the_first():
    station = quiet()
    station.arc(-50, at_s=500.75e-6)
    widths = station.next_pulse()[1].traces.half_bandwidth_hz / PAPER_CAVITY.half_bandwidth_hz
    assert widths[499:502] == pytest.approx([1, 1.25, 2])


def test_a_shorter_pulse_that_was_set_is_no_trip():
    station = quiet()
    station.operate(flattop_share=0.4)
    station.trip(700e-6, Interlock(off_pulses=0))
    truth = station.next_pulse()[1]
    assert (truth.rf_end_s, truth.trip) == (pytest.approx(575e-6), None)


def test_only_the_beam_shows_a_drift_of_the_tap():
    healthy, drifted = quiet(reference=True), quiet(reference=True)
    drifted.inject(reference_tap_drift_deg=3)
    np.testing.assert_array_equal(drifted.next_pulse()[0], healthy.next_pulse()[0])

    drifted.operate(beam_share=1.0)
    pulse, truth = drifted.next_pulse()
    induced = (pulse[FORWARD] - pulse[PICKUP])[700:900].mean()
    assert np.angle(induced, deg=True) == pytest.approx(-33, abs=0.02)
    assert truth.beam_phase_drift_deg == pytest.approx(-3, abs=0.02)
    drifted.inject(receiver_drift_deg=1, beam_arrival_deg=4)
    assert drifted.next_pulse()[1].beam_phase_drift_deg == pytest.approx(2, abs=0.02)
