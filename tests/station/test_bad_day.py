"""Trouble inside the IOC: an exception, a full disk, a disk that hangs."""

import resource
import signal

import numpy as np
import psutil
import pytest

from llrfdiag.estimator.pulse import Pulse
from llrfdiag.estimator.supervision.limits import symmetric_limits
from llrfdiag.formats.calibrations import load_calibration
from llrfdiag.formats.captures import CaptureInfo
from llrfdiag.hwsim.settings import PAPER_CAVITY
from llrfdiag.ioc.capture.folders import CaptureFolders
from tests.station.rig import IDENTITY, INVALID, MAJOR, Pvs, Script, running_ioc, write_config
from tests.support import Client, free_port, llrfdiag, wait_for

# While a file exists, analysis raises for one cavity and the periodic work for another.
BUGS = """
import os
from llrfdiag.ioc.pulse_path import PulsePath
from llrfdiag.ioc.station import Station
def break_for(part, method, bus, name):
    sound = getattr(part, method)
    def broken(self, *arguments):
        if getattr(self, bus).station == name and os.path.exists({flag!r}):
            raise RuntimeError("a bug")
        return sound(self, *arguments)
    setattr(part, method, broken)
break_for(PulsePath, "_analyse", "_bus", "CAV02")
break_for(Station, "tick", "bus", "CAV03")
"""
HUNG_DISK = """
import threading
from llrfdiag.ioc.capture import folders
folders.write_capture = lambda *_: threading.Event().wait()
"""


def test_an_exception_stays_with_its_cavity_and_passes(tmp_path, sim):
    flag = tmp_path / "broken"
    cavities = {"CAV02": {}, "CAV03": {"inputs": {"packed": "SIM:CAV02:PACKED"}}, "CAV01": {}}
    config = write_config(tmp_path, cavities, IDENTITY)
    with running_ioc(config, sim.port, patch=BUGS.format(flag=str(flag))) as (process, ioc):
        broken = [Pvs(ioc.client, f"T:{name}:") for name in ("CAV02", "CAV03")]
        for each in (ioc, *broken):
            each.running()
        flag.touch()
        for each in broken:
            wait_for(lambda each=each: each.read("FAULT").severity == INVALID)
            assert "Internal error" in each.get("STATE:TEXT")
            each.wait("ALERT:INPUT", "Major")
            assert each.read("ALERT:FORWARD").severity == 0
        sim.put("FAULT:FWD_DRIFT", 2)
        ioc.wait("FAULT", "Forward chain")
        assert ioc.get("REJECTED") == 0
        flag.unlink()
        wait_for(lambda: all(each.read("FAULT")[:2] == ("None", 0) for each in broken))
        assert process.stderr.count("Traceback") == 2


def test_a_disk_with_no_room_is_reported_and_survived(tmp_path, sim):
    with running_ioc(write_config(tmp_path, defaults=IDENTITY), sim.port) as (process, ioc):
        ioc.running()
        ioc.pass_pulses(2)
        child = psutil.Process(process.pid)
        soft, hard = child.rlimit(resource.RLIMIT_FSIZE)
        child.rlimit(resource.RLIMIT_FSIZE, (100_000, hard))
        ioc.press("CAPTURE")
        ioc.says("CAPTURE:TEXT", "Not saved (on request): File too large")
        assert ioc.read("CAPTURE:TEXT").severity == MAJOR
        assert not list((tmp_path / "state" / "CAV01" / "captures").iterdir())
        child.rlimit(resource.RLIMIT_FSIZE, (soft, hard))
        ioc.press("CAPTURE")
        ioc.says("CAPTURE:FILE", "request.h5")
        assert ioc.read("CAPTURE:TEXT").severity == 0


def test_a_disk_that_hangs_holds_up_neither_analysis_nor_sigterm(tmp_path, sim):
    config = write_config(tmp_path, defaults=IDENTITY, captures={"pulses_after": 0})
    with running_ioc(config, sim.port, patch=HUNG_DISK, start=llrfdiag) as (process, ioc):
        ioc.running()
        ioc.pass_pulses(2)
        for _ in range(4):
            ioc.press("CAPTURE")
        assert "not keeping up" in ioc.get("CAPTURE:TEXT")
        sim.put("FAULT:FWD_DRIFT", 2)
        ioc.wait("FAULT", "Forward chain")
        assert process.stop() == 0
        assert "CAV01: stopped without saving a capture" in process.stderr


def test_disk_use_is_bounded_at_the_cost_of_the_noisiest_cavity(tmp_path):
    folders = CaptureFolders(tmp_path, ["QUIET", "NOISY"], max_disk_mb=1)
    pulses = [Pulse.of(np.ones((4, 1000)))] * 3

    def write(name, count=1):
        info = CaptureInfo(name, PAPER_CAVITY, None, symmetric_limits(25e3))
        return folders.write(info, "request", pulses * count, list(range(3 * count)))

    quiet, renamed = write("QUIET"), write("NOISY")
    renamed = renamed.rename(renamed.with_name("keep.h5"))
    noisy = [write("NOISY") for _ in range(10)]
    assert [path.exists() for path in noisy] == [False] * 7 + [True] * 3
    assert sum(path.stat().st_size for path in (quiet, *noisy[-3:])) < 1e6
    with pytest.raises(ValueError, match="max_disk_mb"):
        write("NOISY", 6)
    assert renamed.exists()
    assert noisy[-3].exists()


def test_clients_and_sigterm_are_served_while_the_estimator_compiles(tmp_path):
    port, cold = free_port(), {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    with (
        llrfdiag("run", write_config(tmp_path), "--port", port, env=cold) as process,
        Client(port) as client,
    ):
        assert client.get("T:CAV01:STATE:TEXT").startswith("Starting")
        assert process.stop() == 0


def test_a_stall_counts_its_dropped_pulses_and_cuts_nothing_short(tmp_path):
    captures = {"pulses_before": 1, "pulses_after": 58}
    config = write_config(tmp_path, defaults=IDENTITY, captures=captures)
    with Script() as script, running_ioc(config, script.port) as (process, ioc):
        script.wait_watched(150)
        # The capture needs a pulse before its own.
        script.play_until(lambda: ioc.get("STATE") == "Running" and ioc.get("PULSES") > 1)
        ioc.press("CAL:START")
        ioc.press("CAPTURE")
        script.play(10)
        process.send_signal(signal.SIGSTOP)
        script.play(120)
        process.send_signal(signal.SIGCONT)
        script.play_until(lambda: ioc.get("CAL:TIME") != "identity" and ioc.get("CAPTURE:FILE"))
        assert "Saved 60 pulses" in ioc.get("CAPTURE:TEXT")
        path = tmp_path / "state" / "CAV01" / "calibration-after-identity.json"
        assert wait_for(lambda: load_calibration(path)).calibration.pulses > 32
        counters = ("PULSES", "MISSED", "REJECTED")
        # A late pulse of the script's own may count as one more that was missed.
        wait_for(lambda: sum(map(ioc.get, counters)) >= len(script.stamps))
        assert ioc.get("FAULT:FIRST") == "None"
