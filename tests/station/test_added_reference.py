"""The reference input of a running IOC: added to a calibrated cavity, lost, changed, removed."""

import json
import re

import numpy as np
import pytest

import llrfdiag
from llrfdiag.formats.decoding import pack
from llrfdiag.hwsim.station import SimulatedStation
from tests.fixtures.older import NEW_IN_VERSION_4, as_version_2
from tests.station.rig import (
    EIGHT_ARRAYS,
    IDENTITY,
    INVALID,
    MINOR,
    PAPER,
    RATE_HZ,
    running_ioc,
    write_config,
)
from tests.support import Source, Trigger, free_port, wait_for

REFERENCE = {"i": "SIM:{name}:REFERENCE:I", "q": "SIM:{name}:REFERENCE:Q"}
DRIFTS = ("FWD_DRIFT", "REC_DRIFT", "REF_DRIFT")


def configured(folder, reference, inputs=PAPER["inputs"]):
    return write_config(folder, defaults={"inputs": inputs | {"reference": reference}})


def reads(ioc, *expected):
    for suffix, degrees in zip(DRIFTS, expected, strict=False):
        ioc.near(suffix, degrees, 0.3)
    ioc.pass_pulses(8)
    readings = [ioc.read(suffix) for suffix in DRIFTS[: len(expected)]]
    assert [it.value for it in readings] == pytest.approx(expected, abs=0.3)
    assert INVALID not in [it.severity for it in readings]


def test_adding_it_rezeroes_no_drift_and_losing_it_loses_no_pulse(tmp_path, sim, events):
    stored = tmp_path / "state" / "CAV01" / "calibration.json"
    with running_ioc(configured(tmp_path, None), sim.port) as (process, ioc):
        ioc.running()
        made = ioc.get("CAL:TIME")
        sim.put("FAULT:FWD_DRIFT", -4)
        sim.put("FAULT:REC_DRIFT", 2)
        ioc.wait("FAULT", "Multiple")
        assert process.stop() == 0
    as_version_2(stored)
    before = stored.read_bytes()

    # Whatever phase the reference has when it is added is its zero.
    sim.put("FAULT:REF_CABLE", 40)
    sim.put("FAULT:STOP:REFERENCE", 1)
    config = configured(tmp_path, REFERENCE)
    with running_ioc(config, sim.port) as (process, ioc):
        ioc.says("STATE:TEXT", "The reference is missing: SIM:CAV01:REFERENCE:I")
        reads(ioc, -4, 2)
        assert (ioc.get("STATE"), ioc.read("ALARM:INPUT").severity) == ("Running", MINOR)
        assert ioc.read("REF_DRIFT").severity == INVALID
        assert "The reference gets its zero" in ioc.get("CAL:TEXT")
        assert stored.read_bytes() == before

        sim.put("FAULT:STOP:REFERENCE", 0)
        wait_for(lambda: stored.read_bytes() != before)
        reads(ioc, -4, 2, 0)
        assert (ioc.get("FAULT"), ioc.get("CAL:TIME"), ioc.get("CAL:ZEROED")) == (
            "Multiple",
            made,
            "",
        )
        assert (ioc.read("ALARM:INPUT").severity, ioc.get("REJECTED")) == (0, 0)
        sim.put("FAULT:OSCILLATOR", -5)
        reads(ioc, -4, 2, -5)
        ioc.put("CAPTURE", 1)
        capture = ioc.get("CAPTURE:FILE")
        assert process.stop() == 0
    then, now = json.loads(before), json.loads(stored.read_text())
    assert now["calibration"].pop("reference")
    assert now["calibration"].pop("beam_rise_s") == 0
    assert now["calibration"].pop("beam_zeros")
    for part, keys in NEW_IN_VERSION_4.items():
        for key in keys:
            del now["calibration"][part][key]
    assert (now["calibration"], now["previous"]) == (then["calibration"], None)
    assert stored.with_name("calibration.json.version-2").read_bytes() == before
    assert [len(events(kind)) for kind in ("calibration", "reference", "cleared")] == [1, 1, 0]
    assert re.search(r"drift of -[34]\S+ deg may be the osc", events("reference")[0]["text"])
    *_, last = llrfdiag.analyze(capture)
    assert [last.forward_drift_deg, last.reference_drift_deg] == pytest.approx([-4, -5], abs=0.3)

    with running_ioc(config, sim.port) as (_, ioc):
        reads(ioc, -4, 2, -5)


def test_one_that_comes_and_is_of_no_use_is_an_alarm_of_the_inputs(tmp_path):
    inputs = PAPER["inputs"] | {"reference": {"interleaved": "REF"}}
    config = write_config(tmp_path, defaults=IDENTITY | {"inputs": inputs})
    station, trigger = SimulatedStation(reference=True, repetition_hz=RATE_HZ), Trigger(RATE_HZ)
    pvs = {"SIM:CAV01:PACKED": (8000, np.float64), "REF": (2000, np.float64)}

    def play_until(words, spoil):
        def play():
            pulse = station.next_pulse()[0]
            arrays = pack(pulse[:4]), spoil(pulse[4]).view(float)
            source.send(dict(zip(pvs, arrays, strict=True)), trigger.wait())

        trigger.play_until(play, lambda: words in ioc.get("STATE:TEXT"))
        return ioc.get("STATE"), ioc.read("ALARM:INPUT").severity

    with Source(pvs, free_port()) as source, running_ioc(config, source.port) as (_, ioc):
        source.wait_watched(150)
        assert play_until("being diagnosed", np.copy) == ("Running", 0)
        assert play_until("The reference is dead", np.zeros_like) == ("Running", MINOR)
        assert play_until("1000 samples, REF 500", lambda it: it[:500]) == ("Running", MINOR)
        assert play_until("being diagnosed", np.copy) == ("Running", 0)


@pytest.mark.slow
def test_it_may_be_absent_changed_or_removed_under_one_calibration(tmp_path, sim):
    measured = EIGHT_ARRAYS | {"drive": None}

    def started(reference):
        return running_ioc(configured(tmp_path, reference, measured), sim.port)

    def reference_reads(ioc, degrees):
        ioc.near("REC_DRIFT", 2, 0.3)
        wait_for(lambda: ioc.read("REF_DRIFT").severity != INVALID)
        ioc.near("REF_DRIFT", degrees, 0.3)
        assert ioc.get("CAL:TIME") == made

    with started({"interleaved": "SIM:ABSENT"}) as (process, ioc):
        ioc.running()
        ioc.says("STATE:TEXT", "SIM:ABSENT is not connected")
        made = ioc.get("CAL:TIME")
        assert process.stop() == 0
    sim.put("FAULT:REC_DRIFT", 2)
    with started(REFERENCE) as (process, ioc):
        reference_reads(ioc, 0)
        sim.put("FAULT:REF_CABLE", 4)
        reference_reads(ioc, 4)
        assert process.stop() == 0
    with started(None) as (process, ioc):
        ioc.near("REC_DRIFT", 2, 0.3)
        assert (ioc.get("CAL:TIME"), ioc.read("CAL:TEXT").severity) == (made, 0)
    with started(REFERENCE) as (_, ioc):
        reference_reads(ioc, 4)
    with started({"i": "SIM:CAV02:REFERENCE:Q", "q": "SIM:CAV02:REFERENCE:I"}) as (_, ioc):
        reference_reads(ioc, 0)
        ioc.put("CAL:START", 1)
        ioc.near("REC_DRIFT", 0, 0.3)
        ioc.press("CAL:UNDO")
        reference_reads(ioc, 0)
