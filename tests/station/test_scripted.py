"""An IOC whose every pulse the test chooses, so that numbers can be checked exactly."""

import json
import math
import time

import h5py
import numpy as np
import pytest

from llrfdiag.cli import main
from llrfdiag.formats.pulses import read_capture_info
from llrfdiag.hwsim.settings import Operation
from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.values import HEADLINES
from tests.station.rig import IDENTITY, INVALID, MAJOR, Script, running_ioc, write_config
from tests.support import wait_for
from tests.support.client import Refused

MEASUREMENTS = [suffix for suffix, pv in CAVITY_PVS.items() if pv.value or "WF:" in suffix]


def not_a_number(pulse):
    pulse[0, 500] = math.nan


def counted(ioc):
    return ioc.get("PULSES") + ioc.get("REJECTED")


def test_values_are_invalid_before_data_and_after_it_stops(tmp_path):
    script = Script()
    config = write_config(tmp_path, allow_writes=False, captures={"enabled": False})
    with running_ioc(config, script.port) as (process, ioc):
        ioc.wait("STATE:TEXT", lambda text: "SIM:CAV01:PACKED" in text, timeout=150)
        assert (ioc.get("STATE"), ioc.get("FAULT")) == ("Disconnected", "No data")
        assert {ioc.read(suffix).severity for suffix in MEASUREMENTS} == {INVALID}
        assert ioc.client.get("T:ALARM") == "Major"
        for suffix in ("CAL:START", "DETUNING.HIGH"):
            with pytest.raises(Refused):
                ioc.put(suffix, 1)
        with script:
            script.wait_watched()
            ioc.wait("STATE", "Stale")
            script.play_until(lambda: ioc.read("DETUNING:MEAN").severity == 0)
            assert ioc.client.get("T:ALARM") == "OK"
            ioc.wait("STATE", "Stale")
            assert {ioc.read(suffix).severity for suffix in MEASUREMENTS} == {INVALID}
            assert ioc.read("DETUNING").time_ns > script.stamps[-1]
            assert "no pulse" in ioc.get("INVALID:TEXT")
            assert ioc.read("ALARM:INPUT").severity == MAJOR
            ioc.wait("RATE", 0)
            script.play_until(lambda: ioc.get("STATE") == "Running")
        ioc.wait("STATE", "Disconnected")
        assert ioc.read("DETUNING").severity == INVALID
        assert process.stop() == 0


@pytest.fixture(scope="module")
def every_pulse(tmp_path_factory):
    captures = {"pulses_before": 12, "pulses_after": 4}
    folder = tmp_path_factory.mktemp("every")
    config = write_config(folder, publish_hz="every_pulse", captures=captures)
    with Script() as script, running_ioc(config, script.port) as (_, ioc):
        script.wait_watched(150)
        script.keep_pace_with(ioc)
        yield script, ioc, config


@pytest.fixture
def rig(every_pulse):
    script, ioc, _ = every_pulse
    script.station.clear()
    script.play_until(lambda: ioc.get("STATE") == "Running" and ioc.get("FAULT") == "None")
    return every_pulse


def request_a_capture(script, ioc):
    """Around the last pulse sent, which the IOC may not have come to yet."""
    wait_for(lambda: ioc.read("DETUNING").time_ns >= script.stamps[-1])
    ioc.press("CAPTURE")


def assert_offline_as_live(config, path, stamps, live, capsys):
    assert main(["analyze", str(config), path, "--json"]) == 0
    offline = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    for name, readings in live.items():
        by_stamp = {reading.time_ns: reading.value for reading in readings}
        expected = pytest.approx([by_stamp[stamp] for stamp in stamps], rel=1e-9, abs=1e-9)
        assert [pulse[name] for pulse in offline] == expected


def test_a_capture_gives_the_numbers_that_were_posted_live(rig, capsys):
    script, ioc, config = rig
    shown = [pv for pv in CAVITY_PVS.values() if pv.suffix in HEADLINES]
    live = {pv.value: ioc.monitor(pv.suffix) for pv in shown}
    faults = ioc.monitor("FAULT")
    script.play(13)
    script.station.inject(receiver_drift_deg=2)
    step = len(script.stamps)
    script.play_until(lambda: "receiver_chain" in ioc.get("CAPTURE:FILE"))
    assert (faults[1].value, faults[1].time_ns) == ("Receiver chain", script.stamps[step + 5])
    path = ioc.get("CAPTURE:FILE")
    with h5py.File(path) as file:
        stamps = list(file["time_ns"])
    assert stamps == script.stamps[step + 5 - 12 : step + 5 + 5]
    assert_offline_as_live(config, path, stamps, live, capsys)


