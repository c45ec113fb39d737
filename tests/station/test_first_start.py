"""A first start of many cavities, and the processes in which fits run."""

import os
import signal
from types import SimpleNamespace

import psutil
import pytest

from llrfdiag.estimator.calibration.procedure import calibrate
from llrfdiag.estimator.calibration.selection import CalibrationError
from llrfdiag.hwsim.settings import PAPER_CAVITY
from llrfdiag.hwsim.station import SimulatedStation
from llrfdiag.ioc.calibration.calibrator import AT_ONCE, enough_at_once
from llrfdiag.ioc.calibration.fitter import Fitter
from tests.station.rig import Pvs, running_ioc, write_config
from tests.support import wait_for


def runs(child):
    try:
        return child.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_absent_and_refused_cavities_hold_up_no_other(tmp_path, sim):
    inputs = {"packed": "SIM:CAV01:PACKED"}
    cavities = {f"ABSENT{number}": {} for number in range(7)}
    cavities["WRONG"] = {"inputs": inputs, "timing_s": {"rf_off": 800e-6, "beam_off": 800e-6}}
    cavities["CAV01"] = {}
    with running_ioc(write_config(tmp_path, cavities), sim.port) as (process, ioc):
        ioc.running()
        assert "timing_s.rf_off" in Pvs(ioc.client, "T:WRONG:").says("CAL:TEXT", "refused")
        Pvs(ioc.client, "T:ABSENT6:").says("STATE:TEXT", "Not connected")
        assert "calibrating process" not in process.stderr
        # All but one process end without them. libca's try at starting caRepeater leaves a zombie.
        children = psutil.Process(process.pid).children
        wait_for(lambda: sum(map(runs, children())) == 1)
        (fitter,) = filter(runs, children())
        assert fitter.num_fds() == 4


def test_the_process_gives_the_same_calibration_and_its_death_costs_none(caplog):
    station, fitter, before = SimulatedStation(), Fitter(), psutil.Process().children()
    pulses = [station.next_pulse()[0] for _ in range(4)]
    expected = calibrate(PAPER_CAVITY, pulses)
    fitter.start(1)
    try:
        (child,) = set(psutil.Process().children()) - set(before)
        child.send_signal(signal.SIGINT)
        with pytest.raises(CalibrationError):
            fitter.run(calibrate, PAPER_CAVITY, [0 * pulse for pulse in pulses])
        assert (fitter.run(calibrate, PAPER_CAVITY, pulses), caplog.text) == (expected, "")
        assert fitter.run(os.getpid) == child.pid
        child.kill()
        assert fitter.run(calibrate, PAPER_CAVITY, pulses) == expected
        assert "has ended" in caplog.text
    finally:
        fitter.keep(0)


def test_fits_wait_for_the_ioc_to_catch_up_as_long_as_that_helps():
    answers, waits = iter([True, False, False, True, True]), []
    fitter = Fitter(SimpleNamespace(wait=lambda limit: waits.append(limit > 0) or next(answers)))
    fitter.start(1)
    try:
        assert [fitter.run(abs, -k) for k in range(5)] == list(range(5))
        assert waits == [True, True, False, False, True]
    finally:
        fitter.keep(0)


def test_the_process_ends_with_an_ioc_that_is_killed(tmp_path, sim):
    with running_ioc(write_config(tmp_path), sim.port) as (process, ioc):
        ioc.running()
        children = psutil.Process(process.pid).children()
        assert any(map(runs, children))
        process.send_signal(signal.SIGKILL)
        wait_for(lambda: not any(map(runs, children)))


def test_fewer_cavities_take_a_turn_at_once_where_their_pulses_are_soon_gathered():
    assert 2 < enough_at_once(1000, 2) < enough_at_once(120, 2) < enough_at_once(120, 4)
    assert enough_at_once(10, 2) == enough_at_once(None, 2) == AT_ONCE
