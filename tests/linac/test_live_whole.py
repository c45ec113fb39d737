"""The linac within the one process that has every cavity."""

from pathlib import Path

import numpy as np
import pytest

from tests.linac.rig import TRIP_PV, WHOLE, Site, saved_pulses
from tests.support import Refused, wait_for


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
