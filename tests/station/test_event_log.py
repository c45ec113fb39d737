"""What is annunciated and logged, through dropouts, calibrations and a crash."""

import re
import time
from pathlib import Path

import numpy as np
import pytest

from llrfdiag.formats.calibrations import load_calibration
from llrfdiag.ioc.history.database import Database, history_path
from llrfdiag.ioc.history.week import DAY, NAMES
from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.records import AlarmStatus
from tests.station.rig import IDENTITY, INVALID, MAJOR, MINOR, Script, running_ioc, write_config
from tests.support import wait_for
from tests.support.client import Refused

ALERTS = [suffix for suffix in CAVITY_PVS if suffix.startswith("ALERT:")]
ARCHIVE = 2


def severities(readings):
    return [reading.severity for reading in readings]


def gain_in(text, words="Forward chain gain change"):
    """Its last digits are noise, and depend on which pulses the IOC had by then."""
    return round(float(re.search(rf"{words} (\+[\d.]+)", text)[1]), 2)


def test_a_fault_is_annunciated_and_logged_once_until_a_calibration_owns_up_to_it(tmp_path, events):
    config = write_config(tmp_path)
    with Script() as script:
        with running_ioc(config, script.port) as (_, ioc):
            alerts = {suffix: ioc.monitor(suffix) for suffix in ALERTS}
            texts = ioc.monitor("FAULT:TEXT", ARCHIVE)
            script.wait_watched(150)
            script.play_until(lambda: ioc.get("STATE") == "Running")
            assert all(severities(readings) == [0] for readings in alerts.values())

            script.station.inject(forward_gain_db=0.8)
            script.play_until(lambda: ioc.get("CAPTURE:FILE"))
            assert ioc.read("LEAD")[:2] == ("FWD_GAIN", MAJOR)
            assert gain_in(ioc.get("LEAD:TEXT")) == 0.8 and "+/-" in ioc.get("LEAD:TEXT")
            assert ioc.get("LEAD:DAY")[-1] == pytest.approx(400, abs=5)
            # Its size changes, and its verdict does not.
            archived = len(texts)
            script.station.inject(forward_gain_db=1.0)
            script.play_until(lambda: "+1.00 dB" in ioc.get("FAULT:TEXT"))
            assert len(texts) == archived and "+0.80 dB" in texts[-1].value

            ioc.wait("STATE", "Stale")
            with pytest.raises(Refused):
                ioc.put("CAL:START", 1)
            script.play_until(lambda: ioc.get("STATE") == "Running")
            assert severities(alerts.pop("ALERT:FORWARD")) == [0, MAJOR]
            assert severities(alerts.pop("ALERT:INPUT"))[:2] == [0, MAJOR]
            assert {len(readings) for readings in alerts.values()} == {1}
            wait_for(lambda: events("input_back"))

        # It has been killed.
        with running_ioc(config, script.port) as (_, ioc):
            alert = ioc.monitor("ALERT:FORWARD")
            ioc.says("CAL:CONFIRM", "MAJOR Forward chain, before the IOC's restart")
            ioc.says("FAULT:TEXT", "Last seen: MAJOR Forward chain")
            assert "MAJOR: Forward chain +0.80 dB" in ioc.get("FAULT:LAST:TEXT")
            script.wait_watched(150)
            script.play_until(lambda: ioc.get("FAULT") == "Forward chain")
            assert severities(alert) == [MAJOR]
            assert gain_in(ioc.get("CAL:CONFIRM"), "MAJOR Forward chain gain change") == 1
            ioc.press("CAL:START")
            script.play_until(lambda: ioc.get("FAULT") == "None")
            assert gain_in(ioc.get("CAL:ZEROED"), "Zeroed: Forward chain gain change") == 1
            assert "fault" not in ioc.get("CAL:CONFIRM")
            (cleared,) = wait_for(lambda: events("cleared"))

    (fault,) = events("fault")
    assert fault["faults"] == cleared["faults"] == ["forward_chain"]
    assert "+0.80 dB. Inspect the DAC" in fault["text"] and Path(fault["capture"]).is_file()
    assert "cleared after a calibration" in cleared["text"]
    assert "killed" in events("started")[1]["text"]
    assert "'tester' at 127.0.0.1" in events("refused")[0]["text"]
    assert "no pulse arrives" in events("input_lost")[0]["text"]
    first, second = (event["text"] for event in events("calibration"))
    assert "from the first pulses" in first
    assert "by 'tester'" in second and gain_in(second) == 1 and "(MAJOR)" in second
    record = load_calibration(tmp_path / "state" / "CAV01" / "calibration.json")
    assert record.zeroed["forward_gain_db"] == pytest.approx(1, abs=0.01)


