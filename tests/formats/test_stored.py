"""Stored files survive a crash, a full disk, damage and a newer version."""

import dataclasses
import json
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from llrfdiag.config import load_config
from llrfdiag.errors import UserError
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.formats.calibrations import (
    CalibrationRecord,
    load_calibration,
    load_named_calibration,
    save_calibration,
)
from llrfdiag.formats.captures import CaptureInfo, write_capture
from llrfdiag.formats.pulses import open_pulses
from llrfdiag.formats.versioned import Format, UnreadableError

CONFIG = load_config(Path(__file__).parents[2] / "examples" / "hardware.yaml").select("L1B")
RECORD = CalibrationRecord.made_now(CONFIG, Calibration.identity(CONFIG.cavity))
FORMAT = Format("test", 2, lambda document: int(document["number"]))

WRITER = """
import sys, pathlib
from llrfdiag.formats.versioned import Format
for number in range(100_000):
    Format("test", 2, dict).save(pathlib.Path(sys.argv[1]), {"number": number, "x": "x" * 10**6})
    if not number:
        print(flush=True)
"""


def test_a_file_is_whole_at_every_moment_and_after_sigkill(tmp_path):
    path = tmp_path / "state" / "a.json"
    for delay_s in np.linspace(0.01, 0.1, 5):
        command = [sys.executable, "-c", WRITER, path]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as writer:
            try:
                assert writer.stdout.readline()
                deadline = time.monotonic() + delay_s
                while time.monotonic() < deadline:
                    assert FORMAT.load(path) >= 0
            finally:
                writer.kill()
        assert FORMAT.load(path) >= 0
    FORMAT.save(path, {"number": 1})
    assert list(path.parent.iterdir()) == [path]


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "a.json"
    FORMAT.save(path, {"number": 1})
    info = CaptureInfo("L1B", CONFIG.cavity, None, CONFIG.limits)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            FORMAT.save(path, {"number": 2, "x": "x" * 200_000})
        with pytest.raises(OSError, match="too large"):
            write_capture(tmp_path / "a.h5", info, [Pulse.of(np.ones((4, 5000)))], [0])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert FORMAT.load(path) == 1
    assert list(tmp_path.iterdir()) == [path]


_UNREADABLE = {
    "damaged": '{"format": "llrfdiag test", "vers',
    "'number' is missing": '{"format": "llrfdiag test", "version": 2}',
    "newer llrfdiag": '{"format": "llrfdiag test", "version": 3, "number": 1}',
    "not an llrfdiag test file": "[1]",
    "damaged: maximum recursion": "[" * 100_000,
}


def test_a_kept_copy_is_not_written_through_a_dangling_link(tmp_path):
    (tmp_path / "a.json").write_text("damaged")
    (tmp_path / "a.json.kept-1").symlink_to("elsewhere")
    FORMAT.save(tmp_path / "a.json", {"number": 7})
    assert (tmp_path / "a.json.kept-2").read_text() == "damaged"
    assert not (tmp_path / "elsewhere").exists()


@pytest.mark.parametrize("cause", _UNREADABLE)
def test_an_unreadable_file_is_reported_and_kept(tmp_path, caplog, cause):
    path = tmp_path / "a.json"
    for copy in ("a.json.kept-1", "a.json.kept-2"):
        path.write_text(_UNREADABLE[cause])
        with pytest.raises(UnreadableError, match=cause):
            FORMAT.load(path)
        FORMAT.save(path, {"number": 7})
        assert FORMAT.load(path) == 7
        assert (tmp_path / copy).read_text() == _UNREADABLE[cause]
        assert copy in caplog.text


def test_a_calibration_comes_back_with_the_one_before(tmp_path):
    path = tmp_path / "a.json"
    assert load_calibration(path) is None
    record = dataclasses.replace(RECORD, time_s=5.0, previous=RECORD)
    save_calibration(path, record)
    loaded = load_calibration(path)
    assert loaded.calibration.to_dict() == RECORD.calibration.to_dict()
    assert (loaded.time_s, loaded.previous.time_s) == (5.0, RECORD.time_s)
    assert loaded.differences(CONFIG) == []


@pytest.mark.parametrize("key", ["time_s", "settings", "calibration", "previous"])
def test_a_calibration_with_a_corrupt_part_is_damaged(tmp_path, key):
    path = tmp_path / "a.json"
    save_calibration(path, RECORD)
    path.write_text(json.dumps(json.loads(path.read_text()) | {key: ["x"]}))
    with pytest.raises(UnreadableError, match="damaged"):
        load_calibration(path)


def test_other_settings_are_named(tmp_path):
    def changed(**keys):
        return dataclasses.replace(CONFIG, cavity=dataclasses.replace(CONFIG.cavity, **keys))

    def pickup(**keys):
        channel = CONFIG.inputs.pickup.model_copy(update=keys)
        inputs = CONFIG.inputs.model_copy(update={"pickup": channel})
        return dataclasses.replace(CONFIG, inputs=inputs)

    gate = dataclasses.replace(CONFIG.cavity.timing_s, beam_on=5e-4)
    assert RECORD.differences(changed(timing_s=gate)) == []
    for measured in ({"coupling_beta": 2.0}, {"coupling_beta": None}, {"half_bandwidth_hz": 1e3}):
        assert RECORD.differences(changed(**measured)) == []
    for circulator in (True, False):
        assert RECORD.differences(changed(circulator=circulator)) == []
    slower = changed(sample_period_s=2e-6)
    assert RECORD.differences(slower) == ["sample_period_s was 1e-06 and is now 2e-06"]
    for same in ("ca://RF:L1B:CAV:I", "pva://RF:L1B:CAV:I", "pva://RF:L1B:CAV:I/value"):
        assert RECORD.differences(pickup(i=same)) == []
    assert RECORD.differences(pickup(i="pva://RF:L1B:CAV:I/value/other"))
    assert "sources.pickup was i RF:L1B:CAV:I" in RECORD.differences(pickup(i="OTHER"))[0]
    save_calibration(tmp_path / "a.json", RECORD)
    assert load_named_calibration(tmp_path / "a.json", pickup(i="OTHER")).cavity_name == "L1B"
    with pytest.raises(UserError, match=r"inputs\.pickup\.conjugate was not set and is now true"):
        load_named_calibration(tmp_path / "a.json", pickup(conjugate=True))


def test_a_capture_gives_back_pulses_of_any_length_unadjusted(tmp_path):
    random = np.random.default_rng(0)
    pulses = [random.normal(size=(4, samples, 2)) @ [1, 1j] for samples in (30, 50, 40)]
    times = [1_700_000_000_000_000_001 + n for n in range(3)]
    info = CaptureInfo("L1B", CONFIG.cavity, None, CONFIG.limits, "Loaded Q", 1)
    write_capture(tmp_path / "a.h5", info, list(map(Pulse.of, pulses)), times)
    with open_pulses(tmp_path / "a.h5", CONFIG.inputs) as recording:
        assert recording.capture == info
        for recorded, pulse, time_ns in zip(recording, pulses, times, strict=True):
            assert_array_equal(recorded.pulse.samples, pulse)
            assert recorded.time_ns == time_ns
