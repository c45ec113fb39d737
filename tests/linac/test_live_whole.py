"""The linac within the one process that has every cavity."""

from pathlib import Path

import numpy as np
import pytest

from tests.linac.rig import TRIP_PV, WHOLE, Site, saved_pulses
from tests.station.rig import Pvs, running_ioc, write_config
from tests.support import Refused, free_port, wait_for


def test_a_cascade_is_one_story_and_one_file_that_outlast_a_restart(tmp_path):
    with Site(tmp_path, WHOLE, count=4, linac={"trip_pv": TRIP_PV}) as site:
        linac = site.linac
        detunings = linac.wait("ALONG:DETUNING", lambda it: np.isfinite(it).all())
        assert len(detunings) == 4 and list(linac.get("ALONG:POSITION")) == [1, 2, 3, 4]
        site.sim.put("LINAC:FOLLOWERS", 2)
        site.sim.put("LINAC:FOLLOWERS:LATE", 1)
        site.cascade("CAV03", "Arc", 500)
        path, text = linac.wait("TRIP:FILE", bool), linac.get("TRIP:TEXT")
        assert linac.get("TRIP:FIRST") == "CAV03"
        assert text.startswith("CAV03 went first: arc at")
        np.testing.assert_equal(linac.get("ALONG:TRIP:PULSE"), [1, np.nan, 0, 0])
        assert linac.get("ALONG:TRIP:TIME")[2] == pytest.approx(500, abs=3)

        stamps = saved_pulses(path)
        assert list(stamps) == site.names and len(set(stamps.values())) == 1
        event = site.wait_event("linac_trip", lambda it: it["capture"])
        assert (event["cavity"], event["cavities"]) == ("LINAC", ["CAV03", "CAV04", "CAV01"])
        assert (event["capture"], event["text"]) == (path, text)

        assert site.processes["linac"].stop() == 0
        assert "Traceback" not in site.processes["linac"].stderr
        site.start("linac")
        linac.wait("TRIP:FIRST", "CAV03")
        assert (linac.get("TRIP:TEXT"), linac.get("TRIP:FILE")) == (text, path)
        assert "CAV03 went first" in linac.get("EVENTS")
        # The trip PV is still up, and that is no new trip.
        linac.wait("MISSING:TEXT", "")
        site.clear()
        linac.put("CAPTURE", 1)
        assert list(saved_pulses(linac.get("TRIP:FILE"))) == site.names
        assert linac.get("TRIP:FILE") != path and linac.get("TRIP:FIRST") == "CAV03"
        assert "tester" in site.wait_event("capture")["text"]
        assert site.events("linac_trip") == [event]


@pytest.mark.slow
def test_without_the_key_a_common_cause_is_told_and_raises_no_alert(tmp_path):
    with Site(tmp_path, WHOLE, captures={"enabled": False}) as site:
        site.learn()
        for name in site.names[1:5]:
            site.sim.put(f"{name}:FAULT:REC_DRIFT", 0.7)
        site.linac.says("COMMON:TEXT", "CAV02, CAV03, CAV04 and CAV05")
        site.wait_event("common")
        site.sim.put("LINAC:BEAM_STEP:CAV06", 2)
        site.linac.wait("BEAM:FIRST", "CAV06")
        assert site.linac.get("ALERT:COMMON") == "OK"

        site.cascade("CAV02")
        site.linac.wait("TRIP:FIRST", "CAV02")
        with pytest.raises(Refused):
            site.linac.put("CAPTURE", 1)
        assert site.linac.get("TRIP:FILE") == "" and not list(tmp_path.rglob("*.h5"))


@pytest.mark.slow
def test_a_storm_keeps_its_first_file_within_the_disks_bound(tmp_path):
    with Site(tmp_path, WHOLE, count=2, captures={"max_disk_mb": 5, "pulses_before": 1}) as site:
        site.sim.put("CAV01:FAULT:TRIP:OFF", 1)
        site.cascade("CAV01")
        first = Path(site.linac.wait("TRIP:FILE", bool))
        for _ in range(12):
            site.station("CAV01").pass_pulses(3)
            site.cascade("CAV01")
        site.linac.says("CAPTURE:TEXT", "the trips keep coming")
        wait_for(lambda: len(site.events("linac_trip")) == 13)
        assert 10 <= sum(bool(it["capture"]) for it in site.events("linac_trip")) < 13
        assert first.exists() and 2 <= len(list(first.parent.glob("*.h5"))) < 10
        assert sum(it.stat().st_size for it in tmp_path.rglob("*.h5")) <= 5e6


