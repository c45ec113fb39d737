"""The paper's control law, and the diagnosis of a station that runs under it."""

import cmath

import numpy as np
import pytest

from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.calibration.procedure import calibrate
from llrfdiag.estimator.observer import equations as observer
from llrfdiag.hwsim.paper_control import PaperController, control_law, observer_gains, tolerated
from llrfdiag.hwsim.processes import QUIET
from llrfdiag.hwsim.settings import IDEAL, IMPERFECT, PAPER_CAVITY
from llrfdiag.hwsim.station import SimulatedStation

HEADLINES = ("detuning_hz", "forward_drift_deg", "receiver_drift_deg")
PAPERS = ("proposed", "standard")


def station_under(name, **options):
    return SimulatedStation(
        controller=PaperController(observer_gains(name, PAPER_CAVITY)), **options
    )


def test_the_law_is_the_papers_in_matrices():
    gains = observer_gains("proposed", PAPER_CAVITY)
    w, detuning, drift = gains.bandwidth, 0.02, 0.3
    field, disturbance, now, after = 0.7 - 0.2j, 0.03 + 0.01j, 0.9 + 0.1j, 1 + 0.2j
    state = observer.ObserverState(field, disturbance, detuning, drift, 0.0, 0.0, 0.0)

    def vector(z):
        return np.array([z.real, z.imag])

    one, j = np.eye(2), np.array([[0, -1], [1, 0]])
    a, b = one + detuning * j - w * one, w * (np.cos(drift) * one + np.sin(drift) * j)
    q, r = 0.1 * one, 100 * one
    feedforward = np.linalg.solve(b, vector(after) - a @ vector(field) - w * vector(disturbance))
    feedback = np.linalg.solve(b.T @ q @ b + r, b.T @ q @ a) @ vector(now - field)
    command = control_law(gains, state, 0j, now, after)
    assert vector(command) == pytest.approx(feedforward + feedback, abs=1e-10)
    assert abs(feedback).min() > 1e-6


@pytest.mark.parametrize(("name", "phase_deg"), [("proposed", 0), ("standard", -3)])
@pytest.mark.parametrize("setpoint", [1, 0.2j])
def test_only_the_proposed_observer_sees_through_receiver_drift(name, phase_deg, setpoint):
    station = station_under(name, amplitudes=QUIET, noise=0)
    turn_deg = np.angle(setpoint, deg=True)
    station.operate(beam_share=0, setpoint_amplitude=abs(setpoint), setpoint_phase_deg=turn_deg)
    station.inject(detuning_hz=3e3, forward_drift_deg=-4, receiver_drift_deg=3)
    field = station.next_pulse()[1].traces.field[400:950]
    assert abs(field / setpoint - cmath.rect(1, np.radians(phase_deg))).max() < 1e-3


@pytest.mark.parametrize("name", PAPERS)
def test_the_law_oscillates_with_the_delays_that_the_simulator_leaves_out(name):
    def ripple(hardware):
        station = station_under(name, hardware=hardware)
        station.operate(beam_share=0)
        return station.next_pulse()[1].traces.field[500:950].std()

    assert ripple(tolerated(IMPERFECT)) < 0.002
    assert ripple(IMPERFECT) > 0.1


@pytest.mark.parametrize("name", PAPERS)
@pytest.mark.parametrize(
    ("hardware", "noise", "targets"),
    [
        (IDEAL, 1e-4, (5, 0.005, 0.01)),
        (IDEAL, 1e-3, (20, 0.01, 0.02)),
        (tolerated(IMPERFECT), 1e-3, (75, 0.03, 0.05)),
    ],
    ids=["ideal", "noisy", "imperfect"],
)
def test_the_diagnosis_keeps_its_accuracy(name, hardware, noise, targets):
    station = station_under(name, hardware=hardware, noise=noise, seed=3)
    calibration, zero = Calibration.identity(PAPER_CAVITY), np.zeros(3)
    if hardware is not IDEAL:
        pulses, truths = zip(*(station.next_pulse() for _ in range(64)), strict=True)
        calibration = calibrate(PAPER_CAVITY, pulses)
        zero[1:] = np.mean([truth[1:3] for truth in truths], axis=0)
    analyzer, rng, errors = Analyzer(PAPER_CAVITY, calibration), np.random.default_rng(0), []
    for _ in range(300):
        station.inject(**dict(zip(HEADLINES, rng.uniform(-1, 1, 3) * (5e3, 5, 5), strict=True)))
        pulse, truth = station.next_pulse()
        diagnosis = analyzer.analyze(pulse)
        errors.append([getattr(diagnosis, key) - getattr(truth, key) for key in HEADLINES] + zero)
    rms = np.sqrt(np.mean(np.square(errors), axis=0))
    assert (rms < targets).all(), rms
