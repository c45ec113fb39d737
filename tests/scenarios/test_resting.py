"""A station without pulses rests, and no client can tell."""

import math

import pytest

from tests.scenarios.bench import Bench
from tests.scenarios.scripts import FOLLOWING, IDENTITY
from tests.scenarios.test_recorded import account


def outages(bench):
    """Returns whether it was resting at the end of each."""
    resting = []

    def wait(seconds):
        bench.wait(seconds)
        resting.append(bench.station.resting)

    bench.timing.items.append({"FILL": 325.0})
    wait(17)
    bench.plant.inject(receiver_drift_deg=4)
    bench.play(30)
    wait(18)
    bench.put("FAULT:RESET")
    bench.feed.disconnected = ["SIM:CAV01:PACKED"]
    wait(17)
    (bench.folder / "history.sqlite").unlink()
    wait(13)
    bench.feed.disconnected = []
    bench.plant.clear()
    bench.play(120)
    bench.stop()
    return resting


@pytest.mark.parametrize("defaults", [{}, FOLLOWING], ids=["fixed", "following"])
def test_a_station_that_rests_posts_and_logs_as_one_that_never_does(
    make, tmp_path, monkeypatch, defaults
):
    bench = make(**IDENTITY, **defaults)
    assert all(outages(bench))
    rested = account(bench)

    monkeypatch.setattr("llrfdiag.ioc.station._QUIET_SECONDS", math.inf)
    (tmp_path / "awake").mkdir()
    bench = Bench(tmp_path / "awake", monkeypatch, **IDENTITY, **defaults)
    assert not any(outages(bench))
    assert account(bench) == rested
