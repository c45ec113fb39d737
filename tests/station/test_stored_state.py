"""Calibrations and limits across restarts, crashes and damage."""

import json
import random
import shutil
from pathlib import Path

import pytest

from llrfdiag.estimator.supervision.limits import Band
from llrfdiag.formats.calibrations import load_calibration
from llrfdiag.ioc.publish.limits import LIMITS_FORMAT
from tests.station.rig import (
    INVALID,
    MAJOR,
    MINOR,
    RATE_HZ,
    Pvs,
    running_ioc,
    running_simulator,
    write_config,
)
from tests.support import wait_for
from tests.support.client import Refused

FIXTURE = Path(__file__).parents[1] / "fixtures" / "limits-1.json"


def test_the_first_version_of_the_limits_file_still_opens():
    edits = LIMITS_FORMAT.load(FIXTURE)
    assert edits == {"forward_drift_deg": (Band(-3, -1, 1, 3), Band(-3, -1, 0.5, 3))}


def test_the_second_version_of_the_limits_file_opens():
    edits = LIMITS_FORMAT.load(FIXTURE.with_name("limits-2.json"))
    assert edits == {"forward_distortion_percent": (Band(-3, -1, 1, 3), Band(-3, -1, 2, 3))}


def test_the_third_version_of_the_limits_file_opens():
    edits = LIMITS_FORMAT.load(FIXTURE.with_name("limits-3.json"))
    assert edits == {"reference_drift_deg": (Band(-3, -1, 1, 3), Band(-3, -1, 2, 3))}


def test_the_fourth_version_of_the_limits_file_opens():
    edits = LIMITS_FORMAT.load(FIXTURE.with_name("limits-4.json"))
    assert edits == {"beam_phase_drift_deg": (Band(-5, -2, 2, 5), Band(-5, -2, 3, 5))}


def test_an_upgrade_keeps_the_standing_drifts_the_limits_and_the_undo(tmp_path):
    state = tmp_path / "state" / "CAV01"
    state.mkdir(parents=True)
    calibration, limits = state / "calibration.json", state / "limits.json"
    shutil.copy(FIXTURE.with_name("calibration-v1.json"), calibration)
    shutil.copy(FIXTURE, limits)
    before = {path: path.read_bytes() for path in (calibration, limits)}
    config = write_config(tmp_path, defaults={"limits": {"distortion_percent": [2, 5]}})

    def shows_the_drifts(ioc, made):
        ioc.wait("FAULT", "Multiple")
        ioc.pass_pulses(12)
        assert ioc.get("CAL:TIME") == f"2023-11-14 {made}.000 UTC"
        assert [ioc.get("REC_DRIFT"), ioc.get("FWD_DRIFT")] == pytest.approx(
            [sim.get("TRUE:REC_DRIFT"), sim.get("TRUE:FWD_DRIFT")], abs=0.2
        )
        assert [ioc.get("REC_DRIFT"), ioc.get("FWD_DRIFT")] == pytest.approx([2, -4], abs=0.3)
        assert ioc.get("REJECTED") == 0

    def version(path):
        return json.loads(path.read_text())["version"]

    with running_simulator("--imperfect", "--rate", RATE_HZ) as sim:
        sim.put("FAULT:REC_DRIFT", 2)
        sim.put("FAULT:FWD_DRIFT", -4)
        with running_ioc(config, sim.port) as (process, ioc):
            ioc.running()
            shows_the_drifts(ioc, "22:14:20")
            assert (ioc.get("FWD_DRIFT.HIGH"), ioc.get("FWD_DISTORTION.HIGH")) == (0.5, 2)
            assert {path: path.read_bytes() for path in before} == before
            ioc.press("CAL:UNDO")
            shows_the_drifts(ioc, "22:13:20")
            # The limits stay readable for the older release until they hold what it does not know.
            ioc.put("REC_DRIFT.HIHI", 7)
            assert limits.read_bytes() != before[limits]
            assert version(limits) == 1
            ioc.put("FWD_DISTORTION.HIGH", 4)
            assert process.stop() == 0
        assert (version(calibration), version(limits)) == (5, 2)
        assert (state / "calibration.json.version-1").read_bytes() == before[calibration]
        with running_ioc(config, sim.port) as (_, ioc):
            ioc.running()
            assert (ioc.get("FWD_DRIFT.HIGH"), ioc.get("FWD_DISTORTION.HIGH")) == (0.5, 4)
            ioc.press("CAL:UNDO")
            shows_the_drifts(ioc, "22:14:20")


