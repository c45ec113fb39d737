import pytest

from tests.station.rig import RATE_HZ, running_simulator


@pytest.fixture(scope="module")
def simulator():
    with running_simulator("--cavities", 2, "--rate", RATE_HZ) as pvs:
        pvs.wait("PULSES", lambda pulses: pulses > 0)
        yield pvs


@pytest.fixture
def sim(simulator):
    """The simulator, which is put right after the test."""
    yield simulator
    simulator.put("FAULT:CLEAR", 1)
    for suffix in ("RF", "FLATTOP", "SETPOINT:AMP"):
        simulator.put(suffix, 1)
    simulator.put("SETPOINT:PHASE", 0)
    simulator.put("FAULT:STOP:PICKUP", 0)
