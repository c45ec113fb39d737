"""A whole IOC, as a facility's scripts and its overview of IOCs see it."""

import json
import os
import socket
import sys
import time
from pathlib import Path

import psutil
import pytest

from llrfdiag.cli import main
from llrfdiag.ioc.pvs import CAVITY_PVS, IOC_PVS
from llrfdiag.ioc.pvs import simulator as simulated
from llrfdiag.ioc.pvs.kinds import Kind
from llrfdiag.ioc.stats import uptime_text
from tests.station.rig import RATE_HZ, Pvs, running_ioc, running_simulator, write_config
from tests.support import Client, Process, Refused


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    # The simulator has no CAV02.
    config = write_config(tmp_path_factory.mktemp("facility"), {"CAV01": {}, "CAV02": {}})
    with (
        pytest.MonkeyPatch.context() as patch,
        running_simulator("--rate", RATE_HZ) as sim,
    ):
        patch.setenv("LOCATION", "Gallery 3")
        with running_ioc(config, sim.port) as (process, ioc):
            ioc.running()
            yield config, sim, process, ioc


def test_the_statistics_are_those_of_the_process(rig):
    config, _, process, ioc = rig
    own, child = Pvs(ioc.client, "T:"), psutil.Process(process.pid)
    own.wait("IOC_CPU_LOAD", lambda percent: 0 < percent <= 100)
    assert [name for name in IOC_PVS if own.read(name).severity and name != "ALARM"] == []
    expected = {
        "HOSTNAME": socket.gethostname()[:39],
        "PROCESS_ID": process.pid,
        "PARENT_ID": child.ppid(),
        "LOCATION": "Gallery 3",
        "APP_DIR": os.getcwd(),
        "ST_SCRIPT": str(config),
    }
    assert {name: own.get(name) for name in expected} == expected
    started_s = time.mktime(time.strptime(own.get("STARTTOD"), "%m/%d/%Y %H:%M:%S"))
    assert child.create_time() - 2 < started_s < time.time() - 4
    own.wait("MEM_USED", lambda used: used == pytest.approx(child.memory_info().rss, rel=0.1))
    own.wait("FD_CNT", lambda count: abs(count - child.num_fds()) <= 2)
    own.wait("CA_CLNT_CNT", 1)
    channels = own.wait("CA_CONN_CNT", lambda count: count >= len(IOC_PVS))
    with Client(process.port) as second:
        second.get("T:UPTIME"), second.get("T:TOD")
        own.wait("CA_CLNT_CNT", 2)
        channels = own.wait("CA_CONN_CNT", lambda count: count >= channels + 2)
    own.wait("CA_CLNT_CNT", 1)
    assert own.get("CA_CONN_CNT") == channels - 2


def test_uptime_is_written_as_iocstats_writes_it():
    texts = [uptime_text(seconds) for seconds in (59.9, 86400, 40 * 86400 + 3723)]
    assert texts == ["00:00:59", "1 day, 00:00:00", "40 days, 01:02:03"]


def test_a_put_returns_when_the_calibration_or_the_capture_is_done(rig):
    config, _, process, ioc = rig
    ioc.put("CAL:START", 1)
    assert "Calibrated by 'tester'" in process.stderr
    ioc.pass_pulses(2)
    ioc.put("CAPTURE", 1)
    assert len(list(config.parent.glob("state/CAV01/captures/*request*.h5"))) == 1
    with pytest.raises(Refused, match="PUTFAIL"):
        ioc.client.put("T:CAV02:CAL:START", 1)


def test_pyepics_devices_read_and_ophyd_sets_every_button(rig):
    _, sim, process, ioc = rig
    buttons = [ioc.prefix + pv.suffix for pv in CAVITY_PVS.values() if pv.kind is Kind.BUTTON]
    # Whether a part can be accepted depends on how long it has been steady.
    buttons = [name for name in buttons if ":CAL:ACCEPT:" not in name]
    # A capture has no pulse to save just after the calibration has changed.
    buttons.sort(key=lambda name: ":CAL:" in name)
    buttons += [sim.prefix + pv.suffix for pv in simulated.ACTIONS]
    buttons.append(refused := "T:CAV02:CAL:START")
    script = [sys.executable, Path(__file__).with_name("generic_client.py")]
    names = ["T:CAV01:DETUNING", "SIM:CAV01:SETPOINT:PHASE", *buttons]
    with Process(script + names, sources=[process.port, sim.port]) as client:
        assert client.wait(170) == 0
    seen = json.loads(client.stdout)
    assert seen["failed"] == {name: name == refused for name in buttons}
    assert (seen["ai"]["EGU"], seen["ai"]["LINR"]) == ("Hz", "NO CONVERSION")
    assert (float(seen["ao"]["DRVH"]), seen["ao"]["OMSL"]) == (180, "supervisory")
    for name in buttons:
        (ioc if name.startswith("T:") else sim).client.wait(name, "Idle")


@pytest.mark.parametrize("spare", [0, -1])
def test_names_too_long_for_base_are_warned_of(tmp_path, caplog, spare):
    longest = max(CAVITY_PVS, key=len)
    prefix = "P" * (60 - spare - len(f"CAV01:{longest}"))
    assert main(["run", str(write_config(tmp_path, prefix=prefix)), "--list-pvs"]) == 0
    assert (f"such as {prefix}CAV01:{longest}" in caplog.text) == (spare < 0)
