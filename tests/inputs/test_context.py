"""Context PVs of a real EPICS base IOC, over both protocols."""

import csv
import sys

import pytest

from llrfdiag.cli import main
from tests.station.rig import IDENTITY, Pvs, running_simulator, write_config
from tests.support import Client, Process, forked, free_port

GOOD = {"gallery": "ENV:{name}:TEMP", "over pva": "pva://ENV:{name}:TEMP"}
USELESS = {
    "ENV:ABSENT": "is not connected",
    "ENV:BROKEN": "is INVALID",
    "pva://ENV:BROKEN": "is INVALID",
    "ENV:TEXT": "cannot be read",
    "pva://ENV:TEXT": "holds text",
    "ENV:DOOR": "is an enum",
    "ENV:MANY": "holds 2 values",
}


@pytest.mark.pva
def test_they_are_kept_with_their_units_and_cost_no_pulse(tmp_path, capsys):
    context = GOOD | {name: name for name in USELESS}
    config = write_config(tmp_path, defaults={"context": context, **IDENTITY})
    ca, pva, port = free_port(), free_port(), free_port()
    ports = {"EPICS_CA_SERVER_PORT": str(ca), "EPICS_PVAS_BROADCAST_PORT": str(pva)}
    source = Process([sys.executable, "-m", "tests.inputs.context_ioc"], env=ports)
    with source, Client(ca) as env, running_simulator("--rate", 10) as sim, Client(port) as client:
        env.wait("ENV:BROKEN.SEVR", "INVALID")
        sources = [sim.port, ca, pva]
        with forked("check", config, sources=sources) as check:
            check.wait(300)
        assert "context gallery: ENV:CAV01:TEMP is 21.5 degC" in check.stdout
        assert "context over pva: pva://ENV:CAV01:TEMP is 21.5 degC" in check.stdout
        for name, words in USELESS.items():
            assert f"note: context {name}: {name} {words}" in check.stdout
        with forked("run", config, "--port", port, sources=sources) as process:
            ioc = Pvs(client, "T:CAV01:")
            ioc.running()
            ioc.pass_pulses(40)
            source.kill()
            ioc.pass_pulses(40)
            assert (ioc.get("ALARM:INPUT"), ioc.get("STATE")) == ("OK", "Running")
            assert process.stop() == 0 and "Traceback" not in process.stderr
    assert main(["trends", str(config), "--csv"]) == 0
    rows = list(csv.DictReader(capsys.readouterr().out.splitlines()))
    for name in GOOD:
        assert ("21.5", "degC") in [(it[f"{name}_max"], it[f"{name}_unit"]) for it in rows]
    assert not any(it[name] for it in rows for name in USELESS)
