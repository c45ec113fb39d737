"""A first start of many cavities, whose fits run in a process of their own."""

import multiprocessing
import os
import signal
import sys

import psutil
import pytest

from llrfdiag.estimator.calibration.procedure import calibrate
from llrfdiag.estimator.calibration.selection import CalibrationError
from llrfdiag.hwsim.settings import PAPER_CAVITY
from llrfdiag.hwsim.station import SimulatedStation
from llrfdiag.ioc.calibration.fitter import Fitter
from tests.station.rig import Pvs, running_ioc, write_config
from tests.support import Process, wait_for


def test_absent_and_refused_cavities_hold_up_no_other(tmp_path, sim):
    inputs = {"packed": "SIM:CAV01:PACKED"}
    cavities = {f"ABSENT{number}": {} for number in range(7)}
    cavities["WRONG"] = {"inputs": inputs, "timing_s": {"rf_off": 800e-6, "beam_off": 800e-6}}
    cavities["CAV01"] = {}
    with running_ioc(write_config(tmp_path, cavities), sim.port) as (process, ioc):
        ioc.running()
        assert "timing_s.rf_off" in Pvs(ioc.client, "T:WRONG:").says("CAL:TEXT", "refused")
        Pvs(ioc.client, "T:ABSENT6:").says("STATE:TEXT", "Not connected")
        assert "WARNING the calibrating process" not in process.stderr
        # The fits' process ends without them. libca's try at starting caRepeater leaves a zombie.
        children = psutil.Process(process.pid).children
        wait_for(lambda: all(child.status() == psutil.STATUS_ZOMBIE for child in children()))


def test_the_process_gives_the_same_calibration_and_its_death_costs_none(caplog, monkeypatch):
    for name in ("PYTHONSAFEPATH", "PYTHONWARNINGS"):
        monkeypatch.setenv(name, "")
    station, fitter, before = SimulatedStation(), Fitter(), multiprocessing.active_children()
    pulses = [station.next_pulse()[0] for _ in range(4)]
    expected = calibrate(PAPER_CAVITY, pulses)
    fitter.start_process()
    try:
        (child,) = set(multiprocessing.active_children()) - set(before)
        os.kill(child.pid, signal.SIGINT)
        with pytest.raises(CalibrationError):
            fitter.calibrate(PAPER_CAVITY, [0 * pulse for pulse in pulses])
        assert (fitter.calibrate(PAPER_CAVITY, pulses), caplog.text) == (expected, "")
        child.kill()
        assert fitter.calibrate(PAPER_CAVITY, pulses) == expected
        assert "has ended" in caplog.text
    finally:
        fitter.stop_process()


def test_the_process_ends_with_an_ioc_that_is_killed_and_reads_no_file_of_the_users(tmp_path):
    (tmp_path / "signal.py").write_text("raise SystemExit('shadowed')")
    script = (
        "import os, time; from llrfdiag.ioc.calibration.fitter import Fitter; "
        f"os.chdir({str(tmp_path)!r}); fitter = Fitter(); fitter.start_process(); "
        "print('started', flush=True); time.sleep(300)"
    )
    with Process([sys.executable, "-c", script]) as ioc:
        wait_for(lambda: "started" in ioc.stdout, 90)
        parent = psutil.Process(ioc.pid)
        children = parent.children()
        parent.kill()

        def runs(child):
            try:
                return child.status() != psutil.STATUS_ZOMBIE
            except psutil.NoSuchProcess:
                return False

        wait_for(lambda: not any(map(runs, children)), 90)
        assert children and not ioc.stderr
