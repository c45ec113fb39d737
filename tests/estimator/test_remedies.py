"""The advice is followed on the plant, and judged by the true field and forward power."""

import cmath
import copy
import dataclasses
import math
import re

import numpy as np
import pytest

from llrfdiag.estimator.model import FORWARD
from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.result import Diagnosis, Status
from llrfdiag.estimator.supervision.advice import describe
from llrfdiag.estimator.supervision.averages import mean_diagnosis
from llrfdiag.estimator.supervision.limits import Band, symmetric_limits
from llrfdiag.estimator.supervision.remedies import setpoint_advice, tuning_advice
from tests.estimator.support import run, shared

STATIONS = ["imperfect", "superconducting"]


def flattop(station):
    return slice(station.program.flattop, station.program.rf_off)


def true_field(bench):
    return run(bench, 1).truths[0].traces.field[flattop(bench.station)].mean()


def true_power(station, tuned_hz=0.0):
    """Of the next pulse, had the tuner moved. The plant's coupler has no cross-talk here."""
    twin = copy.deepcopy(station)
    twin.hardware = dataclasses.replace(twin.hardware, reflected_into_forward=0j)
    twin.predetuning_hz += tuned_hz
    return np.mean(np.abs(twin.next_pulse()[0][FORWARD, flattop(twin)]) ** 2)


def true_best(station):
    """The tuner's best move in Hz, and the power in percent that it saves. Power is a parabola."""
    moves = np.array([-0.3, 0, 0.3]) * station.cavity.half_bandwidth_hz
    parabola = np.polyfit(moves, [true_power(station, it) for it in moves], 2)
    best = -parabola[1] / (2 * parabola[0])
    return best, 100 * (true_power(station) / true_power(station, best) - 1)


def advised(bench, pulses=4):
    mean = mean_diagnosis(run(bench, pulses).found)
    return describe(bench.faults(mean), mean, bench.limits)


def signed(pattern, text):
    found = re.search(pattern, text)
    if not found:
        return 0.0
    return float(found["size"]) * (1 if found["way"] in ("above", "Raise") else -1)


def tuner_move(text):
    return signed(r"(?P<way>Raise|Lower) the resonance by (?P<size>[\d.]+) Hz", text)


@pytest.mark.parametrize("name", STATIONS)
@pytest.mark.parametrize(("deg", "db"), [(4, 0), (0, -0.6), (-3, 0.4)])
def test_the_advised_setpoint_restores_the_real_field(name, deg, db):
    bench = shared(name)
    bench.station.operate(beam_share=0)
    healthy = true_field(bench)
    bench.station.inject(receiver_drift_deg=deg, receiver_gain_db=db)
    assert abs(true_field(bench) / healthy - 1) > 0.05
    text = advised(bench)
    turn = signed(r"phase setpoint (?P<size>[\d.]+) deg (?P<way>\w+)", text)
    percent = signed(r"amplitude setpoint (?P<size>[\d.]+) % (?P<way>\w+)", text)
    bench.station.operate(setpoint_phase_deg=turn, setpoint_amplitude=1 + percent / 100)
    left = cmath.log(true_field(bench) / healthy)
    assert abs(left.real) < 0.002 and abs(math.degrees(left.imag)) < 0.15
    assert run(bench, 3).blamed == {(Location.RECEIVER_CHAIN,)}
    assert "before the drift. The alarm will stay." in advised(bench)


def test_the_setpoint_is_not_advised_outright_if_the_monitors_may_be_at_fault():
    limits, pulse = symmetric_limits(1e3), Diagnosis(Status.OK, receiver_drift_deg=2.0)
    assert "Only if it is the receiver" in describe([Location.RECEIVER_CHAIN], pulse, limits)
    assert setpoint_advice(math.nan, 0.0) == ""


@pytest.mark.parametrize("name", STATIONS)
@pytest.mark.parametrize(
    "beam",
    [
        {"beam_share": 0},
        {"beam_share": 1},
        {"beam_share": 1, "beam_loading": 0.6, "beam_phase_deg": 25, "beam_gate_share": 0.5},
    ],
)
def test_the_cost_and_the_best_tuning_are_the_plants(name, beam):
    bench = shared(name)
    bench.station.operate(**beam)
    hz = bench.cavity.half_bandwidth_hz
    for share in (0.0, 0.3, -0.6):
        bench.station.inject(detuning_hz=share * hz)
        run(bench, 3)
        move_hz, percent = true_best(bench.station)
        found, _ = bench.next()
        value, sigma, _ = found.estimate("detuning_power_percent")
        assert abs(value - percent) < 3 * sigma + 0.005
        assert sigma < 0.3 + 0.15 * percent
        if beam["beam_share"]:
            best, sigma, _ = found.estimate("best_detuning_hz")
            assert abs(best - found.detuning_hz - move_hz) < 3 * sigma < hz / 10
        else:
            assert found.why_unknown("best_detuning_hz") == "no beam in this pulse"


@pytest.mark.parametrize("name", STATIONS)
@pytest.mark.parametrize("share", [0.3, -0.5])
def test_tuning_as_advised_saves_the_power_and_ends_the_alarm(name, share):
    bench, hz = (bench := shared(name)), bench.cavity.half_bandwidth_hz
    bench.limits = symmetric_limits(hz, working_point_hz=-0.14 * hz)
    bench.station.operate(beam_share=1)
    bench.station.inject(detuning_hz=share * hz)
    text = advised(bench)
    assert "the best for this beam" in text
    saved = 100 * (true_power(bench.station) / true_power(bench.station, tuner_move(text)) - 1)
    assert float(re.search(r"costs ([\d.]+) %", text)[1]) == pytest.approx(saved, rel=0.1)
    bench.station.inject(detuning_hz=share * hz + tuner_move(text))
    after = run(bench, 4)
    assert after.blamed == {()} and after.column("detuning_power_percent").max() < 0.1


@pytest.mark.parametrize("beam_share", [0, 0.5, 1])
def test_a_best_tuning_outside_the_limits_is_named_but_not_aimed_at(beam_share):
    bench = shared()
    bench.station.operate(beam_share=beam_share)
    bench.station.inject(detuning_hz=-6000)
    text = advised(bench, 12)
    assert "to the working point of 0 Hz" in text
    if beam_share:
        best = float(re.search(r"least power at (\S+) Hz: to run there, move the limits", text)[1])
        assert best == pytest.approx(-0.25 * 0.5 * 25e3 * 600 / 625, rel=0.05)
    else:
        assert "without beam" in text
    bench.station.inject(detuning_hz=-6000 + tuner_move(text))
    assert run(bench, 6).blamed == {()}


def test_without_beam_a_cavity_that_runs_off_tune_is_sent_to_its_working_point():
    band = Band(60, 80, 120, 140)
    assert (
        tuning_advice(10, band) == "Raise the resonance by 90 Hz, to the working point of +100 Hz."
    )
    assert tuning_advice(math.nan, band) == ""
