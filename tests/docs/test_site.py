"""The pages on a linac, the control room, deployment and upgrades, as they are written."""

import json
import re
import shutil

import pytest

from tests.docs.tutorial import Step, follow, shell, steps
from tests.opi.mock_appliance import mock_appliance
from tests.support import free_port, wait_for
from tests.support.processes import ROOT, address_list

# With room to compile, if one is run alone.
pytestmark = [pytest.mark.install, pytest.mark.timeout(400)]

FIXTURES = ROOT / "tests" / "fixtures"
STATION = """cavities:
  CAV01:
    sample_period_s: 1e-6
    half_bandwidth_hz: 25000
    timing_s: {rf_on: 0, flattop: 325e-6, rf_off: 950e-6}
    inputs: {packed: "SIM:CAV01:PACKED", channels: [pickup, forward, reflected, drive]}
"""


@pytest.fixture
def site(tmp_path):
    """A shell beside a configuration, with its IOC's port."""
    port = free_port()
    (tmp_path / "linac.yaml").write_text(STATION)
    with shell(tmp_path, {"EPICS_CA_ADDR_LIST": address_list([port]), "no_proxy": "*"}) as run:
        yield run, port


def started(port):
    return [
        Step(f"llrfdiag run linac.yaml --port {port} 2> ioc.log &\nIOC=$!", ""),
        Step("caproto-get --no-repeater LLRF:CAV01:STATE", "... [Disconnected]"),
    ]


def test_a_linac_is_brought_up(tmp_path):
    port = free_port()
    simulator = [
        Step(f"llrfdiag sim --port {port} --cavities 3 --rate 10 2> sim.log &", ""),
        Step("caproto-get --no-repeater SIM:CAV03:RF", "... [On]"),
    ]
    page = steps("how-to/bring-up-a-linac.md", {"5068": free_port(), "5070": free_port()})
    asking = next(index for index, step in enumerate(page) if step.shown)
    # The page's numbers are not compared, and this one matters.
    none_missing = Step("caproto-get --no-repeater -t LLRF:LINAC:MISSING | grep -x '.\\?0.\\?'", "")
    with shell(tmp_path, {"EPICS_CA_ADDR_LIST": address_list([port])}) as run:
        follow(run, simulator + page[:asking])
        # With room to compile, if it is run alone.
        logs = [tmp_path / f"shard{number}.log" for number in (1, 2)]
        wait_for(lambda: all(log.exists() and "Calibrated" in log.read_text() for log in logs), 300)
        follow(run, [*page[asking:], none_missing])
    assert "[CAV01, CAV02, CAV03]" in (tmp_path / "linac.yaml").read_text()
    for process in ("shard1", "shard2", "linac"):
        assert "Reloaded by" in (tmp_path / f"{process}.log").read_text()


def test_the_control_room_is_set_up(tmp_path, site):
    run, _ = site
    with mock_appliance() as appliance:
        follow(run, steps("how-to/control-room.md", {"http://archiver-host:17665": appliance.url}))
    folder = tmp_path / "screens"
    listed = json.loads((folder / "archiver.json").read_text())
    assert {entry["pv"] for entry in listed} == set(appliance.status)
    page = (ROOT / "docs" / "how-to" / "control-room.md").read_text()
    named = set(re.findall(r"[\w-]+\.(?:bob|xml|json|ini)\b", page))
    assert named == {path.name for path in folder.iterdir() if path.suffix != ".plt"}


def test_a_deployed_process_is_watched(site):
    run, port = site
    follow(run, started(port) + steps("how-to/deploy.md"))


def test_an_upgrade_is_made_and_taken_back(tmp_path, site):
    run, port = site
    history = tmp_path / "state" / "CAV01" / "history.sqlite"
    history.parent.mkdir(parents=True)
    shutil.copy(FIXTURES / "history-3.sqlite", history)
    older = history.read_bytes()
    earlier_export = Step("mkdir screens; echo earlier > screens/overview.bob", "")
    with mock_appliance() as appliance:
        *upgrade, back = steps("how-to/upgrade.md", {"http://archiver-host:17665": appliance.url})
        follow(run, [earlier_export, *started(port), *upgrade, Step("kill $IOC; wait $IOC", "")])
    assert "<display" in (tmp_path / "screens" / "overview.bob").read_text()
    assert "LLRF:CAV01:CAL:CHECK" in appliance.status
    assert history.read_bytes() != older
    follow(run, [back])
    assert history.read_bytes() == older
