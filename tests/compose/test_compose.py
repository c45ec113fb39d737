"""docker-compose.yml, as a newcomer meets it. The tests share one running stack."""

import re
import shlex
import time

import pytest

from tests.compose.stack import ROOT, Stack, caget, engine
from tests.support import Client, wait_for

pytestmark = [pytest.mark.compose, pytest.mark.timeout(1200)]

CAVITIES = ("CAV01", "CAV02", "CAV03", "CAV04")


@pytest.fixture(scope="module")
def stack(image):
    stack = Stack("docker-compose.yml", "llrfdiagtest")
    try:
        stack.up(2)
        yield stack
    finally:
        stack.remove(("sim", "ioc"))


@pytest.fixture
def client(stack):
    with Client(5064, 5066) as client:
        for cavity in CAVITIES:
            client.wait(f"LLRF:{cavity}:STATE", "Running", timeout=90)
        yield client


def test_the_host_finds_both_services_as_caget_does(stack, client):
    client.wait("LLRF:CAV04:FAULT", "None")
    assert caget(["LLRF:CAV04:FAULT", "SIM:CAV04:RF"], (5064, 5066)) == ["None", "On"]


def test_the_readme_breaks_a_cavity_with_docker_alone(stack, client):
    readme = (ROOT / "README.md").read_text()
    put, get = map(shlex.split, re.findall(r"^docker compose (exec .*)", readme, re.MULTILINE))
    assert "[None]" in stack.compose(*get).stdout
    stack.compose(*put)
    wait_for(lambda: "[Receiver chain]" in stack.compose(*get).stdout)
    client.put("SIM:CAV01:FAULT:CLEAR", 1)
    client.wait("LLRF:CAV01:FAULT", "None")


@pytest.mark.parametrize(("service", "port"), [("ioc", 5064), ("sim", 5066)])
def test_ports_are_published_on_loopback_only(stack, service, port):
    published = engine("port", stack.container(service)).stdout.splitlines()
    assert sorted(published) == [f"{port}/{kind} -> 127.0.0.1:{port}" for kind in ("tcp", "udp")]


def test_a_fault_raises_the_alarm_and_leaves_a_capture_that_can_be_analysed(stack, client):
    client.put("SIM:CAV02:FAULT:REC_DRIFT", 4)
    client.wait("LLRF:CAV02:FAULT", "Receiver chain")
    client.wait("LLRF:CAV02:ALARM:RECEIVER", "Major")
    assert client.get("LLRF:CAV01:FAULT") == "None"
    capture = client.wait("LLRF:CAV02:CAPTURE:FILE", lambda name: name.endswith(".h5"))
    table = stack.shell("ioc", f"llrfdiag analyze config.yaml {capture} --plot /tmp/capture.png")
    assert "receiver_chain" in table
    client.put("SIM:CAV02:FAULT:CLEAR", 1)
    client.wait("LLRF:CAV02:FAULT", "None")


@pytest.mark.parametrize("service", ["ioc", "sim"])
def test_it_runs_unprivileged_on_the_code_that_was_compiled_into_the_image(stack, client, service):
    assert stack.shell(service, "id -u") == "10001"
    print(stack.shell(service, 'du -sm /opt/llrfdiag "$NUMBA_CACHE_DIR"'))
    assert stack.shell(service, 'find "$NUMBA_CACHE_DIR" -name "*.nbc"')
    assert stack.shell(service, 'find "$NUMBA_CACHE_DIR" -type f ! -user root') == ""


def test_health_checks_notice_that_pulses_have_stopped(stack, client):
    stack.wait_health("sim", "healthy")
    stack.wait_health("ioc", "healthy")
    engine("kill", "--signal", "STOP", stack.container("sim"))
    try:
        stack.wait_health("ioc", "unhealthy")
        stack.wait_health("sim", "unhealthy")
    finally:
        engine("kill", "--signal", "CONT", stack.container("sim"))
    stack.wait_health("ioc", "healthy")


def test_the_simulator_restarts_alone(stack, client):
    started = stack.inspect("ioc")["State"]["StartedAt"]
    stack.compose("stop", "sim")
    client.wait("LLRF:CAV01:STATE", "Disconnected")
    stack.compose("start", "sim")
    client.wait("LLRF:CAV01:STATE", "Running", timeout=90)
    client.wait("LLRF:CAV01:FAULT", "None")
    assert stack.inspect("ioc")["State"]["StartedAt"] == started


def test_the_ioc_restarts_alone_and_still_sees_the_drift(stack, client):
    client.put("SIM:CAV03:FAULT:FWD_DRIFT", 2)
    client.wait("LLRF:CAV03:FAULT", "Forward chain")
    before = stack.inspect("ioc")["State"]["StartedAt"]
    stack.compose("restart", "ioc")
    wait_for(lambda: stack.inspect("ioc")["State"]["StartedAt"] != before)
    client.wait("LLRF:CAV03:FAULT", "Forward chain", timeout=90)
    assert client.get("LLRF:CAV03:FWD_DRIFT") == pytest.approx(2, abs=0.5)
    # The simulator has found the IOC again too.
    truths = client.monitor("SIM:CAV03:MATCHED:FWD_DRIFT:MEAN")
    wait_for(lambda: len(truths) > 1 and truths[-1].severity == 0, 90)
    client.put("SIM:CAV03:FAULT:CLEAR", 1)


def test_both_exit_by_themselves_and_state_outlives_down(stack, client):
    calibrated = client.get("LLRF:CAV01:CAL:TIME")
    client.put("LLRF:CAV01:REC_DRIFT.HIGH", 1.5)
    stack.compose("stop")
    # A process that had to be killed at the end of its grace period would show 137.
    assert [stack.inspect(service)["State"]["ExitCode"] for service in ("ioc", "sim")] == [0, 0]
    stack.compose("start")
    client.wait("LLRF:CAV01:STATE", "Running", timeout=90)
    start = time.monotonic()
    stack.compose("down")
    print(f"down took {time.monotonic() - start:.1f} s")
    assert stack.containers() == []
    stack.up(2)
    client.wait("LLRF:CAV01:STATE", "Running", timeout=90)
    assert client.get("LLRF:CAV01:CAL:TIME") == calibrated
    assert client.get("LLRF:CAV01:REC_DRIFT.HIGH") == 1.5
