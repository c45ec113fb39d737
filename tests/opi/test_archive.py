"""`llrfdiag archive` against a mock that answers as releases 2.4.1 and 1.1.0 do."""

import json

import pytest

from llrfdiag.cli import main
from llrfdiag.commands import archive as archive_command
from llrfdiag.opi import management
from tests.opi.mock_appliance import NEW, archived, mock_appliance
from tests.opi.sites import AWKWARD_PREFIX, write_config
from tests.support import free_port


@pytest.fixture(autouse=True)
def _no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")


@pytest.fixture(autouse=True)
def _poll_often(monkeypatch):
    monkeypatch.setattr(archive_command, "_POLL_S", 0.01)


@pytest.fixture
def appliance():
    with mock_appliance() as server:
        yield server


@pytest.fixture
def archive(tmp_path, capsys):
    def run(url, *options, cavities=2, prefix="LLRF:", protocols=("ca",)):
        config = write_config(tmp_path, cavities, prefix)
        config.write_text(f"{config.read_text()}protocols: {list(protocols)}\n")
        status = main(["archive", str(config), url, *options])
        out, err = capsys.readouterr()
        return status, {line.split()[0]: line for line in out.splitlines()}, err

    return run


def test_a_linac_is_submitted_and_a_second_run_only_reports(appliance, archive):
    status, lines, _ = archive(appliance.url, cavities=48)
    assert status == 0
    assert {"LLRF:CAV01:FAULT", "LLRF:CAV48:REC_DRIFT:MAX", "LLRF:ALARM"} <= lines.keys()
    assert lines.keys() == appliance.status.keys()
    assert all("Archive request submitted  Being archived" in line for line in lines.values())
    status, again, err = archive(appliance.url, cavities=48)
    assert (status, again.keys()) == (0, lines.keys())
    assert all("Already submitted" in line for line in again.values())
    assert err == f"{len(lines)} PVs: {len(lines)} archived\n"
    assert appliance.changed == []


@pytest.mark.parametrize("served", [["ca"], ["pva"], ["pva", "ca"]])
@pytest.mark.parametrize(
    ("release", "default"), [("2.4.1", "ca"), ("2.4.1", "pva"), ("1.1.0", "ca")]
)
def test_any_appliance_gets_a_protocol_that_is_served(appliance, archive, release, default, served):
    appliance.release, appliance.default, appliance.served = release, default, served
    options = {"prefix": AWKWARD_PREFIX, "protocols": served}
    status, lines, _ = archive(appliance.url, "--wait", "0", **options)
    assert (status, lines.keys()) == (0, appliance.status.keys())
    assert all("Archive request submitted  Being archived" in line for line in lines.values())
    assert appliance.over_pva == (set() if "ca" in served else set(lines))
    appliance.aborted.clear()
    assert (archive(appliance.url, "--wait", "0", **options)[0], appliance.aborted) == (0, [])


def test_only_our_request_over_the_wrong_protocol_is_made_anew(appliance, archive):
    stuck, waiting, foreign = "LLRF:CAV01:QL", "LLRF:CAV02:QL", "OTHER:PV"
    appliance.status = dict.fromkeys((stuck, waiting, foreign), NEW)
    appliance.default, appliance.over_pva = "pva", {stuck, foreign}
    archive(appliance.url, "--wait", "0.1")
    assert appliance.aborted == [stuck]
    assert [appliance.status[pv] for pv in (stuck, waiting)] == [archived(), NEW]


def test_the_remedy_names_the_addresses_of_the_protocol(appliance, archive):
    status, _, err = archive(appliance.url, "--wait", "0", protocols=["pva"])
    assert status == 1
    assert "EPICS_PVA_ADDR_LIST" in err


def test_the_exported_list_names_the_protocol(tmp_path):
    config = write_config(tmp_path, 1)
    config.write_text(f"{config.read_text()}protocols: [pva]\n")
    assert main(["export", str(config), str(tmp_path / "out")]) == 0
    requests = json.loads((tmp_path / "out/archiver.json").read_text())
    assert {request["pv"][:11] for request in requests} == {"pva://LLRF:"}


def test_the_limits_the_texts_and_the_capture_are_submitted(appliance, archive):
    suffixes = ("DETUNING", "FWD_DRIFT", "REC_DRIFT", "FAULT:TEXT", "INVALID:TEXT", "CAPTURE:FILE")
    assert {f"LLRF:CAV01:{suffix}" for suffix in suffixes} <= archive(appliance.url)[1].keys()


def test_it_waits_for_a_new_pv_and_says_so(appliance, archive):
    on_its_way = [NEW, NEW, {"status": "Appliance assigned"}, archived(connectionState="false")]
    appliance.course["LLRF:CAV01:QL"] = [*on_its_way, archived()]
    status, lines, err = archive(appliance.url)
    assert status == 0
    assert lines["LLRF:CAV01:QL"].endswith("Being archived")
    assert "1 not yet archived; waited 0 of 180 s" in err


