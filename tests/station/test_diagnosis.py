"""The simulator and the IOC as two processes, as an operator meets them."""

import itertools
import json
import re
import sys
import time

import numpy as np
import pytest

from llrfdiag.cli import main
from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.kinds import Kind
from llrfdiag.ioc.pvs.status import ALARM_OF, ALERT_OF
from llrfdiag.ioc.pvs.values import HEADLINES
from tests.station.rig import EIGHT_ARRAYS, INVALID, MAJOR, MINOR, Pvs, running_ioc, write_config
from tests.support import Process, wait_for
from tests.support.client import Refused

DBE_ARCHIVER = 2 | 4
REFERENCE = {part: f"SIM:{{name}}:REFERENCE:{part.upper()}" for part in "iq"}


@pytest.fixture(scope="module")
def started(simulator, tmp_path_factory):
    cavities = {
        "CAV01": {"inputs": EIGHT_ARRAYS | {"reference": REFERENCE}},
        "CAV02": {"inputs": EIGHT_ARRAYS | {"drive": None}},
    }
    config = write_config(tmp_path_factory.mktemp("live"), cavities, {"inputs": {}})
    with running_ioc(config, simulator.port) as (process, pvs):
        pvs.config, pvs.process = config, process
        yield pvs
        assert "Traceback" not in process.stderr


@pytest.fixture
def ioc(started, sim):
    started.running()
    Pvs(started.client, "T:CAV02:").running()
    started.wait("FAULT", "None")
    started.put("FAULT:RESET", 1)
    return started


def raised(ioc):
    return {suffix for suffix in ALARM_OF.values() if ioc.get(suffix) != "OK"}


def test_pyepics_reads_a_proper_record(ioc, sim):
    sim.put("FAULT:FWD_DRIFT", 2)
    ioc.wait("FAULT", "Forward chain")
    code = (
        "import epics, json\n"
        "pv = epics.PV('T:CAV01:FWD_DRIFT', form='time')\n"
        "pv.wait_for_connection(30)\n"
        "read = pv.get_with_metadata(with_ctrlvars=True, use_monitor=False, timeout=30)\n"
        "read['text'] = epics.caget('T:CAV01:FAULT:TEXT', as_string=True, timeout=30)\n"
        "read['description'] = epics.caget('T:CAV01:FWD_DRIFT.DESC', timeout=30)\n"
        "print(json.dumps(read, default=str))"
    )
    with Process([sys.executable, "-c", code], sources=[ioc.process.port]) as client:
        assert client.wait() == 0
    read = json.loads(client.stdout)
    assert read["value"] == pytest.approx(2, abs=0.3)
    assert (read["units"], read["precision"], read["severity"]) == ("deg", 3, MINOR)
    assert (read["upper_warning_limit"], read["lower_alarm_limit"]) == (1, -3)
    assert read["description"] == "Forward chain drift"
    assert "deg" in read["text"]
    assert read["timestamp"] == pytest.approx(time.time(), abs=60)


@pytest.mark.parametrize(
    ("value", "size", "fault", "alarm", "severity"),
    [
        ("DETUNING", -4000, "Cavity detuning", "DETUNING", MINOR),
        ("FWD_DRIFT", 4, "Forward chain", "FORWARD", MAJOR),
        ("FWD_GAIN", -0.35, "Forward chain", "FORWARD", MINOR),
        ("REC_DRIFT", -2, "Receiver chain", "RECEIVER", MINOR),
        ("REC_GAIN", 0.8, "Receiver chain", "RECEIVER", MAJOR),
        ("FWD_MON_DRIFT", 2, "Forward monitor", "FWD_MON", MINOR),
        ("FWD_MON_GAIN", 0.8, "Forward monitor", "FWD_MON", MAJOR),
        ("REFL_MON_DRIFT", -4, "Reflected monitor", "REFL_MON", MAJOR),
        ("REFL_MON_GAIN", 0.35, "Reflected monitor", "REFL_MON", MINOR),
        ("QL_CHANGE", -16, "Loaded Q", "QL", MINOR),
    ],
)
def test_each_fault_is_placed_sized_and_latched(ioc, sim, value, size, fault, alarm, severity):
    sim.put(f"FAULT:{value}", size)
    ioc.wait("FAULT", fault)
    ioc.near(value, size, 0.2 * abs(size))
    assert raised(ioc) == {f"ALARM:{alarm}"}
    for suffix in (value, "FAULT", f"ALARM:{alarm}"):
        assert ioc.read(suffix).severity == severity
    assert CAVITY_PVS[value].units in ioc.get("FAULT:TEXT")
    assert ioc.client.get("T:CAV02:FAULT") == "None"
    sim.put("FAULT:CLEAR", 1)
    ioc.wait("FAULT", "None")
    assert (ioc.get("FAULT:FIRST"), ioc.read(value).severity) == (fault, 0)
    ioc.put("FAULT:RESET", 1)
    assert ioc.get("FAULT:FIRST") == "None"
    ioc.wait("FAULT:RESET", "Idle")


