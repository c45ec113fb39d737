"""The units of examples/: systemd reads them, and procServ runs the command that they give."""

import shlex
import shutil
import socket
import subprocess
import sys

import pytest

from llrfdiag.ioc.history.database import history_path, read_events
from tests.station.rig import write_config
from tests.support import Client, Process, free_port, wait_for
from tests.support.processes import ROOT

pytestmark = [
    pytest.mark.network,
    pytest.mark.skipif(
        not (shutil.which("procServ") and shutil.which("systemd-analyze")),
        reason="needs Debian's packages procserv and systemd",
    ),
]


def installed(name, folder):
    """The text of an example, with this Python for the program and a folder for all paths."""
    text = (ROOT / "examples" / name).read_text()
    text = text.replace("/opt/llrfdiag/bin/llrfdiag", f"{sys.executable} -m llrfdiag")
    return text.replace("/etc/llrfdiag", str(folder)).replace("/run/llrfdiag-%i", str(folder))


@pytest.mark.parametrize("procserv", [False, True])
def test_systemd_finds_no_fault(tmp_path, procserv):
    (tmp_path / "llrfdiag@.service").write_text(installed("llrfdiag@.service", tmp_path))
    if procserv:
        (drop_ins := tmp_path / "llrfdiag@.service.d").mkdir()
        (drop_ins / "procserv.conf").write_text(installed("procserv.conf", tmp_path))
    command = ["systemd-analyze", "verify", "--man=no", tmp_path / "llrfdiag@linac.service"]
    verdict = subprocess.run(command, capture_output=True, text=True)
    # A misspelt key gives only a warning, which names its file.
    assert verdict.returncode == 0
    assert "llrfdiag" not in verdict.stderr


def command_of(key, folder, port=0, pid=0):
    """As systemd would run it, for the configuration that `write_config` writes."""
    lines = installed("procserv.conf", folder).replace("\\\n", "").splitlines()
    *_, text = (line.partition("=")[2] for line in lines if line.startswith(f"{key}="))
    for old, new in (("%i", "ioc"), ("$OPTIONS", f"--port {port}"), ("$MAINPID", pid), ("$$", "$")):
        text = text.replace(old, str(new))
    return shlex.split(text.removeprefix("-"))


def test_the_ioc_reloads_and_the_stop_command_lets_it_save_and_starts_no_other(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("p"), free_port()
    write_config(folder)
    with Process(command_of("ExecStart", folder, port)) as procserv, Client(port) as client:
        # By then, procServ would restart it at once.
        client.wait("T:HEARTBEAT", lambda seconds: seconds > 5)
        subprocess.run(command_of("ExecReload", folder, pid=procserv.pid), check=True, timeout=90)
        client.wait("T:RELOAD:TEXT", lambda text: "Reloaded by SIGUSR1" in text)
        subprocess.run(command_of("ExecStop", folder, pid=procserv.pid), check=True, timeout=90)
        assert procserv.wait() == 0
    events = read_events(history_path(folder / "state", "CAV01"))
    assert [event.kind for event in events if "input" not in event.kind] == ["started", "stopped"]


def test_the_console_of_procserv_restarts_the_ioc_in_good_order(tmp_path_factory):
    # The path of a Unix socket must be short.
    folder, port = tmp_path_factory.mktemp("p"), free_port()
    write_config(folder)
    with (
        Process(command_of("ExecStart", folder, port)) as procserv,
        Client(port) as client,
        socket.socket(socket.AF_UNIX) as console,
    ):
        first = client.wait("T:PROCESS_ID", lambda pid: pid > 0)
        assert client.get("T:PARENT_ID") == procserv.pid
        console.connect(str(folder / "console"))
        console.sendall(b"\x18")
        wait_for(lambda: f"process {first:.0f}. Normal exit status = 0" in procserv.stdout)
        assert client.wait("T:PROCESS_ID", lambda pid: pid > 0) != first
        # With its console gone, an IOC must not stay behind and hold the state folder.
        procserv.kill()
        wait_for(lambda: not client.exists("T:PROCESS_ID"), what="the IOC to end")
