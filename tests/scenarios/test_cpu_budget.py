"""A station whose searches for onsets take CPU time, and one that shares the loop with others."""

from types import SimpleNamespace

import numpy as np
import pytest

from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.estimator.stages.onset.finder import OnsetFinder
from llrfdiag.estimator.supervision.limits import judge
from llrfdiag.estimator.trips import TripCause
from llrfdiag.hwsim.interlock import Failure
from llrfdiag.ioc.cpu_budget import CpuBudget
from llrfdiag.ioc.fair_share import FairShare
from llrfdiag.ioc.onsets import Onsets
from tests.estimator.support import shared
from tests.scenarios.bench import Clock
from tests.station.rig import IDENTITY, INVALID

SEARCH_S = 0.01


@pytest.fixture
def bench(make, monkeypatch):
    """It runs at 100 Hz, and counts its `searches`."""
    bench, search = make(rate_hz=100, **IDENTITY), OnsetFinder._search
    bench.searches = 0

    def timed(*arguments):
        bench.searches += 1
        bench.clock.cpu_s += SEARCH_S
        return search(*arguments)

    bench.play(30)
    monkeypatch.setattr(OnsetFinder, "_search", timed)
    return bench


def search_elsewhere(bench):
    """Another cavity is searched, and the loop has no time to spare."""
    bench.idle = False
    bench.budget.run("another", lambda: setattr(bench.clock, "cpu_s", bench.clock.cpu_s + 1))


def catch_up(bench):
    bench.idle = True
    bench.play(30)


def values(bench, suffix):
    return [post[2] for post in bench.posts if post[1] == suffix]


@pytest.mark.parametrize("percent", [-9, -18, -60])
def test_each_arc_of_a_storm_is_counted_and_says_whether_it_was_searched(bench, percent):
    for _ in range(100):
        bench.plant.arc(percent, 0.4)
        bench.play(2)
    assert bench.get("ARCS") == 100 and bench.get("ALERT:QL") != "OK"
    texts = [event.text for event in bench.events("arc")]
    searched = [text for text in texts if " us in the pulse" in text]
    assert 10 <= len(searched) <= 17 and bench.searches <= 2 * 17
    assert sum("no time to search" in text for text in texts) == 100 - len(searched)
    assert set(values(bench, "FAULT")) <= {"No data", "None", "Loaded Q"}


@pytest.mark.parametrize("percent", [-30, -99])
def test_arcs_in_every_pulse_are_one_loss_and_blame_no_other_part(bench, percent):
    for _ in range(100):
        bench.plant.arc(percent, 0.4)
        bench.play(1)
    assert (bench.get("ARCS"), bench.get("LOSS_KIND")) == (1, "Arc")
    assert "Multiple" not in values(bench, "FAULT") and bench.searches < 30


@pytest.mark.parametrize(("percent", "alarm"), [(-9, "OK"), (-18, "Minor"), (-40, "Major")])
def test_the_alarm_does_not_wait_for_the_search_and_the_onset_follows(bench, percent, alarm):
    search_elsewhere(bench)
    bench.plant.arc(percent, 0.2)
    bench.play(1)
    assert (bench.searches, bench.get("ALARM:QL")) == (0, alarm)
    assert bench.get("ALERT:QL") != "OK"
    arc_ns = bench.stamps[-1]
    bench.play(3)
    catch_up(bench)
    assert bench.get("LOSS_ONSET") == pytest.approx(450, abs=15)
    (event,) = bench.events("arc")
    assert event.text.startswith("Arc 1: ") and event.capture
    assert event.time_ns == bench.records["LOSS_ONSET"].time_ns == arc_ns
    assert bench.get("FAULT:RECENT") == "Arc" and "an arc at 4" in bench.get("FAULT:PULSE:TEXT")
    assert ("an arc at 4" in bench.get("FAULT:FIRST:TEXT")) == (alarm != "OK")


@pytest.mark.parametrize("ending", [catch_up, lambda bench: bench.stop()])
def test_a_quench_that_trips_is_no_arc_though_its_search_waits(bench, ending):
    search_elsewhere(bench)
    bench.plant.quench(-40, 0.3)
    bench.play(1)
    bench.plant.operate(rf_enabled=False)
    bench.play(200)
    assert bench.get("STATE") == "RF off" and "not been searched" in bench.get("FAULT:TEXT")
    ending(bench)
    assert (bench.get("ARCS"), bench.get("QUENCHES")) == (0, 1)
    assert "a quench from 5" in bench.get("FAULT:TEXT")
    assert "the RF went off" in bench.events("quench")[0].text


