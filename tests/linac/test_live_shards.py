"""Two shards that share no disk and allow no writes, and the linac's process beside them."""

import contextlib
import signal
import time

import numpy as np
import pytest

from tests.linac.rig import SHARDED, TRIP_PV, Site, saved_pulses

pytestmark = pytest.mark.slow

ODD, EVEN = ["CAV01", "CAV03", "CAV05", "CAV07"], ["CAV02", "CAV04", "CAV06", "CAV08"]
RACK = {"west": {"shares": "rack", "cavities": ["CAV02", "CAV03", "CAV04", "CAV05", "CAV07"]}}


def quiet(site):
    return not any(
        word in it.stderr for it in site.processes.values() for word in ("Traceback", "ERROR")
    )


def test_a_killed_shard_is_named_and_the_other_still_tells(tmp_path):
    keys = {"linac": {"trip_pv": TRIP_PV, "groups": RACK}}
    limits = {"limits": {"beam_phase_deg": [1.5, 5]}}
    with Site(tmp_path, SHARDED, count=8, defaults=limits, **keys) as site:
        linac = site.linac
        site.cascade("CAV04", "Quench")
        stamps = saved_pulses(linac.wait("TRIP:FILE", bool))
        assert linac.get("TRIP:FIRST") == "CAV04"
        assert list(stamps) == site.names and len(set(stamps.values())) == 1
        site.clear()

        site.processes["two"].kill()
        lost = site.wait_event("shard_lost")
        assert lost["cavities"] == EVEN and "SHARD2" in lost["text"] and "is down" in lost["text"]
        assert (linac.get("MISSING"), linac.get("MISSING:TEXT")) == (4, lost["text"])
        assert np.isnan(linac.get("ALONG:DETUNING")).tolist() == [False, True] * 4

        site.cascade("CAV05")
        assert list(saved_pulses(linac.wait("TRIP:FILE", bool))) == ODD
        assert linac.get("TRIP:FIRST") == "CAV05" and "SHARD2" in linac.get("TRIP:TEXT")
        assert "Saved 4 of 8" in linac.get("CAPTURE:TEXT")
        site.clear(ODD)

        site.learn(ODD)
        site.sim.put("LINAC:SHIFT:west", 0.5)
        linac.wait("ALERT:COMMON", "Minor")
        assert "group west" in linac.get("COMMON:TEXT")
        assert site.wait_event("common")["cavities"] == ["CAV03", "CAV05", "CAV07"]
        site.sim.put("LINAC:BEAM_STEP:CAV03", 2)
        linac.wait("BEAM:FIRST", "CAV03")
        site.station("CAV05").says("FAULT:TEXT", "begins upstream, at CAV03")

        site.start("two")
        assert site.wait_event("shard_back")["cavities"] == EVEN
        assert quiet(site)
        site.processes["linac"].kill()
        site.station("CAV05").wait("FAULT:TEXT", lambda text: "upstream" not in text)


@contextlib.contextmanager
def stopped(process):
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


def test_a_shard_that_stands_still_through_a_trip_is_named(tmp_path):
    with Site(tmp_path, SHARDED, count=4) as site:
        linac = site.linac
        with stopped(site.processes["two"]):
            site.cascade("CAV02")
            assert list(saved_pulses(linac.wait("TRIP:FILE", bool))) == ["CAV01", "CAV03"]
            text = linac.get("TRIP:TEXT")
            assert "Not seen: CAV02, CAV04 (SHARD2" in text and "may have been first" in text
            assert site.wait_event("shard_lost")["cavities"] == ["CAV02", "CAV04"]
            assert "is late" in text
        site.wait_event("shard_back")
        assert len(site.events("linac_trip")) == 1 and quiet(site)


