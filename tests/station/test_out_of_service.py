"""A station out of service measures and logs, annunciates nothing, and returns by itself."""

import pytest

from llrfdiag.ioc.pvs import CAVITY_PVS
from tests.station.rig import IDENTITY, running_ioc, write_config
from tests.station.test_hours import kept
from tests.support import Refused, free_port

ALERTS = [suffix for suffix in CAVITY_PVS if suffix.startswith("ALERT:")]
SECOND_H = 1 / 3600


@pytest.fixture
def bench(make):
    bench = make(**IDENTITY)
    bench.play(10)
    return bench


def take_out(bench, seconds):
    bench.put("SERVICE:HOURS", seconds * SECOND_H)
    bench.put("SERVICE")


def annunciated(bench):
    return [suffix for _, suffix, _, level, *_ in bench.posts if suffix in ALERTS and level]


def test_nothing_is_annunciated_and_then_only_what_still_stands(bench):
    bench.put("SERVICE:TEXT", " New\ncable ")
    bench.put("SERVICE")
    shown = [bench.get(f"SERVICE:{it}") for it in ("TEXT", "WHO", "UNTIL")]
    assert shown == ["New cable", "'tester' at 127.0.0.1", "2027-01-15 16:00:01 UTC"]
    bench.plant.inject(receiver_drift_deg=5, forward_drift_deg=5)
    bench.play(15)
    assert (bench.get("FAULT"), bench.station.level) == ("Multiple", 0)
    bench.station.fail(RuntimeError("ours"))
    bench.wait(3)
    assert (bench.get("ALARM:INPUT"), bench.station.level) == ("Major", 0)
    bench.plant.clear()
    bench.plant.inject(receiver_drift_deg=5)
    bench.play(20)
    assert not annunciated(bench)

    bench.put("SERVICE", 0)
    bench.play(5)
    assert (annunciated(bench), bench.station.level) == (["ALERT:RECEIVER"], 2)
    assert [bench.get(f"SERVICE:{it}") for it in ("TEXT", "WHO", "UNTIL")] == [""] * 3
    assert [it.text for it in bench.events("service")] == [
        "Taken out of service by 'tester' at 127.0.0.1 until 2027-01-15 16:00:01 UTC: New cable",
        "Returned to service by 'tester' at 127.0.0.1",
    ]
    assert len(bench.events("fault")) == 2
    bench.stop()
    seconds = {name: it[0] for name, it in kept(bench).hours.seconds.items()}
    expected = {"service": 6.5, "major": 0.5, "minor": 0, "no_input": 0}
    assert {name: seconds[name] for name in expected} == pytest.approx(expected, abs=0.15)


def test_it_ends_on_time_at_a_station_that_rests(bench):
    take_out(bench, 45)
    bench.feed.disconnected = ["SIM:CAV01:PACKED"]
    bench.wait(44.5)
    assert bench.station.resting and not annunciated(bench) and bench.station.level == 0
    bench.wait(0.8)
    assert (bench.get("SERVICE"), bench.get("ALERT:INPUT")) == ("In service", "Major")
    assert (bench.station.level, bench.get("SERVICE:HOURS")) == (2, 8)


@pytest.mark.parametrize("mended", [False, True])
def test_it_outlasts_a_kill_and_ends_while_the_ioc_is_down(bench, mended):
    take_out(bench, 600)
    bench.plant.inject(receiver_drift_deg=5)
    bench.play(15)
    until = bench.get("SERVICE:UNTIL")
    bench.start()
    bench.play(10)
    assert (bench.get("SERVICE"), bench.get("SERVICE:UNTIL")) == ("Out of service", until)
    bench.stop()
    bench.stall(3600)
    if mended:
        bench.plant.clear()
    bench.start()
    bench.play(110)
    assert (bench.get("SERVICE"), annunciated(bench)) == (
        "In service",
        [] if mended else ["ALERT:RECEIVER"],
    )
    began, ended = bench.events("service")
    assert ended.time_ns - began.time_ns == pytest.approx(600e9) and "by itself" in ended.text


def test_new_hours_count_from_their_write_and_a_second_1_changes_nothing(bench):
    take_out(bench, 2)
    bench.play(10)
    bench.put("SERVICE:HOURS", 2 * SECOND_H)
    for hours in (0, -1, 721, 1e300):
        with pytest.raises(ValueError, match="at most 720"):
            bench.put("SERVICE:HOURS", hours)
    bench.play(15)
    bench.put("SERVICE")
    assert bench.get("SERVICE") == "Out of service"
    bench.play(7)
    assert bench.get("SERVICE") == "In service" and len(bench.events("service")) == 3


def test_a_reason_is_taken_as_strings_or_as_bytes(bench):
    record = bench.records["SERVICE:TEXT"]
    signed = [byte - 256 * (byte > 127) for byte in "Kabel 90°".encode()]
    record.put("VAL", [*signed, 0, 65], "")
    assert record.value == "Kabel 90°"
    for written, why in ((["x" * 256], "at most 255 bytes"), ([1.5], "not text")):
        with pytest.raises(ValueError, match=why):
            record.put("VAL", written, "")


def test_in_a_real_ioc(tmp_path, sim, events):
    config = write_config(tmp_path, defaults=IDENTITY)
    with running_ioc(config, sim.port) as (process, ioc):
        ioc.running()
        ioc.put("SERVICE", "Out of service")
        with pytest.raises(Refused):
            ioc.put("SERVICE:HOURS", 0)
        sim.put("FAULT:REC_DRIFT", 5)
        ioc.wait("ALARM:RECEIVER", "Major")
        assert {ioc.get(it) for it in ALERTS} == {"OK"} == {ioc.client.get("T:ALARM")}
        ioc.put("SERVICE:HOURS", 0.1 * SECOND_H)
        ioc.wait("ALERT:RECEIVER", "Major")
        ioc.client.wait("T:ALARM", "Major")
        ioc.put("SERVICE:TEXT", "New pickup cable")
        ioc.put("SERVICE", 1)
        assert process.stop() == 0
    # Its inputs are now unplugged.
    with running_ioc(config, free_port()) as (_, ioc):
        ioc.client.wait("T:ALARM", "OK")
        assert (ioc.get("STATE"), ioc.get("SERVICE:TEXT")) == ("Disconnected", "New pickup cable")
        assert {ioc.get(it) for it in ALERTS} == {"OK"}
    acts = [it["text"].split()[0] for it in events("service")]
    assert acts == ["Taken", "Hours", "Returned", "Taken"]