def test_a_capture_taken_while_the_beam_phase_moves_gives_the_live_numbers(rig, capsys):
    script, ioc, config = rig
    suffixes = (*HEADLINES, *(f"{suffix}:SIGMA" for suffix in HEADLINES))
    live = {CAVITY_PVS[suffix].value: ioc.monitor(suffix) for suffix in suffixes}
    usual_deg, before = Operation().beam_phase_deg, ioc.get("CAPTURE:FILE")
    for moved_deg in np.linspace(0, 10, 40):
        script.station.operate(beam_phase_deg=usual_deg + moved_deg)
        script.play(1)
    request_a_capture(script, ioc)
    script.station.operate(beam_phase_deg=usual_deg)
    script.play_until(lambda: ioc.get("CAPTURE:FILE") != before)
    script.play(20)
    path = ioc.get("CAPTURE:FILE")
    with h5py.File(path) as file:
        stamps = list(file["time_ns"])
    assert_offline_as_live(config, path, stamps, live, capsys)


def test_a_capture_on_request_does_not_wait_for_pulses_that_never_come(rig):
    script, ioc, _ = rig
    before = ioc.get("CAPTURE:FILE")
    request_a_capture(script, ioc)
    path = ioc.wait("CAPTURE:FILE", lambda path: path != before and "request" in path)
    with h5py.File(path) as file:
        assert file["time_ns"][-1] == script.stamps[-1]
    assert ioc.get("CAPTURE:TEXT").startswith("Saved")


def test_a_capture_starts_from_the_beam_phase_that_the_ioc_knew_at_its_first_pulse(rig):
    script, ioc, _ = rig
    usual_deg, phases = Operation().beam_phase_deg, []
    for at_first_pulse_deg, at_trigger_deg in ((usual_deg + 20, usual_deg), (usual_deg, usual_deg)):
        for phase_deg, pulses in ((at_first_pulse_deg, 20), (at_trigger_deg, 5)):
            script.station.operate(beam_phase_deg=phase_deg)
            script.play(pulses)
        before = ioc.get("CAPTURE:FILE")
        request_a_capture(script, ioc)
        script.play_until(lambda before=before: ioc.get("CAPTURE:FILE") != before)
        phases.append(read_capture_info(ioc.get("CAPTURE:FILE")).calibration.tracked.phase)
    assert math.degrees(math.remainder(phases[0] - phases[1], math.pi)) == pytest.approx(20, abs=1)


def test_one_spoiled_pulse_is_counted_and_explained_and_changes_nothing_else(rig):
    script, ioc, _ = rig
    script.play_until_steady()
    states, values = ioc.monitor("STATE"), ioc.monitor("DETUNING")
    rejected = ioc.get("REJECTED")
    script.play(1, not_a_number)
    script.play(8)
    wait_for(lambda: values[-1].time_ns == script.stamps[-1])
    ioc.wait("REJECTED", rejected + 1)
    assert "pickup" in ioc.get("REJECTED:TEXT").lower()
    assert [value.time_ns for value in values[-8:]] == script.stamps[-8:]
    assert [(state.value, state.severity) for state in states] == [("Running", 0)]
    assert {value.severity for value in values} == {0}
    wait_for(lambda: counted(ioc) == len(script.stamps))


def test_spoiled_input_is_no_data_and_no_basis_for_a_calibration(rig):
    script, ioc, _ = rig
    made = ioc.get("CAL:TIME")
    script.play_until(lambda: ioc.get("STATE") == "Bad input", not_a_number)
    assert (ioc.get("FAULT"), ioc.get("ALARM:INPUT")) == ("No data", "Major")
    ioc.press("CAL:START")
    script.play_until(lambda: "refused" in ioc.get("CAL:TEXT"), not_a_number)
    assert "pickup" in ioc.get("CAL:TEXT").lower()
    assert ioc.get("CAL:TIME") == made


def test_timestamps_come_back_after_the_source_clock_has_leapt_ahead(rig):
    script, ioc, _ = rig
    script.clock_error_s = 590
    script.play(5)
    script.clock_error_s = 0
    script.play_until(lambda: ioc.read("DETUNING").time_ns in script.stamps[-3:])
    assert ioc.read("DETUNING").time_ns < time.time_ns()


def test_alarms_and_single_pulses_get_past_a_slow_posting_rate(tmp_path):
    config = write_config(tmp_path, defaults=IDENTITY, publish_hz=0.01)
    with Script() as script, running_ioc(config, script.port) as (_, ioc):
        script.wait_watched(150)
        script.play_until(lambda: ioc.get("STATE") == "Running")
        values, greatest = ioc.monitor("DETUNING"), ioc.monitor("DETUNING:MAX")
        script.station.inject(detuning_hz=20e3)
        script.play(1)
        script.station.clear()
        script.play_until(lambda: any(abs(reading.value - 20e3) < 500 for reading in greatest))
        assert np.sum(ioc.get("DETUNING:HISTORY") > 10e3) == 1
        assert (len(values), ioc.get("FAULT:FIRST")) == (1, "None")
        script.station.inject(detuning_hz=6e3)
        script.play_until(lambda: len(values) > 1)
        assert (values[1].value, values[1].severity) == (pytest.approx(6e3, abs=100), MAJOR)
        assert ioc.get("CAL:TIME") == "identity"