def test_a_late_shard_adds_what_it_saw(tmp_path):
    site = Site(tmp_path, SHARDED, count=4)
    # So that the test has time to stop the shard between the trip and the linac's question.
    site.patch = "from llrfdiag.ioc.linac import waits; waits._GAP_S = 6.0"
    # After 10 s, libca would take a stopped shard for one that is down.
    site.patch += "; import os; os.environ['EPICS_CA_CONN_TMO'] = '120'"
    with site:
        linac = site.linac
        site.sim.put("LINAC:CASCADE:CAV01", 1)
        site.station("CAV04").wait("STATE", "RF off")
        site.station("CAV02").wait("STATE", "RF off")
        with stopped(site.processes["two"]):
            path = linac.wait("TRIP:FILE", bool)
            assert "is late" in linac.get("CAPTURE:TEXT")
            # Their notices of their own trips had come before.
            assert site.wait_event("linac_trip")["cavities"] == site.names
        linac.wait("MISSING", 0)
        site.clear()

        site.sim.put("LINAC:FOLLOWERS", 0)
        site.sim.put("LINAC:CASCADE:CAV03", 1)
        site.station("CAV03").wait("STATE", "RF off")
        site.station("CAV02").pass_pulses(3)
        with stopped(site.processes["two"]):
            path = linac.wait("TRIP:FILE", lambda it: it not in ("", path))
            assert linac.get("TRIP:TEXT").startswith("CAV03 went first of those seen")
        text = linac.says("TRIP:TEXT", "CAV03 went first:")
        assert site.wait_event("linac_trip", lambda it: it["text"] == text)["capture"] == path
        assert len(site.events("linac_trip")) == 2 and linac.get("TRIP:FILE") == path
        assert quiet(site)


def test_pulses_are_still_there_for_a_request_that_is_late(tmp_path):
    with Site(tmp_path, SHARDED, count=2, rate_hz=40) as site:
        site.station("CAV02").pass_pulses(80)
        with stopped(site.processes["linac"]):
            site.sim.put("LINAC:CASCADE:CAV01", 1)
            site.station("CAV01").wait("TRIPS", 1)
            time.sleep(0.5)
        outcome = site.linac.says("CAPTURE:TEXT", "aved")
        # On a busy computer it can be later than a second, and must then say so.
        assert outcome == "Saved 2 of 2 stations." or "too late" in outcome
        assert site.linac.get("TRIP:FIRST") == "CAV01"


def test_a_restarted_linac_keeps_its_last_trip_and_tells_one_that_it_missed(tmp_path):
    with Site(tmp_path, SHARDED, count=4) as site:
        linac = site.linac
        site.cascade("CAV01")
        site.wait_event("linac_trip", lambda it: it["capture"])
        site.clear()
        site.processes["linac"].kill()
        site.start("linac")
        site.wait_running()
        assert linac.get("TRIP:FIRST") == "CAV01"
        linac.put("CAPTURE", 1)
        assert list(saved_pulses(linac.get("TRIP:FILE"))) == site.names
        assert len(site.events("linac_trip")) == 1

        assert site.processes["linac"].stop() == 0
        site.sim.put("CAV04:FAULT:TRIP:CAUSE", "Arc")
        site.sim.put("LINAC:CASCADE:CAV04", 1)
        site.station("CAV04").wait("STATE", "RF off")
        site.start("linac")
        linac.says("TRIP:TEXT", "CAV04 went first: arc")
        site.wait_event("linac_trip", lambda it: it["cavities"][0] == "CAV04")
        assert len(site.events("linac_trip")) == 2 and not site.events("shard_lost")


def test_over_pv_access_alone(tmp_path):
    with Site(tmp_path, SHARDED, count=2, protocols=["pva"]) as site:
        site.cascade("CAV02")
        assert list(saved_pulses(site.linac.wait("TRIP:FILE", bool))) == site.names
        assert site.linac.get("TRIP:FIRST") == "CAV02" and quiet(site)


def test_a_shard_that_cannot_find_the_linac_is_named_and_its_trip_is_told(tmp_path):
    with Site(tmp_path, SHARDED, count=2) as site:
        site.processes["two"].stop()
        site.start("two", finds=["sim"])
        site.wait_running(["CAV02"])
        site.linac.says("MISSING:TEXT", "cannot find the linac's PVs")
        site.cascade("CAV02")
        site.linac.wait("TRIP:FIRST", "CAV02")
        assert list(saved_pulses(site.linac.wait("TRIP:FILE", bool))) == ["CAV01"]
