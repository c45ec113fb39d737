"""Pulses measured at FLASH, replayed at their own 10 Hz over Channel Access."""

import contextlib
import json
import sys

import numpy as np
import pytest

from tests.station.rig import (
    EIGHT_ARRAYS,
    INVALID,
    MINOR,
    running_ioc,
    running_simulator,
    write_config,
)
from tests.support import Process, wait_for

FLASH = {
    "frequency_hz": 1.3e9,
    "loaded_q": 3e6,
    "coupling_beta": 1e4,
    "repetition_hz": 10,
    "timing_s": {"rf_on": 0, "flattop": 501e-6, "rf_off": 1301e-6},
    "inputs": {name: iq | {"conjugate": name != "drive"} for name, iq in EIGHT_ARRAYS.items()},
    "limits": {"detuning_hz": [100, 200]},
}
READ = """
import epics, json, numpy
get = lambda suffix, **how: epics.caget("T:CAV01:" + suffix, timeout=30, **how)
trace = get("WF:DETUNING")
print(json.dumps({
    "fault": get("FAULT", as_string=True),
    "windows": [float(numpy.mean(trace[start : start + 100])) for start in (550, 850, 1190)],
    **{suffix: get(suffix) for suffix in ("HALF_BW", "FWD_DRIFT", "REC_DRIFT")},
    "sigmas": [get(suffix + ":SIGMA") for suffix in ("DETUNING", "FWD_DRIFT", "REC_DRIFT")],
    "misfit": get("MISFIT"),
}))
"""


def check_flash_diagnosis(port, python=sys.executable, **options):
    """Read the IOC with pyepics, while it is fed the pulse of cavity 1."""
    with Process([python, "-c", READ], sources=[port], **options) as client:
        assert client.wait() == 0
    read = json.loads(client.stdout)
    assert read["fault"] == "None"
    assert read["HALF_BW"] == pytest.approx(219.7, rel=0.02)
    assert read["windows"] == pytest.approx([32, 0, -24], abs=20)
    assert [read["FWD_DRIFT"], read["REC_DRIFT"]] == pytest.approx([0, 0], abs=0.05)
    # An alarm means something only if its minor limit is a few sigmas away.
    for sigma, minor in zip(read["sigmas"], (100, 1, 1), strict=True):
        assert 0 < sigma < minor / 3
    assert 0 < read["misfit"] < 2


@contextlib.contextmanager
def replayed(path, folder, settings=FLASH):
    with (
        running_simulator("--replay", path) as sim,
        running_ioc(write_config(folder, defaults=settings), sim.port) as (process, ioc),
    ):
        ioc.running()
        yield sim, process, ioc


def test_the_flash_pulse_is_calibrated_and_diagnosed_live(tmp_path, measured):
    with replayed(measured / "flash-cavity-1.npz", tmp_path) as (sim, process, ioc):
        check_flash_diagnosis(process.port)
        for value, fault in (("REC_DRIFT", "Receiver chain"), ("FWD_DRIFT", "Forward chain")):
            sim.put(f"FAULT:{value}", 2)
            ioc.wait("FAULT", fault)
            # The rotation is applied to the raw channels, which the IOC then conjugates.
            ioc.near(value, -2, 0.05)
            sim.put("FAULT:CLEAR", 1)
        assert ioc.get("REJECTED") == 0


def test_default_limits_leave_the_flash_pulse_its_detuning_and_sigma(tmp_path, measured):
    default = {key: value for key, value in FLASH.items() if key != "limits"}
    with replayed(measured / "flash-cavity-1.npz", tmp_path, default) as (_, _, ioc):

        def read():
            ioc.pass_pulses(3)
            return [ioc.read(suffix) for suffix in ("DETUNING", "DETUNING:SIGMA", "WF:DETUNING")]

        def set_limits(*fields):
            for field, hz in fields:
                ioc.put(f"DETUNING.{field}", hz)

        detuning, sigma, trace = read()
        minor = ioc.get("DETUNING.HIGH")
        print(f"detuning {detuning.value:.2f} +/- {sigma.value:.2f} Hz, limit {minor:.1f} Hz")
        print(f"severity {detuning.severity}, INVALID:TEXT {ioc.get('INVALID:TEXT')!r}")
        assert minor == pytest.approx(21.7, abs=0.1)
        windows = [np.mean(trace.value[start : start + 100]) for start in (550, 850, 1190)]
        assert windows == pytest.approx([32, 0, -24], abs=20)
        assert detuning.value == pytest.approx(np.mean(trace.value[501:1301]), abs=2)
        assert 0 < sigma.value < 100 / 3
        assert (detuning.severity == INVALID) == (3 * sigma.value > minor)

        # Limits too narrow for that sigma, and then wide enough, change only the judgement.
        set_limits(("LOLO", -200), ("HIHI", 200))
        for width, severity in ((sigma.value, INVALID), (100, 0)):
            set_limits(
                ("LOW", -200), ("HIGH", detuning.value + width), ("LOW", detuning.value - width)
            )
            # A pulse between two of the edits may be decided, and then stands for a second.
            ioc.pass_pulses(3)
            for suffix in ("DETUNING", "ALARM:DETUNING"):
                wait_for(lambda it=(suffix, severity): ioc.read(it[0]).severity == it[1])
            now = read()
            assert [each.severity for each in now] == [severity] * 3
            numbers = [detuning.value, sigma.value]
            assert [each.value for each in now[:2]] == pytest.approx(numbers, abs=0.01)
            said = "DETUNING: too uncertain for its limits" in ioc.get("INVALID:TEXT")
            assert said == (severity == INVALID)
            assert ioc.get("FAULT") == "None"
            wait_for(lambda: ioc.read("DETUNING:RMS").severity == 0)


def test_the_operator_is_warned_of_a_weak_reflected_channel(tmp_path, measured):
    with replayed(measured / "flash-cavity-2.npz", tmp_path) as (_, _, ioc):
        warning = ioc.read("CAL:TEXT")
        assert "reflected" in warning.value.lower()
        assert warning.severity == MINOR
