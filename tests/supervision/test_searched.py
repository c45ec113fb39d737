"""Losses that are judged before their pulse has been searched for the onset."""

import math

import pytest

from llrfdiag.estimator.supervision.events import Event
from llrfdiag.estimator.supervision.saved import LossOnset
from tests.supervision.driver import HEALTHY, Driver, arc, presumed, pulse


def awaiting(before):
    driver = Driver()
    driver.play(HEALTHY, 10)
    driver.supervisor.await_search(driver.now_ns)
    return driver, driver.play(before)


def arcs(driver):
    return [it for it in driver.of(Event) if it.kind == "arc"]


@pytest.mark.parametrize("pulses", [0, 1, 20])
def test_a_loss_is_counted_once_whenever_its_search_ends(pulses):
    driver, time_ns = awaiting(before := presumed())
    assert driver.status.verdict.level == 2 and len(driver.triggers) == 1
    driver.play(HEALTHY, pulses)
    driver.searched(before, arc())
    driver.play(HEALTHY, 20)
    assert [(it.time_ns, it.text[:6]) for it in arcs(driver)] == [(time_ns, "Arc 1:")]
    assert len(driver.triggers) == 1 and driver.of(LossOnset)[-1].time_ns == time_ns


@pytest.mark.parametrize(("percent", "counted"), [(-15, 0), (-60, 1)])
def test_without_an_onset_only_a_sudden_fall_is_counted(percent, counted):
    driver, _ = awaiting(before := presumed(percent))
    driver.play(HEALTHY, 3)
    driver.searched(before, pulse(loaded_q_change_percent=percent))
    assert len(arcs(driver)) == counted and not driver.of(LossOnset)


def test_a_loaded_q_that_only_the_search_decides_raises_its_alarm():
    driver, time_ns = awaiting(before := presumed(math.nan))
    assert (driver.status.verdict.level, driver.status.alerts["QL"]) == (0, 1)
    driver.searched(before, arc())
    assert (driver.status.first.level, driver.status.first.time_ns) == (2, time_ns)


def test_a_late_search_raises_no_alarm_once_the_loaded_q_is_back():
    driver, _ = awaiting(before := presumed(math.nan))
    driver.play(HEALTHY, 8)
    driver.searched(before, arc())
    driver.play(HEALTHY, 20)
    assert [kind for kind, _ in driver.log] == ["arc"] and not driver.status.first.level


def test_later_losses_do_not_wait_and_keep_their_onset():
    driver, first_ns = awaiting(before := presumed())
    driver.play(HEALTHY)
    second_ns = driver.play(arc())
    driver.play(HEALTHY)
    driver.searched(before, arc())
    assert [it.time_ns for it in arcs(driver)] == [second_ns, first_ns]
    assert [it.time_ns for it in driver.of(LossOnset)] == [second_ns]
