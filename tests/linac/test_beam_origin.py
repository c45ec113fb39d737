"""The first station of a drift of the beam's phase is named, with what explains it."""

import numpy as np
import pytest

from benchmarks.linac.beam import CAUSES, step_and_clear
from benchmarks.linac.seconds import Seconds, layout
from benchmarks.linac.waveforms import Waveforms
from llrfdiag.estimator.linac.beam import BeamOrigin
from llrfdiag.estimator.linac.layout import Layout
from llrfdiag.estimator.linac.readings import BEAM
from llrfdiag.estimator.supervision.events import EventKind
from tests.linac.rearranged import rearranged

RECEIVER = "receiver_drift_deg"


class Linac(Seconds):
    def __init__(self, healthy_s=6):
        super().__init__(12)
        self.origin, self.events = BeamOrigin(layout(12)), []
        for _ in range(healthy_s):
            self.run(1)

    def run(self, seconds):
        for _ in range(seconds):
            status = self.origin.step(self.next())
            self.events += status.events
        return status


@pytest.mark.parametrize("sizes", [[2], [-2] * 8, [0.6, 1.5, 2, 1, 0, -1, -2, -1]])
@pytest.mark.parametrize("over_s", [1, 100])
def test_the_first_station_is_named_until_it_is_back(sizes, over_s):
    linac, stations = Linac(over_s + 5), range(4, 4 + len(sizes))
    linac.move(stations, BEAM, sizes, over_s)
    status = linac.run(over_s + 6)
    assert status.first == "CAV05"
    assert "inspect its reference tap" in status.advice["CAV05"]
    assert ("alone" in status.text) == (len(sizes) == 1)
    assert ("upstream, at CAV05" in status.advice.get("CAV07", "")) == (len(sizes) > 1)
    linac.move(stations, BEAM, -np.array(sizes))
    assert linac.run(20) == ("", "", {}, ())
    # A ramp may first show where it is largest, and a step is told once.
    *earlier, began, ended = linac.events
    assert len(earlier) <= (over_s > 1)
    assert (began.kind, began.cavities[0]) == (EventKind.BEAM_ORIGIN, "CAV05")
    assert "from CAV05 has ended" in ended.text


@pytest.mark.parametrize(
    ("receiver_deg", "words"),
    [(2, "explains it"), (0.8, "only a part"), (-2, "does not explain"), (np.nan, "not known")],
)
def test_whether_the_receiver_explains_it(receiver_deg, words):
    linac = Linac()
    linac.move([4], BEAM, 2)
    linac.move([4], RECEIVER, receiver_deg)
    assert words in linac.run(8).text


def test_stations_without_a_value_upstream_make_it_uncertain():
    linac = Linac()
    linac.silent[2:4] = True
    linac.move(range(3, 12), BEAM, 2)
    status = linac.run(8)
    assert status.first == "CAV05"
    assert "CAV03 and CAV04 gave no usable value" in status.text
    assert "injector" not in status.text


def test_a_drift_from_the_first_station_may_be_the_injector_also_if_it_was_there_at_the_start():
    linac = Linac(healthy_s=0)
    linac.move(range(12), BEAM, 2)
    status = linac.run(8)
    assert status.first == "CAV01"
    assert "injector" in status.text


@pytest.mark.parametrize("sizes", [[2], [2] * 4])
@pytest.mark.parametrize("wandered", [[0.3, -0.1, -0.4, 0.2, 0.1, -0.3, 0.2, 0], [0.7, *[0] * 7]])
def test_wander_since_the_calibration_is_not_the_origin_of_a_drift_found_at_a_restart(
    wandered, sizes
):
    linac = Linac(healthy_s=0)
    linac.move(range(8 + len(sizes)), BEAM, wandered + sizes)
    status = linac.run(8)
    assert status.first == "CAV09"
    assert min(status.advice) == "CAV09"


def test_an_older_drift_upstream_is_not_the_origin_of_a_new_one():
    linac = Linac()
    linac.move(range(2, 12), BEAM, 2)
    linac.run(30)
    linac.move(range(7, 12), BEAM, 2)
    assert linac.run(8).first == "CAV08"
    linac.move(range(7, 12), BEAM, -2)
    assert linac.run(8).first == "CAV03"


def test_a_calibration_of_the_first_station_does_not_blame_the_next():
    linac = Linac()
    linac.move(range(4, 12), BEAM, 2)
    linac.run(8)
    linac.calibrate([4])
    assert linac.run(20).first == ""
    assert "recalibrated" in linac.events[-1].text


@pytest.mark.slow
@pytest.mark.parametrize("cause", CAUSES)
def test_each_cause_is_told_from_waveforms(cause):
    bench = Waveforms(4)
    bench.linac.phase_advance_deg = 20.0
    status, told = step_and_clear(bench, "CAV02", cause, 2.0)
    assert told == ["CAV02"]
    assert CAUSES[cause] in status.text


def test_a_drift_outlasts_a_change_of_the_layout_until_its_first_station_leaves():
    linac, names = Linac(), layout(12).cavities
    linac.move(range(4, 12), BEAM, 2)
    linac.run(8)

    def run(names):
        events = linac.origin.follow(Layout(names), 1)
        for _ in range(8):
            status = linac.origin.step(rearranged(linac.next(), names))
            events += status.events
        return status, events

    status, events = run((*names[2:4], "NEW", *names[4:8]))
    assert (status.first, events, tuple(status.advice)) == ("CAV05", [], names[4:8])
    assert "NEW gave no usable value" in status.text
    status, (ended, began) = run(names[5:8])
    assert (ended.cavities, began.cavities[0], status.first) == (("CAV05",), "CAV06", "CAV06")
