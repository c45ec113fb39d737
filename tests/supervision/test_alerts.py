"""Where a loss of loaded Q starts and ends, and how long an alert holds."""

import math

import pytest

from llrfdiag.estimator.result import Diagnosis, Status
from llrfdiag.estimator.supervision.alerts import Alert
from llrfdiag.estimator.supervision.limit_alarm import LimitAlarm
from llrfdiag.estimator.supervision.limits import Band
from llrfdiag.estimator.supervision.losses import Losses, Outcome, SuddenLoss


def losses_in(pulses):
    """Each pulse is its change of loaded Q, in a list if it has an onset. None stops the pulses."""
    losses, found = Losses(LimitAlarm(Band(-25, -10, 10, 25), 3), 3), []
    for index, it in enumerate([*pulses, None]):
        percent, onset_s = (it[0], 6e-4) if isinstance(it, list) else (it, math.nan)
        pulse = Diagnosis(Status.OK, loaded_q_change_percent=percent, loss_onset_s=onset_s)
        found.append(losses.close() if it is None else losses.update(pulse, index))
    return [(loss.time_ns, loss.outcome.name) for loss in found if loss]


@pytest.mark.parametrize(
    ("percents", "pulses"),
    [
        ([0, -60, 0], [1]),
        ([0, -60, 0, -60, math.nan, 0], [1, 3]),
        ([0, -60, -50, -40, 0], [1]),
        ([-15, -15, -60, -15], [2]),
        ([-30, -30, -60, -30], [2]),
        # The pulses stop, and it arcs again as soon as they are back.
        ([0, -60, None, -60, None, 0, -60], [1, 3, 6]),
        ([0, -60, None, -60, -60, -60, -60], [1]),
        # It lasts; it creeps and hovers; it is there from the start; Q rises.
        ([0, -60, -60, -60, -60, 0], []),
        ([-20, -24, -26, -24, -26, -24], []),
        ([0, -40, -22, -22, -22], []),
        ([-60, 0], []),
        ([0, 60, 0], []),
    ],
)
def test_a_sudden_fall_that_does_not_last_is_a_loss(percents, pulses):
    assert [index for index, _ in losses_in(percents)] == pulses


@pytest.mark.parametrize(
    ("pulses", "expected"),
    [
        # However small it is, if its size is not known, and in the very first pulse.
        ([0, [-4], 0], [(1, "CAME_BACK")]),
        ([math.nan, [math.nan], math.nan], [(1, "UNSEEN")]),
        ([0, [-30], math.nan, -30, -30, -30], [(1, "UNSEEN")]),
        ([0, [-5], -5, -5, -5], [(1, "WENT_ON")]),
        ([0, [-12], -9, -9, -9], [(1, "WENT_ON")]),
        # It was over before the decay, so the noise of that says nothing.
        ([0, [-0.2], -0.2, -0.2, -0.2], [(1, "CAME_BACK")]),
        ([[-30], 0], [(0, "CAME_BACK")]),
        ([[-30], -30, -30, -30], [(0, "WENT_ON")]),
        ([0, [-30], [-30], 0, [-30]], [(1, "CAME_BACK"), (4, "PULSES_STOPPED")]),
        ([0, [-30], -60, -60, -60, -60, 0], [(1, "WENT_ON")]),
        # In nearly every pulse it is one loss, and after a rest it is a new one.
        ([0, *[[-15]] * 5, -15, [-15], -15, [-15]], [(1, "WENT_ON")]),
        ([0, *[[-5]] * 5, 0, 0, 0, 0, [-5], 0], [(1, "WENT_ON"), (10, "CAME_BACK")]),
    ],
)
def test_a_pulse_with_an_onset_is_always_part_of_a_loss(pulses, expected):
    assert losses_in(pulses) == expected


def test_an_alert_rises_at_once_and_falls_level_by_level_after_its_hold():
    alert, steps = Alert(), [(0, 0), (1, 2), (2, 0), (9, 1), (12, 0), (18, 0), (20, 0)]
    assert [alert.update(level, now_s, 10) for now_s, level in steps] == [0, 2, 2, 2, 1, 1, 0]


@pytest.mark.parametrize(
    ("named", "outcome", "kind"),
    [
        ("quench", Outcome.CAME_BACK, "quench"),
        ("arc", Outcome.WENT_ON, "arc"),
        ("", Outcome.CAME_BACK, "arc"),
        ("", Outcome.PULSES_STOPPED, "arc"),
        ("", Outcome.WENT_ON, "loss"),
    ],
)
def test_a_loss_that_its_pulse_does_not_name_counts_as_an_arc_unless_it_lasts(named, outcome, kind):
    assert SuddenLoss(0, Diagnosis(Status.OK, loss_kind=named), outcome).kind == kind
