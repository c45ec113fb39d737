"""`llrfdiag archive` against a mock that answers as releases 2.4.1 and 1.1.0 do."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl, urlsplit

import pytest

from llrfdiag.cli import main
from llrfdiag.commands import archive as archive_command
from llrfdiag.opi import management
from tests.opi.sites import AWKWARD_PREFIX, write_config
from tests.support import free_port

NEW = {"status": "Initial sampling"}


def archived(**changes):
    usual = {"isMonitored": "true", "samplingPeriod": "0.1", "connectionState": "true"}
    return {"status": "Being archived", **usual, **changes}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        if self.server.canned == "silence":
            self.rfile.read()
        elif self.server.canned:
            self.answer(*self.server.canned)
        elif self.path == "/mgmt/bpl/getPVStatus":
            if self.headers["Content-Type"] == "application/x-www-form-urlencoded":
                pvs = dict(parse_qsl(body.decode()))["pv"].split(",")
            else:
                pvs = [] if self.server.release == "1.1.0" else json.loads(body)
            self.statuses((pv, self.status(pv)) for pv in pvs)
        elif self.headers["Content-Type"] != "application/json":
            self.answer(500, "no pv parameter")
        elif self.path == "/mgmt/bpl/archivePV":
            items = map(self.without_protocol, json.loads(body))
            self.statuses((item["pv"], {"status": self.archive(item)}) for item in items)
        elif self.path == "/mgmt/bpl/pauseArchivingPV":
            self.server.paused |= set(json.loads(body))
            self.answer(200, "[]")
        elif self.path == "/mgmt/bpl/resumeArchivingPV":
            self.server.paused -= set(json.loads(body))
            self.answer(200, "[]")
        else:
            self.answer(404, "")

    def do_GET(self):
        url = urlsplit(self.path)
        query = dict(parse_qsl(url.query))
        if url.path == "/mgmt/bpl/getMetaGets":
            pending = [pv for pv, status in self.server.status.items() if status == NEW]
            over_pva = self.server.over_pva
            self.statuses((pv, {"usePVAccess": json.dumps(pv in over_pva)}) for pv in pending)
        elif url.path == "/mgmt/bpl/abortArchivingPV":
            assert self.server.status.pop(query["pv"]) == NEW
            self.server.over_pva.discard(query["pv"])
            self.server.aborted.append(query["pv"])
            self.answer(200, '{"status": "ok"}')
        else:
            assert url.path == "/mgmt/bpl/changeArchivalParameters"
            self.change(query)

    def without_protocol(self, item):
        known = ["pva"] if self.server.release == "1.1.0" else ["pva", "ca"]
        protocol, _, pv = item["pv"].partition("://")
        named = {"pv": pv, "protocol": protocol}
        return item | (named if protocol in known else {"protocol": self.server.default})

    def change(self, query):
        self.server.changed.append((query["pv"], query["pv"] in self.server.paused))
        if self.server.change_status == 200:
            monitored = json.dumps(query["samplingmethod"] == "MONITOR")
            changes = {"isMonitored": monitored, "samplingPeriod": query["samplingperiod"]}
            self.server.status[query["pv"]] |= changes
        self.answer(self.server.change_status, "")

    def status(self, pv):
        if pv in self.server.paused:
            return {"status": "Paused"}
        if self.server.course.get(pv):
            self.server.status[pv] = self.server.course[pv].pop(0)
        return self.server.status.get(pv, {"status": "Not being archived"})

    def archive(self, item):
        assert item["samplingmethod"] == "MONITOR"
        assert isinstance(item["samplingperiod"], str)
        assert float(item["samplingperiod"]) >= 0.1
        if item["pv"] in self.server.failing:
            return "Exception occured"
        if item["pv"] in self.server.status:
            return "Already submitted"
        found = item["protocol"] in self.server.served and "://" not in item["pv"]
        self.server.status[item["pv"]] = archived() if found else NEW
        if item["protocol"] == "pva":
            self.server.over_pva.add(item["pv"])
        return "Archive request submitted"

    def statuses(self, pairs):
        self.answer(200, json.dumps([{"pvName": pv, **status} for pv, status in pairs]))

    def answer(self, code, text):
        self.send_response(code)
        self.send_header("Location", "/login")
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def _no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")


@pytest.fixture(autouse=True)
def _poll_often(monkeypatch):
    monkeypatch.setattr(archive_command, "_POLL_S", 0.01)


@pytest.fixture
def appliance():
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.status, server.failing, server.canned = {}, set(), None
        # For some PVs, the statuses that they go through, one at each request.
        server.course = {}
        server.paused, server.changed, server.change_status = set(), [], 200
        server.release, server.default, server.served = "2.4.1", "ca", ["ca"]
        server.over_pva, server.aborted = set(), []
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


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
