"""Accepting one part of the imperfect plant, while others have faults of their own."""

import copy
import math

import pytest

from llrfdiag.estimator.acceptance.conditions import values_of
from llrfdiag.estimator.acceptance.procedure import Present, accept
from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.calibration.selection import CalibrationError
from llrfdiag.estimator.quantities import ALARMED, Location
from llrfdiag.estimator.supervision.averages import mean_diagnosis
from llrfdiag.hwsim.control import PIController
from llrfdiag.hwsim.faults import added
from llrfdiag.hwsim.settings import FLAWED, IMPERFECT, PAPER_CAVITY
from tests.estimator.support import build, pulses, run, shared

FORWARD, RECEIVER, FWD_MON, REFL_MON, QL, REFERENCE, BEAM = list(Location)[1:]
Q, DISTORTION = "loaded_q_change_percent", "forward_distortion_percent"
AGEING = {"forward_drift_deg": 4, "forward_gain_db": -0.6, Q: -12, "detuning_hz": 3000}
CABLE = {"receiver_drift_deg": 37, "receiver_gain_db": -1}
HALF_A_TURN = {"receiver_drift_deg": 170, "receiver_gain_db": -2}
REPAIRS = {
    "pickup cable": (RECEIVER, CABLE),
    "klystron": (FORWARD, {"forward_drift_deg": -50, "droop_deg_per_ms": 8}),
    "forward cable": (FWD_MON, {"forward_monitor_drift_deg": 60, "forward_monitor_gain_db": 2}),
    "reflected cable": (REFL_MON, {"reflected_monitor_drift_deg": -175}),
    "walls": (QL, {Q: -8}),
    "coupler": (QL, {Q: 12, "coupler_q_change_percent": 30}),
    "oscillator": (REFERENCE, {"oscillator_drift_deg": 20}),
    "reference cable": (REFERENCE, {"reference_cable_drift_deg": -175}),
    "beam": (BEAM, {"beam_arrival_deg": 15}),
}
# One for each part. Those of the cables that were turned by most cross 180 degrees.
LATER = (
    {"forward_drift_deg": 2, "forward_gain_db": 0.3},
    {"receiver_drift_deg": 12, "receiver_gain_db": 0.3},
    {"forward_monitor_drift_deg": -2},
    {"reflected_monitor_drift_deg": -8},
    {Q: -11},
    {"reference_cable_drift_deg": -25},
    {"beam_arrival_deg": 20},
    {"detuning_hz": -5000},
)
TURNED_FILL = pytest.mark.xfail(
    reason="With the fill turned by 50 degrees, these receivers' flaws read as up to 0.06 dB of "
    "the reflected monitor, which is six sigmas, whether or not anything was accepted",
    raises=AssertionError,
    strict=True,
)


def add(bench, faults):
    now = added(bench.station.faults, faults)
    bench.station.inject(**{key: getattr(now, key) for key in faults})


def without_feedback(**settings):
    """A loop cannot run with its pickup turned by half a turn."""
    controller = PIController(PAPER_CAVITY)
    controller._proportional = controller._integral = 0.0
    return build(controller=controller, pulses=24, **settings)


def measure(bench, count=12):
    """The mean diagnosis, and each value's mean error against the truth."""
    # The beam's phase is followed over several pulses.
    run(bench, count)
    ran = run(bench, count)
    assert not ran.refusals
    errors = {}
    for it in ALARMED:
        pairs = zip(ran.found, ran.truths, strict=True)
        each = [(found.number(it.key), getattr(truth, it.key)) for found, truth in pairs]
        if known := [pair for pair in each if math.isfinite(sum(pair))]:
            errors[it.key] = tuple(sum(column) / len(known) for column in zip(*known, strict=True))
    return mean_diagnosis(ran.found), errors


def accepted(bench, part, seconds=()):
    present = Present(pulses(bench, 24), bench.station.period_s, bench.limits, seconds)
    made = accept(bench.cavity, bench.calibration, part, present)
    bench.calibration = made.calibration
    bench.analyzer = Analyzer(bench.cavity, made.calibration)
    return made


def since(key, now, zero):
    if key == Q:
        return 100 * ((100 + now) / (100 + zero) - 1)
    return math.remainder(now - zero, 360) if key.endswith("_deg") else now - zero


def assert_true_within_sigmas(bench, zeros, note):
    """Every value is decided, and within three sigmas of the truth since its zero."""
    mean, pairs = measure(bench)
    for key, (found, truth) in pairs.items():
        if key != DISTORTION:
            miss = found - since(key, truth, zeros.get(key, 0))
            assert abs(miss) < 3 * mean.sigma(key), (note, key, miss, mean.sigma(key))
    return mean


