"""examples/compose-shards.yml: one configuration on two IOCs."""

import pytest

from tests.compose.stack import Stack, caget
from tests.support import Client

pytestmark = [pytest.mark.compose, pytest.mark.timeout(1200)]

CAVITIES = ("CAV01", "CAV02", "CAV03", "CAV04")


@pytest.fixture
def stack(image):
    stack = Stack("examples/compose-shards.yml", "llrfdiagshards")
    try:
        stack.up(3)
        yield stack
    finally:
        stack.remove(("sim", "shard1", "shard2"))


def test_two_shards_serve_every_cavity_once_and_fail_apart(stack):
    states = [f"LLRF:{cavity}:STATE" for cavity in CAVITIES]
    with Client(5064, 5068, 5066) as client, Client(5064) as first, Client(5068) as second:
        for state in states:
            client.wait(state, "Running", timeout=90)
        assert [first.exists(state) for state in states] == [True, False, True, False]
        assert [second.exists(state) for state in states] == [False, True, False, True]
        assert caget(states, (5064, 5068)) == ["Running"] * 4
        stack.wait_health("shard1", "healthy")
        stack.wait_health("shard2", "healthy")

        client.put("SIM:CAV02:FAULT:DETUNING", 4000)
        second.wait("LLRF:CAV02:FAULT", "Cavity detuning")

        stack.compose("stop", "shard2")
        assert not second.exists(states[1])
        pulses = first.get("LLRF:CAV01:PULSES")
        first.wait("LLRF:CAV01:PULSES", lambda count: count > pulses)