@pytest.mark.parametrize(
    ("fault", "words"), [("OSCILLATOR", "local oscillator"), ("REF_CABLE", "cable")]
)
def test_a_drift_of_the_reference_is_named_sounded_and_logged(ioc, sim, fault, words):
    sim.put(f"FAULT:{fault}", 4)
    ioc.wait("FAULT", "Reference")
    assert raised(ioc) == {"ALARM:REFERENCE"}
    assert ioc.read("ALERT:REFERENCE").severity == ioc.read("REF_DRIFT").severity == MAJOR
    assert abs(ioc.get("REF_DRIFT")) == pytest.approx(4, abs=0.3)
    assert 0 < ioc.get("REF_DRIFT:SIGMA") < 0.1 and abs(ioc.get("FWD_DRIFT")) < 0.5
    assert words in ioc.get("FAULT:TEXT") and "may be" not in ioc.get("FAULT:TEXT")
    ioc.wait("LEAD", "REF_DRIFT")
    assert abs(ioc.get("REF_DRIFT:DAY")[-1]) > 3
    ioc.says("EVENTS", "MAJOR: Reference")
    ioc.says("REF_DRIFT:FORECAST", "less than three hours")
    ioc.says("CAL:CONFIRM", "MAJOR Reference drift")


def test_edited_limits_of_the_reference_are_in_force_and_stored(ioc, sim):
    stored = ioc.config.parent / "state" / "CAV01" / "limits.json"
    sim.put("FAULT:REF_CABLE", 2)
    ioc.wait("ALARM:REFERENCE", "Minor")
    for field, limit in (("HIGH", 2.9), ("LOW", -2.9)):
        ioc.put(f"REF_DRIFT.{field}", limit)
    ioc.wait("FAULT", "None")
    wait_for(lambda: stored.exists() and json.loads(stored.read_text())["version"] == 3)
    for field, limit in (("HIGH", 1), ("LOW", -1)):
        ioc.put(f"REF_DRIFT.{field}", limit)


def test_a_cavity_hears_nothing_of_what_it_does_not_use(ioc):
    other = Pvs(ioc.client, "T:CAV02:")
    assert (ioc.get("REF_INPUT"), other.get("REF_INPUT")) == ("Used", "Not used")
    assert other.read("ALARM:REFERENCE")[:2] == other.read("ALERT:REFERENCE")[:2] == ("OK", 0)
    for suffix in ("REF_DRIFT", "WF:REFERENCE:AMP", "DETUNING:SWING"):
        assert other.read(suffix).severity == INVALID
    texts = other.get("INVALID:TEXT") + other.get("FAULT:TEXT") + other.get("CAL:CONFIRM")
    assert not re.search("REF_|eference|SWING|LOSS", texts)
    assert "superconducting" in other.get("DETUNING:SWING:TEXT")


def test_three_faults_at_once_are_each_measured(ioc, sim):
    sim.put("FAULT:REC_DRIFT", -2)
    ioc.wait("FAULT", "Receiver chain")
    sim.put("FAULT:FWD_DRIFT", 4)
    sim.put("FAULT:DETUNING", 4000)
    wait_for(lambda: raised(ioc) == {"ALARM:DETUNING", "ALARM:FORWARD", "ALARM:RECEIVER"})
    assert (ioc.get("FAULT"), ioc.get("FAULT:FIRST")) == ("Multiple", "Receiver chain")
    assert ioc.client.get("T:ALARM") == "Major"
    for value, size in (("REC_DRIFT", -2), ("FWD_DRIFT", 4), ("DETUNING", 4000)):
        ioc.near(value, size, 0.15 * abs(size))


