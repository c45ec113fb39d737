"""Stations that move together are found and their group is named. Others are not."""

import math

import numpy as np
import pytest

from benchmarks.linac.common import shared, unshared
from benchmarks.linac.seconds import WANDERS, Seconds, layout
from llrfdiag.estimator.linac.common import CommonCauses
from llrfdiag.estimator.linac.common_groups import explain
from llrfdiag.estimator.linac.layout import LINAC, Group, Layout, Shares
from llrfdiag.estimator.linac.readings import BEAM, KEYS, Reading, snapshot
from llrfdiag.estimator.quantities import QUANTITIES
from llrfdiag.estimator.supervision.events import EventKind
from llrfdiag.estimator.supervision.limits import Band
from tests.linac.rearranged import rearranged

RECEIVER, FORWARD, DETUNING = "receiver_drift_deg", "forward_drift_deg", "detuning_hz"
SIX = range(6, 12)
NAMES = layout().cavities


class Linac(Seconds):
    """It has run for 6 s."""

    def __init__(self, declared=True):
        super().__init__()
        self.finder, self.events, self.levels = CommonCauses(layout(48, declared)), [], []
        self.run(6)

    def run(self, seconds, every_s=1):
        for _ in range(seconds):
            second = self.next()
            if self.now_s % every_s:
                second.values[:] = math.nan
            status = self.finder.step(second)
            self.events += status.events
            self.levels.append(status.level)
        return status


@pytest.mark.parametrize("declared", [True, False])
def test_a_step_below_the_limits_stands_until_the_stations_return(declared):
    linac = Linac(declared)
    linac.move(SIX, DETUNING, 0.5)
    status = linac.run(6)
    assert "CAV07, CAV08, CAV09, CAV10, CAV11 and CAV12" in status.text
    assert ("cooling of group water2." in status.text) == declared
    assert tuple(status.advice) == NAMES[6:12]
    assert "common cause" in status.advice["CAV07"]
    linac.run(200)
    linac.move(SIX, DETUNING, -0.5)
    assert linac.run(60) == (0, "", {}, ())
    began, ended = linac.events
    assert (began.station, began.kind, began.time_ns) == (LINAC, EventKind.COMMON, 7 * 10**9)
    assert began.values == {DETUNING: pytest.approx(1250, rel=0.1)}
    assert (began.severity, ended.severity) == (1, 0)
    assert began.cavities == ended.cavities == NAMES[6:12]
    assert np.count_nonzero(np.diff(linac.levels)) == 2


@pytest.mark.parametrize(
    ("stations", "words"),
    [
        (range(2), "modulator of group pair1."),
        (range(24, 27), "modulator of group triple1."),
        (range(0, 12, 2), "reference line of group line1 (6 of 12 stations)"),
        (range(48), "whole linac"),
        ((1, 17, 30, 44), "No declared group fits"),
    ],
)
def test_the_group_is_named(stations, words):
    linac = Linac()
    linac.move(stations, FORWARD, -0.5)
    assert words in linac.run(8).text


@pytest.mark.parametrize(
    ("key", "named"), [(DETUNING, ["water"]), (RECEIVER, ["rack"]), (FORWARD, ["water", "rack"])]
)
def test_of_two_groups_with_the_same_stations_those_are_named_that_can_move_the_value(key, named):
    groups = Group("water", Shares.COOLING, NAMES[:4]), Group("rack", Shares.RACK, NAMES[:4])
    cause = explain(groups, QUANTITIES[key], set(NAMES[:4]), set(NAMES))
    assert [group.name for (group,) in cause.choices] == named


def test_two_values_of_the_same_stations_are_one_cause():
    linac = Linac()
    linac.move(range(24, 27), FORWARD, 2)
    linac.move(range(24, 27), "forward_gain_db", 0.5)
    assert linac.run(8).text.count("triple1") == 1
    (event,) = linac.events
    assert list(event.values) == [FORWARD, "forward_gain_db"]


def test_the_same_group_is_found_again_and_again():
    linac = Linac()
    for _ in range(4):
        linac.move(range(2), FORWARD, 0.5)
        assert linac.run(15).level == 1
        linac.move(range(2), FORWARD, -0.5)
        assert linac.run(15).level == 0


def test_a_late_shard_is_in_the_first_event():
    linac = Linac()
    linac.move(range(6, 9), DETUNING, 0.5)
    linac.move(range(9, 12), DETUNING, 0.5, after_s=1)
    linac.run(10)
    assert [event.cavities for event in linac.events] == [NAMES[6:12]]