def test_a_lasting_loss_is_no_arc_and_leaves_time_for_one(bench):
    search_elsewhere(bench)
    bench.plant.inject(loaded_q_change_percent=-15)
    bench.play(10)
    catch_up(bench)
    bench.play(100)
    assert not bench.events("arc", "loss") and len(bench.events("fault")) == 1
    assert bench.searches < 10
    bench.plant.arc(-40, 0.2)
    bench.play(30)
    assert (bench.get("ARCS"), bench.get("LOSS_KIND")) == (1, "Arc")


def test_what_a_search_has_denied_is_not_presumed_of_like_pulses(bench):
    def spoil(pulse):
        # A loss that shows only in the decay has no onset.
        pulse[:3, 950:] *= np.exp(-0.04 * np.arange(50))

    bench.play(100, spoil)
    assert 0 < bench.searches < 30 and not bench.events("arc", "quench", "loss")
    assert not bench.records["DETUNING"].severity


def test_the_last_pulse_before_a_stop_keeps_its_traces_without_holding_up_the_loop(bench):
    # A pulse that is watched would be searched for its view.
    bench.records["PULSE:TEXT"].monitors = ()
    search_elsewhere(bench)
    bench.plant.arc(-40, 0.2)
    bench.play(1)
    bench.wait(3)
    assert (bench.get("STATE"), bench.searches) == ("Stale", 0)
    bench.idle = True
    bench.wait(1)
    trace = bench.get("WF:HALF_BW")
    assert trace[800] / trace[400] == pytest.approx(1 / 0.6, rel=0.05)
    assert bench.records["WF:HALF_BW"].severity == INVALID


def test_a_loss_is_counted_though_its_search_fails(bench, monkeypatch):
    search_elsewhere(bench)
    bench.plant.arc(-18, 0.2)
    bench.play(3)
    monkeypatch.setattr(OnsetFinder, "_search", lambda *_: 1 / 0)
    catch_up(bench)
    assert bench.get("ARCS") == 1
    assert any("ZeroDivisionError" in text for text in values(bench, "STATE:TEXT"))


class Costly:
    """A station whose pulses come at 120 Hz and each take `cost_s`. It queues 40 of them."""

    def __init__(self, clock, cost_s):
        self._clock, self._cost_s, self.taken, self.lost = clock, cost_s, 0, 0

    def poll(self, most):
        waiting = int(120 * self._clock.cpu_s) - self.taken - self.lost
        self.lost += max(0, waiting - 40)
        self.taken += min(most, waiting)
        self._clock.cpu_s += 1e-6 + min(most, waiting) * self._cost_s
        return waiting > most


@pytest.mark.parametrize("costs_s", [[0.1], [0.02], [0.003] * 3, [0.0005] * 12])
def test_only_the_cavities_that_take_most_lose_pulses(monkeypatch, costs_s):
    clock, share = Clock(monkeypatch), FairShare(CpuBudget())
    dear = [Costly(clock, cost_s) for cost_s in costs_s]
    cheap = [Costly(clock, 150e-6) for _ in range(40)]
    while clock.cpu_s < 5:
        for station in dear + cheap:
            share.turn(station)
    assert not any(it.lost for it in cheap) and all(it.lost for it in dear)
    left_s = 5 * (1 - 40 * 120 * 150e-6)
    assert [it.taken for it in dear] == pytest.approx(
        [left_s / len(dear) / cost_s for cost_s in costs_s], rel=0.25
    )


def test_a_denied_search_does_not_hide_arcs_of_another_size(bench):
    for index in range(60):
        bench.plant.arc(*((-15, 0.4) if index % 3 else (-60, 0.995)))
        bench.play(2)
    catch_up(bench)
    assert bench.get("ARCS") == 60


@pytest.mark.parametrize("quench", [(-80, 0.9, 6e-4), (-40, 0.9, 15e-4)])
def test_a_quench_that_bends_its_decay_is_decided_without_its_search(quench):
    station, budget = shared("superconducting"), SimpleNamespace(allows=lambda *_, **__: False)
    analyzer = Analyzer(station.cavity, station.calibration, searches=False)
    station.station.quench(*quench)
    pulse = Pulse.of(station.station.next_pulse()[0])
    found = analyzer.analyze(pulse)
    assert "loaded_q_change_percent" in judge(found, station.limits).undecided
    onsets = Onsets(None, None, SimpleNamespace(now_s=0.0), budget, pytest.fail)
    presumed = onsets.complete(analyzer, pulse, b"", found)
    assert station.faults(presumed) == ["loaded_q"]


def test_a_trip_whose_search_waits_is_latched_at_once_and_named_later(bench):
    search_elsewhere(bench)
    bench.plant.fail(Failure(TripCause.ARC, 600e-6))
    bench.play(2)
    assert bench.get("FAULT:FIRST") == "Loaded Q" and not bench.events("trip")
    catch_up(bench)
    (trip,) = bench.events("trip")
    assert "after an arc at 60" in trip.text and (bench.get("ARCS"), bench.get("TRIPS")) == (1, 1)
