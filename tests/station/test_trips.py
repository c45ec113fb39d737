"""A trip in a real IOC: its PVs, its event, its capture, and a restart."""

import pytest

from llrfdiag.estimator.trips import TripCause
from llrfdiag.formats.pulses import read_capture_info
from llrfdiag.hwsim.interlock import Failure, Interlock
from tests.station.rig import IDENTITY, Script, running_ioc, write_config


def test_a_trip_is_shown_captured_and_remembered(tmp_path, events):
    captures = {"pulses_before": 2, "pulses_after": 1}
    config = write_config(tmp_path, defaults=IDENTITY, captures=captures)
    with Script() as script:
        with running_ioc(config, script.port) as (process, ioc):
            script.wait_watched(150)
            script.keep_pace_with(ioc)
            script.play_until(lambda: ioc.get("RF_END") == pytest.approx(950, abs=1))
            script.station.fail(Failure(TripCause.FORWARD, 600e-6, 0, Interlock(off_pulses=0)))
            script.play(1)
            trip_ns = script.stamps[-1]
            script.play_until(lambda: any(it["capture"] for it in events("trip")))
            assert ioc.read("RF_END") == (pytest.approx(600, abs=1), 0, 0, trip_ns)
            shown = [ioc.get(it) for it in ("TRIPS", "TRIPS:CAUSE", "FAULT:FIRST", "FAULT:RECENT")]
            assert shown == [1, "Forward", "Trip", "Trip"] and ioc.get("FAULT") == "None"
            (event,) = events("trip")
            info = read_capture_info(event["capture"])
            assert (info.reason, info.trigger) == ("Trip", 2)

            script.station.fail(Failure(TripCause.ARC, 500e-6))
            script.play_until(lambda: events("rf_off") and events("arc"))
            assert [ioc.get(it) for it in ("TRIPS", "ARCS", "FAULT:RECENT")] == [2, 1, "Arc"]
            assert events("rf_off")[0]["text"] == "RF is off after a trip"
            assert "Trip 2: " in ioc.says(
                "FAULT:TEXT", "RF is off, so nothing is measured. It trip"
            )
            assert process.stop() == 0
        with running_ioc(config, script.port) as (_, ioc):
            ioc.wait("TRIPS", 2)
            assert "after an arc at 50" in ioc.get("TRIPS:TEXT")
            assert ioc.get("FAULT:FIRST") == "Trip"
            ioc.says("FAULT:TEXT", "Trip 2: ")