def test_a_ramp_is_found():
    linac = Linac()
    linac.move(SIX, DETUNING, 0.7, over_s=120, after_s=150)
    assert "water2." in linac.run(300).text


def test_a_machine_that_pulses_every_5_s():
    linac = Linac()
    linac.move(SIX, DETUNING, 0.5, after_s=100)
    assert "water2." in linac.run(160, every_s=5).text


@pytest.mark.parametrize("apart_s", [6, 9, 40])
def test_single_faults_at_different_times_are_not_common(apart_s):
    linac = Linac()
    for turn, station in enumerate(SIX):
        linac.move([station], RECEIVER, 2, after_s=turn * apart_s)
    linac.run(20 * apart_s)
    assert not linac.events


def test_one_large_fault_a_glitch_of_all_and_the_beam_are_not_common():
    linac = Linac()
    linac.move([0], FORWARD, 50)
    linac.move(range(48), RECEIVER, 5)
    linac.move(range(48), RECEIVER, -5, after_s=1)
    linac.move(range(12, 48), BEAM, 5)
    linac.run(100)
    assert not linac.events


@pytest.mark.parametrize("calibrated", [True, False])
def test_a_repair_or_a_calibration_and_its_undoing_are_no_move(calibrated):
    linac = Linac()
    linac.finder = CommonCauses(layout())
    linac.move(SIX, RECEIVER, 2)
    linac.run(20)
    if calibrated:
        linac.calibrate(SIX)
        linac.run(20)
        linac.calibrate(SIX)
    linac.move(SIX, RECEIVER, 2 if calibrated else -2)
    linac.run(60)
    assert not linac.events


def test_a_finding_outlasts_a_shard_and_new_limits_and_ends_with_a_calibration():
    linac = Linac()
    linac.move(SIX, DETUNING, 0.5)
    linac.run(8)
    linac.silent[:9] = True
    linac.limits *= 3
    assert "No value now from CAV07, CAV08 and CAV09" in linac.run(40).text
    linac.silent[:] = False
    assert len(linac.run(10).advice) == 6
    linac.calibrate(SIX)
    assert linac.run(1).level == 0
    assert "recalibrated" in linac.events[-1].text


def test_a_snapshot_has_nan_for_what_is_missing_and_takes_infinite_limits():
    bands = [Band(-1, 1, 5, 7)] + [Band(-math.inf, -math.inf, math.inf, math.inf)] * (len(KEYS) - 1)
    reading = Reading([2.0] * len(KEYS), [math.nan] * len(KEYS), bands, "first")
    two = Layout(("A", "B"))
    second = snapshot(two, 0, {"B": reading})
    assert np.isnan(second.values[0]).all()
    assert (second.centres[1, 0], second.limits[1, 0], second.limits[1, 1]) == (3, 2, math.inf)
    finder = CommonCauses(two)
    assert not any(finder.step(each).level for each in [second, snapshot(two, 0, {})] * 20)


@pytest.mark.slow
@pytest.mark.parametrize("wander", ["simulator's", "larger", "slower", "unequal"])
def test_steps_are_named_in_any_wander(wander):
    trials = np.array([shared(WANDERS[wander], seed, 60, 1, 15) for seed in range(5)])
    assert trials[..., 1].mean() >= 0.95


@pytest.mark.slow
def test_slow_swings_that_are_not_learned_yet_have_no_common_cause():
    linac, finder = Seconds(48, [WANDERS["swinging"]], 1), CommonCauses(layout())
    assert not any(finder.step(linac.next()).level for _ in range(4 * 3600))


@pytest.mark.slow
def test_hours_of_wander_and_many_faults_have_no_common_cause():
    assert not any(unshared(0, 3 * 3600, faults_per_day=200))


def test_a_finding_outlasts_a_change_of_the_layout_until_its_stations_leave():
    linac = Linac()
    linac.move(SIX, DETUNING, 0.5)
    linac.run(6)

    def run(names, groups=()):
        events = linac.finder.follow(Layout(names, groups), 1)
        for _ in range(10):
            status = linac.finder.step(rearranged(linac.next(), names))
            events += status.events
        return status, events

    status, events = run(("NEW", *NAMES[3:11]), (Group("g", Shares.COOLING, NAMES[6:11]),))
    assert status.level == 1 and tuple(status.advice) == NAMES[6:11]
    assert ["cooling of group g." in it.text for it in (status, *events)] == [True, True]
    status, (ended,) = run(NAMES[:7])
    assert status.level == 0 and (ended.cavities, ended.values) == (NAMES[6:11], {})