def test_arcs_trips_and_edits_are_counted_and_logged(tmp_path, events):
    config = write_config(tmp_path, defaults=IDENTITY, captures={"pulses_after": 2})
    with Script() as script, running_ioc(config, script.port) as (process, ioc):
        script.wait_watched(150)
        script.play_until(lambda: ioc.get("STATE") == "Running")
        alert, arcs_ns = ioc.monitor("ALERT:QL"), []
        for gap in (1, 8) * 7 + (8,):
            script.station.arc()
            script.play(1 + gap)
            arcs_ns.append(script.stamps[-1 - gap])
        ioc.wait("ARCS", 15)
        ioc.says("FAULT:LAST:TEXT", "15 in the last hour")
        assert (ioc.get("FAULT"), ioc.get("ARCS:HOUR")) == ("None", 15)
        assert severities(alert) == [0, MAJOR] and ioc.read("ARCS").time_ns == arcs_ns[-1]
        assert ioc.get("ALERT:STORAGE") == "OK" and ioc.get("EVENTS").count("Arc") == 1

        # An interlock takes the RF away after an arc, and the run-up stays on show.
        script.station.arc()
        script.play(1)
        script.station.operate(rf_enabled=False)
        script.play_until(lambda: ioc.get("ARCS") == 16)
        run_up = ioc.get("FWD_DRIFT:RUN_UP")
        script.play(20)
        assert np.isfinite(run_up).sum() > 60
        np.testing.assert_array_equal(ioc.get("FWD_DRIFT:RUN_UP"), run_up)
        assert ioc.read("LEAD:SHARE").severity == INVALID
        script.station.operate(rf_enabled=True)
        script.play_until(lambda: ioc.read("ALARM:QL")[:2] == ("OK", 0))
        assert not events("fault", "cleared")

        # A loss that lasts is no arc.
        script.station.inject(loaded_q_change_percent=-40)
        script.play_until(lambda: events("fault"))
        script.station.clear()

        for drift_deg, status in ((2, AlarmStatus.HIGH), (-2, AlarmStatus.LOW)):
            script.station.inject(receiver_drift_deg=drift_deg)
            script.play_until(lambda it=(MINOR, status): ioc.read("REC_DRIFT")[1:3] == it)

        with pytest.raises(Refused):
            ioc.put("REC_DRIFT.LOW", -5)
        assert "REC_DRIFT.LOW was not changed: the limits must" in ioc.get("LIMITS:TEXT")
        assert ioc.read("LIMITS:TEXT").severity == MINOR
        ioc.put("REC_DRIFT.LOW", -2.5)
        assert ioc.read("LIMITS:TEXT").severity == 0
        script.play_until(lambda: ioc.get("FAULT") == "None")
        # A value that hovers at its limit.
        for _ in range(4):
            script.station.inject(detuning_hz=3500)
            script.play_until(lambda: ioc.get("FAULT") == "Cavity detuning")
            script.station.inject(detuning_hz=0)
            script.play_until(lambda: ioc.get("FAULT") == "None")
        assert process.stop() == 0

    arcs = events("arc")
    assert len(arcs) == 16 and Path(arcs[0]["capture"]).is_file()
    assert "came back" in arcs[0]["text"] and "the RF went off" in arcs[-1]["text"]
    assert [event["kind"] for event in events("rf_off", "rf_on")] == ["rf_off", "rf_on"]
    assert [event["faults"] for event in events("fault")][:3] == [
        ["loaded_q"],
        *[["receiver_chain"]] * 2,
    ]
    (edit,) = events("limit")
    assert edit["text"] == "REC_DRIFT.LOW changed from -1 to -2.5 by 'tester' at 127.0.0.1"
    *_, edited, mended = (event["text"] for event in events("cleared"))
    assert "after an edit of a limit" in edited and mended.startswith("Cavity detuning cleared:")
    assert [event["text"].partition(":")[0] for event in events("fault")[3:]] == [
        "MINOR",
        "MINOR again",
    ]
    assert events("stopped")


def test_a_stored_week_is_plotted_and_forecast_and_an_old_alert_ends_once_disproved(
    tmp_path, events
):
    database, now = Database(history_path(tmp_path / "state", "CAV01")), int(time.time() // 60)
    for age in range(1, 2 * DAY):
        means = dict.fromkeys(NAMES, 0.0) | {"forward_drift_deg": max(0.6 - 0.1 * age / 60, 0)}
        database.put_minute(now - age, list(means.values()))
    database.put_fact("arcs", 7)
    database.put_fact("input", 2)
    database.put_fact("faults", {"receiver_chain": 2})
    database.write()
    config = write_config(tmp_path, defaults=IDENTITY)
    with Script() as script, running_ioc(config, script.port) as (_, ioc):
        assert (ioc.get("ARCS"), ioc.get("ALERT:RECEIVER")) == (7, "Major")
        assert ioc.get("ALERT:INPUT") == "Major"
        day, hours = ioc.get("FWD_DRIFT:DAY"), ioc.get("TREND:HOURS")
        assert np.interp(-3, hours, day) == pytest.approx(0.3, abs=0.01)
        assert np.isfinite(ioc.get("FWD_DRIFT:WEEK")).sum() == pytest.approx(2 * DAY / 10, abs=1)
        script.station.inject(forward_drift_deg=0.6)
        script.wait_watched(150)
        ioc.wait("FWD_DRIFT:FORECAST", "No forecast: it is not being measured")
        script.play_until(lambda: ioc.read("FWD_DRIFT:TIME_TO_LIMIT").severity == 0)
        assert ioc.get("FWD_DRIFT:TIME_TO_LIMIT") == pytest.approx(4, abs=0.1)
        assert ioc.get("FWD_DRIFT:RATE") == pytest.approx(0.1, abs=0.002)
        assert ioc.read("REC_DRIFT:RATE").severity == INVALID
        ioc.put("FWD_DRIFT.HIGH", 2)
        script.play_until(lambda: "reaches 2 deg in 1" in ioc.get("FWD_DRIFT:FORECAST"))
        assert ioc.get("ALERT:RECEIVER") == "Major" or events("cleared")
        ioc.put("FAULT:RESET", 1)
        script.play_until(lambda: ioc.get("ALERT:RECEIVER") == "OK" and events("cleared"))