def check_repair(bench, part, faults, later=LATER):
    healthy = measure(bench)[1]
    zeros = {key: healthy[key][1] - healthy[key][0] for key in healthy if key.endswith("_deg")}
    add(bench, AGEING)
    add(bench, faults)
    unaccepted = copy.copy(bench)
    made = accepted(bench, part)
    # Both get the same pulses.
    unaccepted.station = copy.deepcopy(bench.station)
    before, _ = measure(unaccepted)
    after, pairs = measure(bench)
    for key, (found, truth) in pairs.items():
        if key in made.zeroed:
            assert abs(getattr(after, key)) < (0.3 if key == Q else 0.1), key
            assert made.zeroed[key] == pytest.approx(before.number(key), abs=0.3)
            zeros[key] = truth - found
        elif key not in before.undecided:
            assert abs(getattr(after, key) - before.number(key)) < before.sigma(key) + 0.02, key
    assert values_of(part)[0].key in made.zeroed
    assert part not in bench.faults(after)
    assert_true_within_sigmas(bench, zeros, "at once")
    for fault in later:
        add(bench, fault)
        mean = assert_true_within_sigmas(bench, zeros, fault)
        # Beside a changed Q, a small gain of the receiver is undecided as it always is.
        for key in fault.keys() & pairs.keys() - {"receiver_gain_db"}:
            assert key not in mean.undecided, fault
        add(bench, {key: -size for key, size in fault.items()})


@pytest.mark.slow
@pytest.mark.parametrize("name", REPAIRS)
def test_the_part_reads_zero_the_others_as_before_and_later_faults_right(name):
    check_repair(shared("reference"), *REPAIRS[name])


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[TURNED_FILL] * (name == "klystron"))
        for name, (part, _) in REPAIRS.items()
        if part is not REFERENCE
    ],
)
def test_the_same_holds_with_every_flaw_of_the_receivers(name):
    check_repair(shared("flawed"), *REPAIRS[name])


@pytest.mark.slow
def test_a_pickup_cable_beside_an_aged_klystron_and_cavity():
    check_repair(shared(), RECEIVER, CABLE, LATER[1:3])


@pytest.mark.slow
@pytest.mark.parametrize("hardware", [IMPERFECT, FLAWED])
def test_the_same_holds_for_a_pickup_cable_that_turns_by_170_degrees(hardware):
    check_repair(without_feedback(hardware=hardware), RECEIVER, HALF_A_TURN)


@pytest.mark.slow
def test_a_pickup_cable_beside_a_drifted_monitor_and_then_that_monitor():
    bench = shared()
    add(bench, CABLE | {"reflected_monitor_drift_deg": 8, Q: -12})
    accepted(bench, RECEIVER)
    mean, _ = measure(bench)
    assert bench.faults(mean) == [REFL_MON, QL]
    assert mean.reflected_monitor_drift_deg == pytest.approx(8, abs=0.1)
    accepted(bench, REFL_MON)
    assert bench.faults(measure(bench)[0]) == [QL]


def test_a_monitors_gain_that_its_turn_had_hidden_is_accepted_with_it():
    bench, cable = shared(), {"forward_monitor_drift_deg": 39, "forward_monitor_gain_db": -0.25}
    add(bench, cable)
    assert measure(bench)[0].number("forward_monitor_gain_db") == 0
    assert accepted(bench, FWD_MON).zeroed == pytest.approx(cable, abs=0.03)
    assert measure(bench)[0].receiver_gain_db == pytest.approx(0, abs=0.02)


def test_a_new_distortion_shows_after_a_klystron_was_accepted():
    bench = shared()
    add(bench, {"droop_deg_per_ms": 8})
    assert accepted(bench, FORWARD).zeroed[DISTORTION] > 2
    assert measure(bench)[0].forward_distortion_percent < 0.1
    add(bench, {"ripple_deg": 2})
    assert measure(bench)[0].forward_distortion_percent > 1.5


def test_a_drive_chain_whose_shape_holds_is_not_fitted_anew():
    bench = shared()
    curve = bench.calibration.amplifier.compression
    add(bench, {"forward_drift_deg": 4})
    assert accepted(bench, FORWARD).calibration.amplifier.compression == curve


@pytest.mark.parametrize(
    ("name", "part", "faults", "words"),
    [
        ("imperfect", REFERENCE, {}, "not measured now: there is no reference input"),
        pytest.param("beamless", BEAM, {}, "not measured now: no beam", marks=pytest.mark.slow),
        ("imperfect", FWD_MON, {}, "reads 0 already"),
        (
            "imperfect",
            RECEIVER,
            {"forward_drift_deg": 4, "receiver_drift_deg": 20, "forward_monitor_drift_deg": 9},
            "cannot be told from another part: the same data would come from",
        ),
        pytest.param(
            "reference",
            REFERENCE,
            {"forward_drift_deg": 5, "reference_cable_drift_deg": 12},
            "cannot be told from another part: .* the local oscillator",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_what_is_not_known_is_refused_with_the_reason(name, part, faults, words):
    bench = shared(name)
    add(bench, faults)
    with pytest.raises(CalibrationError, match=words):
        accepted(bench, part)


def test_a_part_that_moves_is_refused_and_another_that_moves_is_no_obstacle():
    bench = shared()
    add(bench, {"forward_drift_deg": 4})
    bench.station.inject(ramp_s=4, receiver_drift_deg=20)
    with pytest.raises(CalibrationError, match="still moving: REC_DRIFT changed by"):
        accepted(bench, RECEIVER)
    assert accepted(bench, FORWARD).zeroed["forward_drift_deg"] == pytest.approx(4, abs=0.1)


def test_a_loss_that_begins_within_each_pulse_is_no_loaded_q_to_accept():
    bench, arcs = shared(), []
    for _ in range(8):
        bench.station.arc()
        arcs += pulses(bench, 1)
    with pytest.raises(CalibrationError, match="lose loaded Q part of the way"):
        accept(bench.cavity, bench.calibration, QL, Present(arcs, 0.01, bench.limits))
