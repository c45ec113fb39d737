"""CAL:CHECK, and a station without a circulator."""

from dataclasses import replace

import pytest

import llrfdiag
from llrfdiag.formats.pulses import read_capture_info
from llrfdiag.hwsim.processes import QUIET
from llrfdiag.hwsim.settings import IDEAL, IMPERFECT
from llrfdiag.hwsim.source import RfSource
from llrfdiag.hwsim.station import SimulatedStation
from llrfdiag.ioc.pvs import CAVITY_PVS
from tests.fixtures.older import write_turned
from tests.station.rig import MINOR, RATE_HZ, Script, running_ioc, write_config

AGREE = "The independent checks agree"


def scripted(hardware):
    script = Script()
    script.station = SimulatedStation(hardware=hardware, amplitudes=QUIET, repetition_hz=RATE_HZ)
    return script


def test_a_good_calibration_agrees(tmp_path, sim):
    with running_ioc(write_config(tmp_path), sim.port) as (process, ioc):
        ioc.running()
        ioc.pass_pulses(RATE_HZ)
        check = ioc.read("CAL:CHECK")
        assert (check.severity, check.value.startswith(AGREE)) == (0, True)
        assert "decay" in check.value
        assert process.stop() == 0
    assert "calibration check" not in process.stderr


@pytest.mark.parametrize("radians", [0.1, 0.5])
def test_a_spoiled_calibration_keeps_its_zeros_and_is_told(tmp_path, radians):
    path = write_turned(tmp_path / "state" / "CAV01" / "calibration.json", radians)
    before, script = path.read_bytes(), scripted(IMPERFECT)
    with script, running_ioc(write_config(tmp_path), script.port) as (process, ioc):
        script.wait_watched(150)
        # Only the decay can see the smaller turn, and that takes pulses.
        ioc.says("CAL:CHECK", AGREE if radians == 0.1 else "Warning: forward's scale")
        script.play_until(lambda: "misses the decay's" in ioc.get("CAL:CHECK"))
        told = ioc.read("CAL:CHECK")
        assert told.severity == MINOR
        script.play_until(lambda: ioc.get("FAULT") == "None")
        alerts = [suffix for suffix in CAVITY_PVS if suffix.startswith("ALERT:")]
        assert {ioc.get(it) for it in alerts if it != "ALERT:INPUT"} == {"OK"}

        script.station.inject(receiver_drift_deg=2, forward_drift_deg=-4)
        script.play(2 * RATE_HZ)
        assert [ioc.get("REC_DRIFT"), ioc.get("FWD_DRIFT")] == pytest.approx([2, -4], abs=0.1)
        # The cavity is on tune.
        assert 1000 < abs(ioc.get("DETUNING")) < 2 * ioc.get("DETUNING:SIGMA")
        assert ioc.read("CAL:CHECK") == told
        assert path.read_bytes() == before

        ioc.press("CAL:START")
        script.play_until(lambda: ioc.get("CAL:CHECK").startswith(AGREE))
        assert ioc.read("CAL:CHECK").severity == 0
        assert process.stop() == 0
    assert process.stderr.count("misses the decay's") == 1


def test_without_a_circulator_the_key_keeps_the_calibration_and_a_capture_replays(tmp_path):
    script = scripted(replace(IDEAL, source=RfSource(0.2 + 0.15j)))
    script.station.operate(beam_share=0)
    script.station.inject(detuning_hz=1000)
    with script:
        with running_ioc(write_config(tmp_path), script.port) as (process, ioc):
            script.wait_watched(150)
            script.play_until(lambda: "`circulator: false`" in ioc.get("CAL:CHECK"))
            assert ioc.read("CAL:CHECK").severity == MINOR
            made = ioc.get("CAL:TIME")
            assert process.stop() == 0
        assert process.stderr.count("`circulator: false`") == 1

        keys = {"publish_hz": "every_pulse", "captures": {"pulses_after": 0}}
        config = write_config(tmp_path, defaults={"circulator": False}, **keys)
        with running_ioc(config, script.port) as (_, ioc):
            ioc.says("CAL:CHECK", AGREE)
            script.play_until(lambda: ioc.get("PULSES") > 8)
            ioc.wait("STATE", "Stale")
            assert ioc.get("CAL:TIME") == made
            live = [ioc.get(suffix) for suffix in ("DETUNING", "HALF_BW", "QL")]
            assert ioc.get("QL.LOW") < live[2] < ioc.get("QL.HIGH")
            ioc.put("CAPTURE", 1)
            capture = ioc.get("CAPTURE:FILE")
    assert read_capture_info(capture).cavity.circulator is False
    *_, last = llrfdiag.analyze(capture)
    assert [last.detuning_hz, last.half_bandwidth_hz, last.loaded_q] == pytest.approx(live)
    assert live[:2] == pytest.approx([1000, 25e3], abs=0.02 * 25e3)
