"""What a running station keeps of each hour, in simulated time."""

from types import SimpleNamespace

import numpy as np
import pytest

from llrfdiag.ioc.history.database import Database
from llrfdiag.ioc.history.reading import open_history
from tests.station.rig import IDENTITY
from tests.supervision.driver import HEALTHY, arc, pulse

DRIFT = "receiver_drift_deg"
NO_CAPTURES = {"captures": {"enabled": False}}


@pytest.fixture
def bench(make):
    return make(**IDENTITY, keys=NO_CAPTURES)


def kept(bench):
    bench.events()
    with open_history(bench.folder / "history.sqlite") as it:
        span = it.span()
        return SimpleNamespace(
            hours=it.hours(*span), minutes=it.minutes(*span), totals=it.totals(), limits=it.limits
        )


def thermometer(bench, value):
    pv = SimpleNamespace(link=SimpleNamespace(unit="degC"), value=value, read=lambda _: pv.value)
    bench.station.posts.hours.context = {"gallery": pv}
    return pv


def test_extremes_are_single_pulses_also_the_last_before_the_rf_goes(bench):
    bench.give([HEALTHY] * 14 + [pulse(receiver_drift_deg=0.9)] + [HEALTHY] * 7 + [arc()])
    bench.play(20, lambda pulse: pulse.fill(0))
    bench.stop()
    hours = kept(bench).hours
    assert hours.values[DRIFT].max == 0.9 and hours.values[DRIFT].mean < 0.05
    assert hours.values["loaded_q_change_percent"].min == arc().loaded_q_change_percent
    assert hours.counts["arcs"] == 1 and hours.seconds["rf_off"] > 1


def test_time_is_counted_by_state_and_a_crash_loses_only_the_open_minute(bench):
    bench.put("REC_DRIFT.HIHI", 4)
    for drift, seconds in [(0, 2), (2, 3), (5, 4)]:
        bench.give([pulse(receiver_drift_deg=drift)] * 10 * seconds)
    bench.wait(61)
    bench.stall(100)
    bench.start()
    bench.give([HEALTHY] * 20)
    bench.stall(600)
    bench.wait(0.1)
    bench.stop()
    found = kept(bench)
    seconds = {name: it[0] for name, it in found.hours.seconds.items()}
    assert seconds["watched"] == pytest.approx(62, abs=0.01)
    # An alarm waits for its sixth pulse, and the pulses are awaited for 1.5 s.
    expected = {"minor": 3, "major": 5 + 0.5, "no_input": 49.5, "measured": 12.5, "rf_off": 0}
    assert {name: seconds[name] for name in expected} == pytest.approx(expected, abs=0.3)
    assert found.limits[DRIFT].hihi == 4


def test_a_station_without_input_writes_once_an_hour_with_its_context(bench, monkeypatch):
    pv, writes, write = thermometer(bench, 20.0), [], Database.write
    bench.feed.disconnected = ["SIM:CAV01:PACKED"]
    bench.clock.error_ns = 55 * 60 * 10**9
    bench.wait(55)
    monkeypatch.setattr(Database, "write", lambda it: writes.append(write(it)))
    bench.wait(60)
    pv.value = "is not connected"
    bench.wait(120)
    pv.value = 22.0
    bench.wait(80)
    found = kept(bench)
    assert len(writes) == 1 and found.hours.seconds["no_input"] == pytest.approx([300], abs=1)
    np.testing.assert_allclose(
        found.minutes.context["gallery"].mean[55:][[0, 2, 4]], [20, np.nan, 22]
    )
    assert found.hours.context["gallery"][::2] == ("degC", 20)


def drifted(bench, degrees):
    def turn(pulse):
        pulse[0] *= np.exp(1j * np.radians(degrees))

    bench.play(50, turn)


def next_hour(bench):
    bench.stop()
    bench.stall(3600)
    bench.start()


def test_a_total_outlasts_a_calibration_its_undo_restarts_and_a_deleted_file(make):
    bench = make(keys=NO_CAPTURES)
    bench.play(50)
    for button in ("CAL:START", "CAL:UNDO", "CAL:UNDO"):
        next_hour(bench)
        drifted(bench, 2)
        bench.put(button)
        drifted(bench, 2)
    next_hour(bench)
    drifted(bench, 3)
    bench.stop()
    found = kept(bench)
    # The pulses of the second in which a zero moves all count as after it.
    assert found.hours.values[DRIFT].total == pytest.approx([0, 2, 2, 2, 3], abs=0.2)
    assert found.hours.values[DRIFT].mean[-1] == pytest.approx(1, abs=0.02)
    assert found.totals[DRIFT][::3] == (pytest.approx(3, abs=0.02), "")

    next_hour(bench)
    (bench.folder / "history.sqlite").unlink()
    drifted(bench, 3)
    bench.stop()
    assert kept(bench).totals[DRIFT][::3] == (pytest.approx(3, abs=0.02), "")


def test_a_calibration_that_was_put_back_while_the_ioc_was_down_breaks_the_totals(bench):
    drifted(bench, 2)
    bench.put("CAL:START")
    drifted(bench, 2)
    bench.stop()
    (bench.folder / "calibration-after-identity.json").unlink()
    for _ in range(2):
        bench.stall(3600)
        bench.start()
        drifted(bench, 2)
        bench.stop()
    total = kept(bench).totals[DRIFT]
    assert total.value == pytest.approx(2, abs=0.02) and "had not seen" in total.why