def test_new_droop_is_the_forward_chain_s_and_hides_no_standing_fault(ioc, sim):
    sim.put("FAULT:DETUNING", 4000)
    ioc.wait("FAULT", "Cavity detuning")
    rejected, detuning = ioc.get("REJECTED"), ioc.monitor("ALARM:DETUNING")
    assert 0 <= ioc.get("FWD_DISTORTION") < 0.2
    sim.put("FAULT:DROOP", 6)
    ioc.wait("ALARM:FORWARD", "Minor")
    ioc.pass_pulses(12)
    assert raised(ioc) == {"ALARM:DETUNING", "ALARM:FORWARD"}
    distortion = ioc.read("FWD_DISTORTION")
    assert 1 < distortion.value < 3
    assert (distortion.severity, ioc.read("FWD_DRIFT").severity) == (MINOR, 0)
    assert "Forward chain distortion" in ioc.get("FAULT:TEXT")
    assert ioc.get("MISFIT") > 3
    assert [(each.value, each.severity) for each in detuning] == [("Minor", MINOR)]
    sim.put("FAULT:DETUNING", 0)
    ioc.wait("FAULT", "Forward chain")
    assert ioc.get("REJECTED") == rejected


def test_new_ripple_is_distortion_of_the_forward_chain_and_nothing_else(ioc, sim):
    rejected = ioc.get("REJECTED")
    sim.put("FAULT:RIPPLE", 2)
    ioc.wait("FAULT", "Forward chain")
    faults = ioc.monitor("FAULT")
    ioc.pass_pulses(40)
    assert raised(ioc) == {"ALARM:FORWARD"}
    # A sinusoid's rms is its peak over the root of 2.
    distortion = ioc.read("FWD_DISTORTION")
    assert distortion.value == pytest.approx(100 * np.radians(2) / np.sqrt(2), rel=0.1)
    assert (distortion.severity, ioc.read("FWD_DRIFT").severity) == (MINOR, 0)
    assert "Forward chain distortion" in ioc.get("FAULT:TEXT")
    assert {fault.value for fault in faults} == {"Forward chain"}
    assert ioc.get("REJECTED") == rejected
    sim.put("FAULT:CLEAR", 1)
    ioc.wait("FAULT", "None")


def test_a_healthy_station_has_small_sigmas_and_a_misfit_near_one(ioc):
    ioc.pass_pulses(12)
    for suffix in HEADLINES:
        sigma = ioc.read(f"{suffix}:SIGMA")
        assert (0 < sigma.value < ioc.get(f"{suffix}.HIGH") / 10, sigma.severity) == (True, 0)
    assert 0.5 < ioc.get("MISFIT") < 2


def test_a_value_is_invalid_while_its_edited_limits_are_too_narrow_for_its_sigma(ioc):
    # A healthy monitor reads 0, which stays inside the narrowest limits.
    for field, limit in (("HIGH", 1e-6), ("LOW", -1e-6)):
        ioc.put(f"FWD_MON_DRIFT.{field}", limit)
    ioc.says("INVALID:TEXT", "FWD_MON_DRIFT")
    assert ioc.read("FWD_MON_DRIFT").severity == INVALID
    for field, limit in (("HIGH", 1), ("LOW", -1)):
        ioc.put(f"FWD_MON_DRIFT.{field}", limit)
    wait_for(lambda: ioc.read("FWD_MON_DRIFT").severity == 0)


def test_an_arc_of_one_pulse_is_shown_latched_and_captured(ioc, sim, capsys):
    # A capture that is still open would take this fault in as well.
    ioc.pass_pulses(12)
    changes = ioc.monitor("QL_CHANGE", DBE_ARCHIVER)
    sim.put("FAULT:ARC", 1)
    ioc.wait("FAULT:FIRST", "Loaded Q")
    capture = ioc.says("CAPTURE:FILE", "loaded_q")
    ioc.wait("FAULT", "None")
    assert "%" in ioc.get("FAULT:FIRST:TEXT")
    arc = next(change for change in changes if change.severity == MAJOR)
    assert arc.value < -25
    assert main(["analyze", str(ioc.config), capture, "--json"]) == 0
    pulses = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert [pulse["pulse"] for pulse in pulses if "loaded_q" in pulse["faults"]] == [
        len(pulses) - 9
    ]


