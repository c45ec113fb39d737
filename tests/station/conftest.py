import json

import pytest

from llrfdiag.cli import main
from tests.scenarios.conftest import make
from tests.station.rig import RATE_HZ, running_simulator

__all__ = ["make"]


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


@pytest.fixture
def events(tmp_path, capsys):
    """The logged events of some kinds, as `llrfdiag events` prints them."""

    def of(*kinds):
        assert main(["events", str(tmp_path / "ioc.yaml"), "--json"]) == 0
        rows = map(json.loads, capsys.readouterr().out.splitlines())
        return [row for row in rows if row["kind"] in kinds]

    return of
