"""An arc whose alarm outlasts it, because later pulses give no loaded Q."""

import math

import pytest

from llrfdiag.estimator.supervision.events import Event
from tests.supervision.driver import HEALTHY, Driver, arc, pulse


@pytest.mark.parametrize("unknown_at", [1, 5])
def test_its_fault_is_logged_with_the_arcs_size(unknown_at):
    station = Driver()
    station.play(HEALTHY, 10)
    station.play(arc(-60))
    for count in range(12):
        station.play(pulse(loaded_q_change_percent=math.nan if count == unknown_at else -0.1))
    (fault,) = (it for it in station.of(Event) if it.kind == "fault")
    assert fault.text.startswith("MAJOR: Loaded Q -60.0 %")
    assert station.status.level == 0
