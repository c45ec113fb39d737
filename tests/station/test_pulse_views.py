"""A pulse beside its reference: on show, frozen, after a fault, and through restarts."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

from llrfdiag.config import load_config
from llrfdiag.estimator.calibration.procedure import calibrate as fit
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.formats.baselines import load_baselines, save_baselines
from llrfdiag.formats.versioned import UnreadableError
from llrfdiag.hwsim.processes import QUIET
from llrfdiag.hwsim.station import SimulatedStation
from llrfdiag.ioc.calibration.baselines import typical_pulses
from llrfdiag.ioc.calibration.comparison import Baselines, compare, thinned
from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.kinds import Kind
from tests.fixtures.make import CONFIG, FIXTURES
from tests.station.rig import IDENTITY, INVALID, Script, running_ioc, write_config
from tests.support import wait_for
from tests.support.client import Refused

FIXTURE = FIXTURES / "calibration-pulses-v1.json"
SHOWN = [s for s, pv in CAVITY_PVS.items() if s.startswith("PULSE:") and pv.kind is Kind.ARRAY]
FLATTOP = slice(500, 900)
# So that a test need not wait seconds for each pulse, or a minute for a freeze to end.
HASTE = """
from llrfdiag.ioc.publish import pulse_views
pulse_views._RENEW_S, pulse_views._FORGOTTEN_S = 0.0, 3.0
"""


def flattop(ioc, suffix):
    return float(np.mean(ioc.get(suffix)[FLATTOP]))


def show(script, ioc):
    """Send one pulse, and wait until it is on show."""
    script.play(1)
    wait_for(lambda: ioc.read("PULSE:TIME").time_ns == script.stamps[-1])
    return ioc.get("PULSE:TEXT")


def calibrate(script, ioc):
    before = ioc.get("CAL:TIME")
    ioc.press("CAL:START")
    script.play_until(lambda: ioc.get("CAL:TIME") != before and ioc.get("STATE") == "Running")


def test_the_difference_follows_the_beam_a_freeze_an_undo_and_a_restart(tmp_path):
    config = write_config(tmp_path)
    with Script() as script:
        station = script.station
        station.operate(beam_share=0.5)
        with running_ioc(config, script.port, patch=HASTE) as (process, ioc):
            script.wait_watched(150)
            with pytest.raises(Refused):
                ioc.put("PULSE:FREEZE", 1)
            script.play_until(lambda: ioc.get("STATE") == "Running")
            first = ioc.get("CAL:TIME")
            station.inject(forward_monitor_drift_deg=4)
            for share, words in ((0, "without beam"), (1, "with beam")):
                station.operate(beam_share=share)
                assert show(script, ioc).count(words) == 2
                assert flattop(ioc, "PULSE:FORWARD:PHASE:DIFF") == pytest.approx(4, abs=0.3)
                assert flattop(ioc, "PULSE:FORWARD:AMP:DIFF") == pytest.approx(0, abs=0.5)

            script.play_until(lambda: ioc.get("FAULT") == "Forward monitor")
            assert flattop(ioc, "FAULT:PULSE:FORWARD:PHASE:DIFF") == pytest.approx(4, abs=0.3)
            assert f"calibration of {first}" in ioc.get("FAULT:PULSE:TEXT")

            show(script, ioc)
            for why in ("PULSE:WHY", "FAULT:PULSE:WHY"):
                assert ioc.get(f"{why}:TEXT").startswith("Forward monitor drift +")
                assert ioc.get(f"{why}:MEASURED:TEXT") == "Phase (deg): Forward"
                apart = ioc.get(f"{why}:MEASURED") - ioc.get(f"{why}:EXPECTED")
                assert np.mean(apart) == pytest.approx(4, abs=0.3)
            ioc.put("PULSE:FREEZE", 1)
            frozen_ns = script.stamps[-1]
            script.play(5)
            assert ioc.get("PULSE:STATE") == "Frozen"
            assert {ioc.read(suffix).time_ns for suffix in (*SHOWN, "PULSE:TEXT")} == {frozen_ns}
            assert ioc.read("WF:TIME").time_ns > frozen_ns
            ioc.put("PULSE:RESUME", 1)
            show(script, ioc)

            # A freeze that nobody looks at ends by itself.
            ioc.put("PULSE:FREEZE", 1)
            station.operate(beam_share=0.5)
            calibrate(script, ioc)
            script.play_until(lambda: ioc.get("PULSE:STATE") == "Live")
            assert ioc.get("CAL:TIME") in show(script, ioc)
            assert flattop(ioc, "PULSE:FORWARD:PHASE:DIFF") == pytest.approx(0, abs=0.3)
            script.play_until(lambda: ioc.get("PULSE:WHY:TEXT").startswith("No part is blamed"))
            assert np.mean(ioc.get("PULSE:WHY:GAP")) == pytest.approx(0, abs=0.3)
            assert process.stop() == 0

        with running_ioc(config, script.port, patch=HASTE) as (_, ioc):
            script.play_until(lambda: ioc.get("STATE") == "Running")
            assert ioc.get("CAL:TIME") in show(script, ioc)
            ioc.put("CAL:UNDO", 1)
            assert first in show(script, ioc)
            assert flattop(ioc, "PULSE:FORWARD:PHASE:DIFF") == pytest.approx(4, abs=0.3)
            ioc.wait("PULSE:STATE", "No pulses")
            assert {ioc.read(suffix).severity for suffix in SHOWN} == {INVALID}
            assert ioc.get("PULSE:TEXT").startswith("The last pulse")


def test_without_a_calibrations_pulse_an_arc_still_stands_beside_a_healthy_one(tmp_path):
    config = write_config(tmp_path, defaults=IDENTITY)
    with Script() as script, running_ioc(config, script.port) as (_, ioc):
        script.wait_watched(150)
        script.play_until(lambda: ioc.get("STATE") == "Running")
        script.play(12)
        assert ioc.read("PULSE:PICKUP:AMP").severity == 0
        assert ioc.read("PULSE:PICKUP:AMP:DIFF").severity == INVALID
        assert "No baseline: the calibration is the identity" in ioc.get("PULSE:TEXT")
        assert ioc.read("FAULT:PULSE:PICKUP:AMP").severity == INVALID
        script.station.arc()
        arc = len(script.stamps)
        script.play_until(lambda: ioc.get("ARCS") == 1)
        lost = ioc.read("FAULT:PULSE:PICKUP:AMP:DIFF")
        assert lost.time_ns == script.stamps[arc]
        assert np.abs(lost.value[:300]).max() < 1 and lost.value.min() < -10
        assert flattop(ioc, "FAULT:PULSE:PICKUP:AMP:REF") == pytest.approx(1, abs=0.02)
        assert "Compared with a pulse within all limits" in ioc.get("FAULT:PULSE:TEXT")


def test_an_older_calibration_has_no_pulse_and_says_so(tmp_path):
    (tmp_path / "state" / "CAV01").mkdir(parents=True)
    stored = json.loads((FIXTURES / "calibration-v2.json").read_text())
    (tmp_path / "state" / "CAV01" / "calibration.json").write_text(json.dumps(stored))
    with Script() as script, running_ioc(write_config(tmp_path), script.port) as (_, ioc):
        script.wait_watched(150)
        script.play_until(lambda: ioc.read("PULSE:PICKUP:AMP").severity == 0)
        assert ioc.read("PULSE:PICKUP:PHASE:DIFF").severity == INVALID
        assert "was stored without a pulse" in ioc.get("PULSE:TEXT")


@pytest.fixture
def stored():
    (pulses,) = load_baselines(FIXTURE).values()
    return load_config(CONFIG).select("CAV01").cavity, Baselines("the fixture", pulses)


def test_version_1_opens_whole(stored, tmp_path):
    without, with_beam = stored[1].pulses
    assert without.sampling == (1e-6, 1, 0, 325, 950) and without.points.shape == (4, 1000)
    assert without.beam_loading == 0 < with_beam.beam_loading
    assert np.abs(with_beam.points[0, FLATTOP]).mean() == pytest.approx(1, abs=0.02)
    save_baselines(tmp_path / "again.json", load_baselines(FIXTURE))
    assert (tmp_path / "again.json").read_text() == FIXTURE.read_text()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"version": 1', '"version": 3', "newer"),
        ('"channels": 4', '"channels": 2', "lacks a channel"),
        ('"stride": 1', '"stride": 0', "damaged"),
        ('"points": "', '"points": "?', "damaged"),
    ],
)
def test_a_file_that_cannot_be_read_is_refused_and_kept(tmp_path, old, new, words):
    path = tmp_path / "pulses.json"
    path.write_text(FIXTURE.read_text().replace(old, new))
    with pytest.raises(UnreadableError, match=words):
        load_baselines(path)
    save_baselines(path, {})
    assert new in (tmp_path / "pulses.json.kept-1").read_text()


@pytest.mark.parametrize("change", ["sample_period_s", "stride", "flattop", "rf_off"])
def test_a_pulse_of_other_timing_has_no_difference(stored, change):
    cavity, references = stored
    pulse = references.pulses[0]
    sampling = pulse.sampling._replace(**{change: 2 * getattr(pulse.sampling, change)})
    arrays, text = compare(pulse._replace(sampling=sampling), cavity, [references])
    assert "PICKUP:AMP" in arrays and not any("DIFF" in name for name in arrays)
    assert "No baseline: the timing or the record has changed since the fixture" in text


def test_beam_in_only_one_of_the_two_is_not_shown_as_a_difference(stored):
    cavity, (name, pulses) = stored
    for pulse, other in (pulses, pulses[::-1]):
        arrays, text = compare(pulse, cavity, [Baselines(name, [other])])
        assert "Only one of them has beam" in text
        assert np.abs(arrays["FORWARD:AMP:DIFF"][:350]).max() < 1
        assert np.isnan(arrays["FORWARD:AMP:DIFF"][350:]).all()
        assert np.isfinite(arrays["FORWARD:AMP:REF"]).all()


def test_phases_wrap_weak_points_have_none_and_unknown_beam_finds_its_like(stored):
    cavity, references = stored
    for reference in references.pulses:
        # A shorter record, without its drive, with a spoiled sample.
        pulse = reference.points[:3, :980] * np.c_[[1.02 * np.exp(-3.1j), 1, 1]]
        pulse[0, 10] = math.inf
        arrays, _ = compare(thinned(Pulse.of(pulse), cavity, math.nan), cavity, [references])
        assert arrays["PICKUP:PHASE:DIFF"][FLATTOP] == pytest.approx(-177.6, abs=0.1)
        assert arrays["PICKUP:AMP:DIFF"][FLATTOP] == pytest.approx(2, abs=0.1)
        assert arrays["FORWARD:AMP:DIFF"] == pytest.approx(0, abs=1e-3)
        assert np.isnan(arrays["FORWARD:PHASE:DIFF"][960:]).all()


def test_a_calibration_that_cannot_tell_the_beam_keeps_a_pulse_but_no_spoiled_one(stored, tmp_path):
    cavity, station = stored[0], SimulatedStation(amplitudes=QUIET)
    pulses = [Pulse.of(station.next_pulse()[0]) for _ in range(12)]
    calibration = fit(cavity, pulses)
    calibration = replace(calibration, noise=replace(calibration.noise, scale_sigma=(0.2, 0.2)))
    station.inject(receiver_gain_db=2)
    kept = typical_pulses(
        cavity, calibration, pulses + [Pulse.of(station.next_pulse()[0]) for _ in range(20)]
    )
    save_baselines(tmp_path / "pulses.json", {1.0: kept})
    kept = load_baselines(tmp_path / "pulses.json")[1.0]
    assert all(math.isnan(it.beam_loading) for it in kept)
    arrays, text = compare(thinned(pulses[0], cavity, math.nan), cavity, [Baselines("it", kept)])
    assert arrays["FORWARD:AMP:DIFF"][FLATTOP].mean() == pytest.approx(0, abs=0.5)
    assert "Their beams may differ" in text