@pytest.mark.parametrize("calibration", ["auto", "identity"])
def test_a_restart_keeps_the_drift_the_limits_and_the_undo(tmp_path, sim, calibration):
    config = write_config(tmp_path, defaults={"calibration": calibration})
    with running_ioc(config, sim.port) as (process, ioc):
        ioc.running()
        ioc.press("CAL:UNDO")
        assert "no calibration before" in ioc.get("CAL:TEXT")
        first = ioc.get("CAL:TIME")
        sim.put("FAULT:REC_DRIFT", 2)
        ioc.wait("FAULT", "Receiver chain")
        ioc.press("CAL:START")
        assert ioc.get("STATE") == "Calibrating"
        ioc.wait("FAULT", "None")
        ioc.near("REC_DRIFT", 0, 0.3)
        assert ioc.read("CAL:TEXT").severity == 0
        assert ioc.get("CAL:RESIDUAL") < 1
        sim.put("FAULT:REC_DRIFT", 4)
        ioc.put("REC_DRIFT.HIHI", 7)
        assert process.stop() == 0
    with running_ioc(config, sim.port) as (_, ioc):
        ioc.running()
        assert ioc.get("REC_DRIFT") == pytest.approx(2, abs=0.4)
        assert ioc.get("REC_DRIFT.HIHI") == 7
        ioc.press("CAL:UNDO")
        ioc.near("REC_DRIFT", 4, 0.4)
        assert ioc.get("CAL:TIME") == first
        ioc.wait("ALARM:RECEIVER", "Minor")


def test_files_open_whole_after_sigkill_in_the_midst_of_saving(tmp_path, sim):
    config, state = write_config(tmp_path), tmp_path / "state" / "CAV01"
    delays = random.Random(0)
    for _ in range(2):
        with running_ioc(config, sim.port) as (process, ioc):
            ioc.running()
            if not (state / "limits.json").exists():
                ioc.press("CAL:START")
                ioc.running()
            ioc.put("DETUNING.HIGH", 3000)
            for _ in range(delays.randrange(10, 30)):
                ioc.put("DETUNING.HIGH", delays.uniform(3000, 4000))
                ioc.press("CAL:UNDO")
            process.kill()
        assert 3000 <= LIMITS_FORMAT.load(state / "limits.json")["detuning_hz"][1].high <= 4000
        assert load_calibration(state / "calibration.json").previous is not None


def test_unusable_files_are_reported_kept_and_never_replaced_unasked(tmp_path, sim):
    names = ("DAMAGED", "NEWER", "OTHER")
    inputs = {"inputs": {"packed": "SIM:CAV01:PACKED"}}
    cavities = {"CAV01": {}} | dict.fromkeys(names, inputs)
    with running_ioc(write_config(tmp_path), sim.port) as (process, ioc):
        ioc.running()
        assert process.stop() == 0
    state = tmp_path / "state"
    good = (state / "CAV01" / "calibration.json").read_text()
    newer = json.dumps(json.loads(good) | {"version": 99})
    contents = dict(zip(names, (good[:200], newer, good), strict=True))
    for name, content in contents.items():
        (state / name).mkdir()
        (state / name / "calibration.json").write_text(content)
    (state / "DAMAGED" / "limits.json").write_text("{")
    for name in ("CAV01", "OTHER"):
        shutil.copy(FIXTURE, state / name / "limits.json")
    cavities["OTHER"] = inputs | {
        "timing_s": {"flattop": 330e-6},
        "limits": {"phase_drift_deg": [2, 4]},
    }
    with running_ioc(write_config(tmp_path, cavities), sim.port) as (_, healthy):
        healthy.running()
        each = {name: Pvs(healthy.client, f"T:{name}:") for name in names}
        for name, words in zip(names, ("damaged", "newer", "timing_s.flattop"), strict=True):
            ioc = each[name]
            ioc.wait("REJECTED", lambda count: count > 40)
            assert (ioc.get("STATE"), ioc.read("DETUNING").severity) == ("Bad input", INVALID)
            assert words in ioc.get("STATE:TEXT")
            assert ioc.read("CAL:TEXT").severity == MAJOR
            assert (state / name / "calibration.json").read_text() == contents[name]
            ioc.press("CAL:START")
        for name, ioc in each.items():
            ioc.running()
            kept = state / name / "calibration.json.kept-1"
            wait_for(kept.exists)
            assert kept.read_text() == contents[name]
        assert healthy.get("FWD_DRIFT.HIGH") == 0.5
        assert each["OTHER"].get("FWD_DRIFT.HIGH") == 2
        damaged = each["DAMAGED"]
        assert "limits.json is damaged" in damaged.get("STATE:TEXT")
        assert damaged.read("STATE:TEXT").severity == MINOR
        damaged.put("FWD_DRIFT.HIGH", 2)
        wait_for((state / "DAMAGED" / "limits.json.kept-1").exists)


def test_an_unwritable_state_folder_is_reported_survived_and_used_once_mended(tmp_path, sim):
    (tmp_path / "state").write_text("a file where the folder should be")
    with running_ioc(write_config(tmp_path), sim.port) as (_, ioc):
        ioc.running()
        ioc.says("CAL:TEXT", "A restart would lose this calibration")
        with pytest.raises(Refused):
            ioc.put("DETUNING.HIGH", 3000)
        ioc.says("STATE:TEXT", "will not outlast a restart")
        sim.put("FAULT:FWD_DRIFT", 2)
        ioc.wait("FAULT", "Forward chain")
        ioc.says("CAPTURE:TEXT", "Not saved")
        (tmp_path / "state").unlink()
        wait_for(lambda: ioc.read("CAL:TEXT").severity == ioc.read("STATE:TEXT").severity == 0)
        assert load_calibration(tmp_path / "state" / "CAV01" / "calibration.json")
        assert LIMITS_FORMAT.load(tmp_path / "state" / "CAV01" / "limits.json")
