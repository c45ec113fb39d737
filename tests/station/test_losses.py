"""Losses within single pulses, through a slow posting rate, a trip and a restart."""

import pytest

from tests.station.rig import IDENTITY, INVALID, MINOR, Script, running_ioc, write_config
from tests.support import wait_for

ARCHIVE = 2


def test_an_arc_within_the_limits_is_annunciated_and_captured(tmp_path, events):
    config = write_config(tmp_path, defaults=IDENTITY, captures={"pulses_after": 2})
    with Script() as script, running_ioc(config, script.port) as (_, ioc):
        script.wait_watched(150)
        script.play_until(lambda: ioc.get("STATE") == "Running")
        alert = ioc.monitor("ALERT:QL")
        script.station.arc(-8, 0.2)
        script.play_until(lambda: len(alert) > 1 and any(it["capture"] for it in events("arc")))
        assert [it.severity for it in alert[:2]] == [0, MINOR]
        assert (ioc.get("ARCS"), ioc.get("FAULT:FIRST")) == (1, "None")


def test_no_loss_is_averaged_away_and_a_quench_that_trips_is_no_arc(tmp_path, events):
    config = write_config(tmp_path, defaults=IDENTITY, publish_hz=0.01, captures={"enabled": False})
    with Script() as script:
        station = script.station
        with running_ioc(config, script.port) as (process, ioc):
            script.wait_watched(150)
            script.keep_pace_with(ioc)
            script.play_until(lambda: ioc.get("STATE") == "Running")
            assert (ioc.read("LOSS_ONSET").severity, ioc.get("LOSS_KIND")) == (INVALID, "None")
            archived, stamps = ioc.monitor("LOSS_ONSET", ARCHIVE), []

            # The first is within the major limit, and the last comes while the alarm still stands.
            for percent, share in ((-18, 0.2), (-30, 0.6), (-30, 0.6)):
                station.arc(percent, share)
                script.play(3)
                stamps.append(script.stamps[-3])
            wait_for(lambda: len(archived) == 4)
            assert [it.time_ns for it in archived[1:]] == stamps
            assert [it.value for it in archived[1:]] == pytest.approx([450, 700, 700], abs=15)
            ioc.wait("ARCS", 3)
            assert ioc.read("FAULT:FIRST")[:2] == ("Loaded Q", MINOR)
            assert ioc.read("FAULT:PULSE:HALF_BW").time_ns == stamps[-1]
            script.play_until(lambda: ioc.get("FAULT") == "None")

            # The later pulses of a loss that lasts have no onset, and the text keeps it.
            station.quench(-30, 0.2)
            script.play(1)
            station.inject(loaded_q_change_percent=-40, receiver_drift_deg=2)
            script.play_until(lambda: "Receiver chain" in ioc.get("FAULT:TEXT"))
            script.play(3)
            assert "a quench from 4" in ioc.get("FAULT:TEXT")
            station.clear()
            script.play_until(lambda: ioc.get("FAULT") == "None")

            station.quench(-30, 0.4)
            script.play(1)
            quench_ns = script.stamps[-1]
            station.operate(rf_enabled=False)
            script.play_until(lambda: ioc.get("QUENCHES") == 2)
            last = ioc.read("LOSS_ONSET")
            assert last == (pytest.approx(575, abs=15), 0, 0, quench_ns)
            assert (ioc.get("STATE"), ioc.get("ARCS"), ioc.get("LOSSES")) == ("RF off", 3, 0)
            assert "a quench from 5" in ioc.get("FAULT:TEXT")

            # A pulse that is low from its start shows neither when nor how.
            station.operate(rf_enabled=True)
            script.play_until(lambda: ioc.read("FAULT")[:2] == ("None", 0))
            station.inject(loaded_q_change_percent=-40)
            script.play(1)
            station.operate(rf_enabled=False)
            script.play_until(lambda: ioc.get("ARCS") == 4)
            assert process.stop() == 0

        with running_ioc(config, script.port) as (_, ioc):
            ioc.wait("LOSS_KIND", "Quench")
            assert ioc.read("LOSS_ONSET") == last and "a quench" in ioc.get("LOSS_ONSET:TEXT")
            assert [ioc.get(it) for it in ("ARCS", "QUENCHES", "LOSSES")] == [4, 2, 0]

    lasting, tripped = (event["text"] for event in events("quench"))
    assert "did not come back" in lasting
    assert tripped.startswith("Quench 2: loaded Q fell by 30 % from 5") and "went off" in tripped
    unnamed = events("arc")[-1]
    assert unnamed["text"].startswith("Possible arc 4: ")
    assert "whether it was an arc or a quench" in unnamed["text"] and " us" not in unnamed["text"]