@pytest.mark.parametrize("kind", ["Arc", "Quench"])
def test_a_loss_is_named_and_timed_and_its_half_bandwidth_is_kept(ioc, sim, kind):
    onsets = ioc.monitor("LOSS_ONSET", DBE_ARCHIVER)
    sim.put(f"FAULT:{kind.upper()}", 1)
    wait_for(lambda: len(onsets) == 2)
    true_us = sim.wait("TRUE:LOSS_ONSET", lambda it: it > 0)
    assert onsets[1][:2] == (pytest.approx(true_us, abs=15), 0)
    assert ioc.get("LOSS_KIND") == kind and 0 < ioc.get("LOSS_ONSET:SIGMA") < 15
    assert re.search(rf"{kind.lower()} \w+ 6\d\d us", ioc.says("FAULT:FIRST:TEXT", " us"))
    assert re.search(r"from 6\d\d", ioc.says("FAULT:LAST:TEXT", f"{kind} "))
    trace = ioc.read("FAULT:PULSE:HALF_BW")
    assert trace.time_ns == onsets[1].time_ns and kind.lower() in ioc.get("FAULT:PULSE:TEXT")
    assert np.mean(trace.value[400:600]) == pytest.approx(25e3, rel=0.05)
    assert np.mean(trace.value[900:940]) == pytest.approx(25e3 / 0.4, rel=0.15)


def test_a_line_of_microphonics_shows_at_its_alias_until_the_rf_stops(ioc, sim):
    # An archiver is content with one in a minute, and a read must not have to wait for that.
    ioc.monitor("DETUNING:LINE1:FREQ", DBE_ARCHIVER)
    shown = Pvs(ioc.client, "T:CAV02:").monitor("DETUNING:SPECTRUM")
    sim.put("FAULT:MICROPHONICS", 700)
    # The simulator's 47 Hz, at 40 pulses a second. A line that has only just begun is broad.
    named = re.compile(r"Line at [67]\.\d Hz \(or 3.*, 4[67]\.\d")
    ioc.wait("DETUNING:SPECTRUM:TEXT", named.search, timeout=50)
    ioc.wait("DETUNING:LINE1:FREQ", lambda it: abs(it - 7) < 0.3, timeout=50)
    wait_for(lambda: len(shown) > 1 and shown[-1].severity == 0)
    sim.put("RF", 0)
    ioc.wait("STATE", "RF off")
    assert {ioc.read(it).severity for it in ("DETUNING:SPECTRUM", "DETUNING:RMS")} == {INVALID}
    assert ioc.get("DETUNING:SPECTRUM:TEXT").startswith("No spectrum: ")


def test_ordinary_operation_blames_nothing(ioc, sim):
    alerts = [ioc.monitor(suffix) for suffix in ALERT_OF.values()]
    for suffix, value in (("SETPOINT:AMP", 0.7), ("SETPOINT:PHASE", 100), ("FLATTOP", 0.5)):
        sim.put(suffix, value)
        ioc.pass_pulses(12)
    sim.put("RF", 0)
    ioc.wait("STATE", "RF off")
    assert ioc.read("DETUNING").severity == INVALID
    assert ioc.read("FAULT")[:2] == ("None", 0)
    assert ioc.get("ALARM:INPUT") == "OK"
    ioc.press("CAL:START")
    assert "refused" in ioc.get("CAL:TEXT")
    sim.put("RF", 1)
    ioc.running()
    ioc.pass_pulses(12)
    assert ioc.get("FAULT:FIRST") == "None"
    # Those of an earlier test may still fall.
    assert all(a.severity > b.severity for it in alerts for a, b in itertools.pairwise(it))
    assert ioc.read("CAL:TEXT").severity == MINOR
    ioc.put("FAULT:RESET", 1)
    assert ioc.read("CAL:TEXT").severity == 0


def test_a_fault_outlasts_the_trip_that_it_causes(ioc, sim):
    sim.put("FAULT:REC_DRIFT", 4)
    ioc.wait("FAULT", "Receiver chain")
    sim.put("RF", 0)
    ioc.wait("STATE", "RF off")
    assert ioc.read("FAULT")[:2] == ("Receiver chain", MAJOR)
    assert ioc.get("FAULT:TEXT").startswith("RF is off")


def test_a_lost_channel_is_no_data_and_no_station_fault(ioc, sim):
    faults = ioc.monitor("FAULT")
    sim.put("FAULT:STOP:PICKUP", 1)
    ioc.wait("FAULT", "No data")
    assert ioc.read("ALARM:INPUT")[:2] == ("Major", MAJOR)
    assert "SIM:CAV01:PICKUP" in ioc.says("STATE:TEXT", "PICKUP")
    assert ioc.get("MISSED") > 0
    assert ioc.client.get("T:CAV02:STATE") == "Running"
    sim.put("FAULT:STOP:PICKUP", 0)
    ioc.running()
    ioc.pass_pulses(12)
    assert [fault.value for fault in faults] == ["None", "No data", "None"]


