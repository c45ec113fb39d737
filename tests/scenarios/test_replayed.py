"""`analyze --events` against what a station logs of the same pulses."""

import csv
import json

import numpy as np
import pytest

from llrfdiag.cli import main
from llrfdiag.config import load_config
from llrfdiag.offline.replay import EventReplay
from llrfdiag.offline.times import iso
from tests.scenarios.scripts import IDENTITY, arcs_and_a_quench, dead_pickup, drifts
from tests.station.rig import CHANNELS, write_config
from tests.supervision.driver import HEALTHY, START_NS

OF_THE_IOC = ("started", "calibration", "reset")


def a_bad_day(make, rate_hz=10):
    bench = make(**IDENTITY, rate_hz=rate_hz)
    bench.play(15)
    bench.plant.inject(receiver_drift_deg=4)
    bench.play(15)
    bench.wait(40)
    bench.play(15)
    bench.play(30, dead_pickup)
    bench.play(15)
    bench.plant.arc()
    bench.play(1)
    bench.plant.operate(rf_enabled=False)
    bench.play(15)
    return bench


def a_slow_day(make):
    return a_bad_day(make, 0.5)


@pytest.fixture
def replay(tmp_path, capsys):
    def run(bench, *options, **arrays):
        channels = zip(CHANNELS, np.swapaxes(bench.pulses, 0, 1), strict=True)
        np.savez(tmp_path / "pulses.npz", **dict(channels), **arrays)
        files = map(str, (bench.config_path, tmp_path / "pulses.npz"))
        assert main(["analyze", *files, "--events", *options]) == 0
        return capsys.readouterr().out.splitlines()

    return run


@pytest.mark.parametrize("script", [drifts, arcs_and_a_quench, a_bad_day, a_slow_day])
def test_it_gives_what_the_ioc_has_logged(make, replay, script):
    bench = script(make)
    live = [it for it in bench.events() if it.kind not in OF_THE_IOC]
    rows = map(json.loads, replay(bench, "--json", time_ns=bench.stamps))
    assert len(live) > 4
    assert [(it["time"], it["kind"], it["text"], it["severity"]) for it in rows] == [
        (iso(it.time_ns), it.kind, it.text, it.severity)
        for it in sorted(live, key=lambda it: it.time_ns)
    ]


@pytest.mark.parametrize("stamps", [None, "equal", "falling"])
def test_without_rising_timestamps_each_event_still_has_its_pulse(make, replay, stamps):
    bench = a_bad_day(make)
    times = {"equal": bench.stamps[:1] * len(bench.stamps), "falling": bench.stamps[::-1]}
    arrays = {"time_ns": times[stamps]} if stamps else {}
    rows = list(csv.DictReader(replay(bench, "--csv", **arrays)))
    expected = [("fault", 15), ("input_lost", 45), ("input_back", 75), ("arc", 90), ("rf_off", 91)]
    assert [(it["kind"], int(it["pulse"])) for it in rows] == expected
    assert [it["time"] for it in rows] == [
        iso(times[stamps][n]) if stamps else "" for _, n in expected
    ]


def test_a_capture_gives_the_event_that_it_was_made_for(make, capsys):
    bench = a_bad_day(make)
    for event in bench.events("fault", "arc"):
        assert main(["analyze", str(bench.folder / "captures" / event.capture), "--events"]) == 0
        lines = capsys.readouterr().out.splitlines()
        assert any(it.startswith(iso(event.time_ns)) and event.text in it for it in lines)


@pytest.mark.parametrize(
    ("intervals_s", "kinds"),
    [
        (([1 / 120] * 9 + [1 - 9 / 120]) * 30, []),
        ([0.25] * 40 + [2] * 30, ["input_lost", "input_back"]),
    ],
    ids=["bursts", "slowing"],
)
def test_a_new_pattern_of_pulses_is_a_lost_input_at_most_once(tmp_path, intervals_s, kinds):
    config = load_config(write_config(tmp_path, defaults={"repetition_hz": 1 / intervals_s[0]}))
    played = EventReplay(config.select(), CHANNELS)
    for time_s in np.cumsum(intervals_s):
        played.add(START_NS + round(1e9 * time_s), HEALTHY)
    assert [event.kind for _, event in played.finish()] == kinds
