"""Why each departure from the paper is needed: the same pulse, with it and without it."""

import math

import numpy as np
import pytest

from llrfdiag.estimator.model import Cavity, Timing
from llrfdiag.estimator.observer import equations as observer
from llrfdiag.hwsim.course import build_course
from llrfdiag.hwsim.paper_control import PaperController, observer_gains
from llrfdiag.hwsim.plant import build_plant
from llrfdiag.hwsim.program import build_program
from llrfdiag.hwsim.settings import IDEAL, PAPER_CAVITY, Operation
from llrfdiag.hwsim.study.observers import paper_gains

SLOW_CAVITY = Cavity(220, 1e4, 1e-6, Timing(0, 500e-6, 950e-6))
W = PAPER_CAVITY.half_bandwidth_hz * PAPER_CAVITY.radians_per_hz
PROPOSED = observer_gains("proposed", PAPER_CAVITY)
SHIPPED = observer_gains("shipped", PAPER_CAVITY)
FLATTOP = slice(400, 950)
DETUNING, FORWARD, RECEIVER = range(3)


def watch(gains, cavity=PAPER_CAVITY, beam=False, told=False, noise=0.0):
    """An observer's errors in Hz and degrees, and the pulse, whose loop stays open."""
    program = build_program(cavity, Operation(), 1000)._replace(loop_closes=1000)
    truth = np.zeros((5, 1001))
    # The analysis takes the mean receiver drift out first, which a slow cavity depends on.
    truth[:3] = [[0.08 * cavity.half_bandwidth_hz], [2], [-3 * (cavity is PAPER_CAVITY)]]
    course = build_course(cavity, program, truth, program.beam * beam)
    rate = cavity.half_bandwidth_hz * cavity.radians_per_hz
    plant = build_plant(IDEAL, rate, cavity.kappa, (1 + 0j, 1 + 0j))
    pulse = noise * np.random.default_rng(0).standard_normal((4, 2000)).view(complex)
    _, estimates = PaperController(gains, told).observe(plant, course, program, beam, pulse)
    units = [[1 / cavity.radians_per_hz], [180 / math.pi], [180 / math.pi]]
    return estimates * units - truth[:3, :-1], pulse


def worst(gains, window=FLATTOP, **conditions):
    return abs(watch(gains, **conditions)[0][:, window]).max(axis=1)


def as_in_the_table(kappa, **switches):
    """The paper's detuning gain of 1, on a reflected wave that holds `kappa` times the field."""
    physical = PAPER_CAVITY.kappa
    return paper_gains(W, 1e-6, kappa=physical, detuning_gain=kappa / physical, **switches)


def test_three_corrections_make_the_papers_observer_converge():
    assert (worst(PROPOSED) < (0.1, 0.001, 0.001)).all()


def test_drifts_that_integrate_the_raw_angle_run_away():
    errors = worst(PROPOSED._replace(drift_error=False))
    assert errors[FORWARD] > 1000
    assert errors[RECEIVER] > 1000


def test_the_printed_sign_climbs_the_gradient():
    never_updated_hz = 2000
    assert worst(as_in_the_table(200, descend=False))[DETUNING] > 2 * never_updated_hz
    assert worst(as_in_the_table(200))[DETUNING] < never_updated_hz


def test_the_tables_detuning_gain_is_too_slow_and_with_a_real_kappa_never_moves():
    errors_hz = watch(as_in_the_table(200))[0][DETUNING]
    time_constant_us = 500 / math.log(errors_hz[400] / errors_hz[900])
    assert time_constant_us == pytest.approx(785, rel=0.03)
    assert abs(errors_hz[949]) > 500
    assert abs(watch(as_in_the_table(PAPER_CAVITY.kappa))[0][DETUNING, 949]) > 0.99 * 2000


def test_the_steady_state_is_wrong_for_a_cavity_that_never_reaches_it():
    gains, detuning_hz = observer_gains("shipped", SLOW_CAVITY), 0.08 * 220
    assert worst(gains, cavity=SLOW_CAVITY)[DETUNING] < 0.01 * detuning_hz
    assert worst(gains._replace(propagated=False), cavity=SLOW_CAVITY)[DETUNING] > 0.2 * detuning_hz


def test_beam_that_is_left_out_reads_as_detuning_and_receiver_drift():
    errors = worst(PROPOSED, beam=True)
    assert errors[DETUNING] > 2000
    assert errors[RECEIVER] > 1
    assert worst(SHIPPED, beam=True)[DETUNING] > 2000
    assert (worst(SHIPPED, beam=True, told=True) < (0.1, 0.001, 0.001)).all()


def test_forward_euler_misses_the_decay_rate():
    pickup = watch(SHIPPED)[1][0]
    true_rate = -math.log(abs(pickup[961] / pickup[960]))

    def miss(gains):
        return -math.log(abs(1 - W * observer.hold_factor(gains, 0.0))) / true_rate - 1

    assert miss(PROPOSED) == pytest.approx(0.09, abs=0.005)
    assert abs(miss(SHIPPED)) < 1e-6


def test_a_bare_detuning_integrator_rings_on_a_slow_cavity():
    rate = SLOW_CAVITY.half_bandwidth_hz * SLOW_CAVITY.radians_per_hz
    shipped = observer_gains("shipped", SLOW_CAVITY)
    bare = observer_gains("proposed", SLOW_CAVITY)._replace(
        propagated=True, field=0.0, disturbance=0.0, detuning=rate / 4
    )
    ringing_hz = watch(bare, SLOW_CAVITY)[0][DETUNING, FLATTOP]
    assert min(ringing_hz.max(), -ringing_hz.min()) > 3
    assert worst(shipped, cavity=SLOW_CAVITY)[DETUNING] < 0.5


def test_a_receiver_drift_taken_against_the_prediction_inherits_the_detunings_error():
    assert worst(PROPOSED._replace(detuning=0.0))[RECEIVER] > 3
    assert worst(SHIPPED._replace(detuning=0.0))[RECEIVER] < 0.001


def test_an_update_holds_while_its_signal_has_no_phase():
    start, conditions = slice(1, 100), {"cavity": SLOW_CAVITY, "noise": 3e-3}
    gains = observer_gains("shipped", SLOW_CAVITY)
    held, free = (worst(g, start, **conditions) for g in (gains, gains._replace(floor=0.0)))
    assert free[DETUNING] > 5 * held[DETUNING]