def test_without_a_command_only_the_forward_chain_is_unknown(ioc):
    other = Pvs(ioc.client, "T:CAV02:")
    assert other.read("FWD_DRIFT").severity == other.read("ALARM:FORWARD").severity == INVALID
    assert (
        other.read("FWD_DRIFT:SIGMA").severity == other.read("FWD_DISTORTION").severity == INVALID
    )
    reasons = other.get("INVALID:TEXT")
    assert [word in reasons for word in ("FWD_DRIFT", "FWD_DISTORTION", "SIGMA")] == [
        True,
        True,
        False,
    ]
    assert other.read("REC_DRIFT").severity == other.read("FAULT").severity == 0
    assert other.read("WF:DRIVE:AMP").severity == INVALID


def test_waveforms_are_there_for_a_plain_read_and_for_a_monitor(ioc, sim):
    sim.put("FAULT:REC_DRIFT", 2)
    ioc.wait("FAULT", "Receiver chain")
    for suffix, pv in CAVITY_PVS.items():
        if suffix.startswith("WF:"):
            assert (len(ioc.get(suffix)), ioc.read(suffix).severity) == (1000, 0), pv
    assert ioc.get("WF:TIME")[500] == 500
    assert np.mean(ioc.get("WF:REC_DRIFT")[500:900]) == pytest.approx(2, abs=0.3)
    assert np.mean(ioc.get("WF:HALF_BW")[500:900]) == pytest.approx(25e3, rel=0.03)
    assert np.mean(ioc.get("WF:PICKUP:AMP")[500:900]) == pytest.approx(1, abs=0.05)
    updates = ioc.monitor("WF:DETUNING")
    wait_for(lambda: len(updates) > 3)
    assert not np.array_equal(updates[1].value, updates[2].value, equal_nan=True)


def test_the_archiver_gets_fewer_samples_than_a_screen_and_all_in_order(ioc):
    screen, archive = ioc.monitor("HALF_BW"), ioc.monitor("HALF_BW", DBE_ARCHIVER)
    beats = ioc.client.monitor("T:HEARTBEAT")
    wait_for(lambda: len(archive) > 2 and len(beats) > 1)
    assert len(screen) > len(archive)
    assert (np.diff([sample.time_ns for sample in screen]) > 0).all()
    ioc.near("RATE", 40, 10)
    assert ioc.get("LATENCY") > 0


def test_limits_are_edited_live_and_nonsense_is_refused(ioc, sim):
    sim.put("FAULT:FWD_DRIFT", 0.7)
    ioc.near("FWD_DRIFT", 0.7, 0.25)
    ioc.put("FWD_DRIFT.HIGH", 0.3)
    ioc.wait("FAULT", "Forward chain")
    for field, value in (("HIGH", 4), ("HIGH", -0.5), ("LOLO", 0), ("HIHI", float("nan"))):
        with pytest.raises(Refused):
            ioc.put(f"FWD_DRIFT.{field}", value)
    ioc.put("FWD_DRIFT.HIGH", 2.5)
    ioc.wait("FAULT", "None")
    ioc.put("FWD_DRIFT.HIGH", 1)
    assert "FWD_DRIFT.HIGH" in ioc.process.stderr


def test_loaded_q_shows_and_edits_the_limits_of_its_change(ioc):
    assert ioc.get("QL.LOW") == pytest.approx(0.9 * 1.61e4, rel=0.01)
    ioc.put("QL.LOW", ioc.get("QL.LOW") / 0.9 * 0.8)
    assert ioc.get("QL_CHANGE.LOW") == pytest.approx(-20)
    ioc.put("QL_CHANGE.LOW", -10)
    assert ioc.get("QL.LOW") == pytest.approx(0.9 * 1.61e4, rel=0.01)


def test_only_buttons_and_limits_can_be_written(ioc):
    for suffix, pv in CAVITY_PVS.items():
        assert ioc.writable(suffix) == pv.writable
        assert not ioc.writable(f"{suffix}.DESC")
        if pv.kind is Kind.FLOAT:
            assert ioc.writable(f"{suffix}.HIGH") == (pv.has_limits or suffix == "QL")