@pytest.mark.slow
def test_the_story_needs_no_disk(tmp_path):
    (tmp_path / "linac" / "state").mkdir(parents=True)
    (tmp_path / "linac" / "state" / "linac.d").write_text("a file in the folder's place")
    with Site(tmp_path, WHOLE, count=2) as site:
        site.cascade("CAV02", "Quench")
        site.linac.wait("TRIP:FIRST", "CAV02")
        site.linac.says("CAPTURE:TEXT", "Not saved")
        site.linac.says("EVENTS", "will not outlast a restart")


@pytest.mark.slow
def test_a_cavity_called_linac_keeps_its_pvs_and_its_folder(tmp_path):
    with Site(tmp_path, WHOLE, names=["LINAC", "B"]) as site:
        site.station("LINAC").put("CAPTURE", 1)
        assert Path(site.station("LINAC").get("CAPTURE:FILE")).parts[-3] == "LINAC"
        site.linac.put("CAPTURE", 1)
        assert site.linac.prefix == "T:LINAC:ALL:"
        assert list(saved_pulses(site.linac.get("TRIP:FILE"))) == ["LINAC", "B"]
        wait_for(lambda: sorted("cavities" in it for it in site.events("capture")) == [False, True])


@pytest.mark.slow
def test_a_station_that_is_cut_in_pulse_after_pulse_is_one_trip(tmp_path):
    with Site(tmp_path, WHOLE, count=2) as site:
        site.sim.put("CAV02:FAULT:TRIP:OFF", 0)
        site.sim.put("CAV02:FAULT:TRIP:CAUSE", "Arc")
        station = site.station("CAV02")

        def cut_again():
            site.sim.put("CAV02:FAULT:TRIP", 1)
            return station.get("TRIPS") >= 35

        wait_for(cut_again)
        station.pass_pulses(20)
        assert [it["cavities"] for it in site.events("linac_trip")] == [["CAV02"]]
        assert site.linac.get("TRIP:FIRST") == "CAV02"


@pytest.mark.slow
def test_a_station_that_trips_after_the_saved_pulses_is_named(tmp_path):
    site = Site(tmp_path, WHOLE, count=3)
    # So that a busy computer does not make two cascades of them.
    site.patch = "from llrfdiag.ioc.linac import waits; waits._GAP_S = 3.0"
    with site:
        for name in ("CAV03", "CAV01"):
            site.sim.put(f"{name}:FAULT:TRIP:CAUSE", "Arc")
            site.sim.put(f"{name}:FAULT:TRIP", 1)
            site.station(name).wait("TRIPS", 1)
            site.station(name).pass_pulses(4)
        event = site.wait_event("linac_trip")
        assert event["text"].startswith("CAV03 went first") and "Then CAV01: arc" in event["text"]
        assert event["cavities"] == ["CAV03", "CAV01"]


@pytest.mark.slow
def test_at_a_low_rate_the_trip_pv_and_its_cascade_are_one_trip(tmp_path):
    keys = {"defaults": {"calibration": "identity"}, "linac": {"trip_pv": TRIP_PV}}
    with Site(tmp_path, WHOLE, count=2, rate_hz=0.7, **keys) as site:
        site.sim.put("LINAC:FOLLOWERS", 1)
        site.sim.put("LINAC:FOLLOWERS:LATE", 1)
        site.cascade("CAV01", "Command")
        site.station("CAV02").pass_pulses(5)
        assert [it["cavities"] for it in site.events("linac_trip")] == [site.names]


@pytest.mark.slow
def test_two_configurations_without_the_key_still_share_a_state_dir(tmp_path):
    for name in "AB":
        (tmp_path / name).mkdir()
    first, second = (
        write_config(tmp_path / name, {name: {}}, prefix=f"{name}:", state_dir=str(tmp_path))
        for name in "AB"
    )
    with running_ioc(first, free_port()) as (_, pvs):
        Pvs(pvs.client, "A:").wait("HEARTBEAT", bool)
        with running_ioc(second, free_port()) as (process, pvs):
            Pvs(pvs.client, "B:").wait("HEARTBEAT", bool)
            linac = Pvs(pvs.client, "B:LINAC:")
            assert "in use by another IOC" in linac.get("EVENTS")
            assert "in use by another IOC" in linac.get("CAPTURE:TEXT")
            with pytest.raises(Refused):
                linac.put("CAPTURE", 1)
            assert process.stop() == 0 and "ERROR" not in process.stderr