@pytest.mark.parametrize("wait", ["0", "0.1"])
@pytest.mark.parametrize(
    ("stays", "shown", "counted"),
    [
        (NEW, "Initial sampling", "1 not yet archived"),
        (archived(connectionState="false"), "Disconnected", "1 disconnected"),
    ],
)
def test_a_pv_that_does_not_connect_fails_the_run(appliance, archive, wait, stays, shown, counted):
    appliance.status["LLRF:CAV02:QL"] = stays
    status, lines, err = archive(appliance.url, "--wait", wait)
    assert status == 1
    assert lines["LLRF:CAV02:QL"].endswith(shown)
    assert f"{counted}, such as LLRF:CAV02:QL" in err
    assert "EPICS_CA_ADDR_LIST" in err


@pytest.mark.parametrize("wait", ["-1", "nan", "inf"])
def test_the_wait_is_bounded(appliance, archive, wait):
    status, _, err = archive(appliance.url, "--wait", wait)
    assert (status, appliance.status) == (2, {})
    assert "--wait takes" in err


def test_a_long_period_or_a_scan_is_corrected_while_the_pv_is_paused(appliance, archive):
    slow, scanned, late, roomy = (
        f"{AWKWARD_PREFIX}CAV01:{suffix}" for suffix in ("QL", "FAULT", "HALF_BW", "STATE")
    )
    appliance.status[slow] = archived(samplingPeriod="0.2")
    appliance.status[scanned] = archived(isMonitored="false")
    appliance.status[roomy] = archived(samplingPeriod="0.01")
    appliance.course[late] = [NEW, archived(samplingPeriod="1.0")]
    status, lines, _ = archive(appliance.url, prefix=AWKWARD_PREFIX)
    assert (status, appliance.paused) == (0, set())
    assert sorted(appliance.changed) == [(scanned, True), (late, True), (slow, True)]
    assert [appliance.status[pv] for pv in (slow, scanned, late)] == [archived()] * 3
    assert "Corrected from 0.2 s" in lines[slow]
    assert "Corrected from SCAN" in lines[scanned]


@pytest.mark.parametrize(("reply", "expected"), [(204, 1), (500, 2)])
def test_a_correction_that_fails_leaves_nothing_paused(appliance, archive, reply, expected):
    appliance.status["LLRF:CAV01:QL"] = archived(samplingPeriod="0.2")
    appliance.change_status = reply
    status, _, err = archive(appliance.url, "--wait", "0.1")
    assert (status, appliance.paused, len(appliance.changed)) == (expected, set(), 1)
    assert ("1 with a wrong period" if reply == 204 else "HTTP 500") in err


@pytest.mark.parametrize("path", ["/", "/mgmt", "/mgmt/bpl/", "/mgmt/ui/index.html"])
def test_the_url_as_people_paste_it(appliance, archive, path):
    assert archive(appliance.url + path)[0] == 0


def test_a_pv_that_is_refused_or_paused_fails_the_run(appliance, archive):
    appliance.failing = {"LLRF:CAV01:QL"}
    appliance.status["LLRF:CAV02:QL"] = archived(samplingPeriod="0.2")
    appliance.paused = {"LLRF:CAV02:QL"}
    status, lines, err = archive(appliance.url)
    assert status == 1
    assert "Exception occured" in lines["LLRF:CAV01:QL"]
    assert "Paused" in lines["LLRF:CAV02:QL"]
    assert "1 paused, 1 refused or lost" in err
    assert "waited" not in err
    assert appliance.paused == {"LLRF:CAV02:QL"}


@pytest.mark.parametrize(
    ("canned", "message"),
    [
        ((500, ""), "may still be starting"),
        ((403, ""), "login"),
        ((404, ""), "17665"),
        ((302, ""), "redirects to '/login'"),
        ((200, "<html>"), "did not answer with a list"),
        # What the appliance sends when it fails halfway through the list.
        ((200, '[\n{ "pvName": "A", "status": "Already submitted" }\n,'), "did not answer with"),
    ],
)
def test_a_refusing_appliance_is_explained(appliance, archive, canned, message):
    appliance.canned = canned
    status, lines, err = archive(appliance.url)
    assert (status, lines) == (2, {})
    assert message in err


def test_a_silent_appliance_times_out(appliance, archive, monkeypatch):
    appliance.canned = "silence"
    monkeypatch.setattr(management, "_TIMEOUT_S", 0.2)
    status, _, err = archive(appliance.url)
    assert status == 2
    assert "timed out" in err


def test_an_absent_appliance_is_explained(archive):
    status, _, err = archive(f"http://127.0.0.1:{free_port()}")
    assert status == 2
    assert "cannot reach the appliance" in err


@pytest.mark.parametrize("url", ["127.0.0.1:{}", "ftp://127.0.0.1:{}", "http://127.0.0.1:{}x"])
def test_a_wrong_url_is_explained(appliance, archive, url):
    status, _, err = archive(url.format(appliance.server_port))
    assert status == 2
    assert "is not an appliance's URL" in err
