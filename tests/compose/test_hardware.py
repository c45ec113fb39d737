"""examples/compose-hardware.yml: the IOC on the host's network, with a mounted configuration."""

import pytest

from tests.compose.stack import Stack
from tests.support import Client

pytestmark = [pytest.mark.compose, pytest.mark.timeout(1200)]


def test_it_serves_the_mounted_configuration_and_is_unhealthy_without_pulses(image, monkeypatch):
    stack = Stack("examples/compose-hardware.yml", "llrfdiaghardware")
    if stack.docker:
        pytest.skip("it broadcasts beacons, so it is run only in podman's network namespace")
    monkeypatch.setenv("LLRF_IOCS", "127.0.0.1:5066")
    try:
        stack.up(1)
        with Client(5064) as client:
            client.wait("LLRF:L2A:STATE", "Disconnected")
        stack.wait_health("ioc", "unhealthy")
    finally:
        stack.remove(["ioc"])
