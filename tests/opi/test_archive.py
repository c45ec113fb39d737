"""`llrfdiag archive` against a mock that answers as release 2.4.1 of the appliance does."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from llrfdiag.cli import main
from llrfdiag.opi import archiver
from tests.opi.sites import write_config
from tests.support import free_port


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        if self.server.canned == "silence":
            self.rfile.read()
        elif self.server.canned:
            self.answer(*self.server.canned)
        elif self.headers["Content-Type"] != "application/json":
            self.answer(500, "no pv parameter")
        elif self.path == "/mgmt/bpl/archivePV":
            self.statuses((item["pv"], self.archive(item)) for item in json.loads(body))
        elif self.path == "/mgmt/bpl/getPVStatus":
            known = self.server.status
            self.statuses((pv, known.get(pv, "Not being archived")) for pv in json.loads(body))
        else:
            self.answer(404, "")

    def archive(self, item):
        assert item["samplingmethod"] == "MONITOR"
        assert isinstance(item["samplingperiod"], str)
        assert float(item["samplingperiod"]) >= 0.1
        if item["pv"] in self.server.failing:
            return "Exception occured"
        if item["pv"] in self.server.status:
            return "Already submitted"
        self.server.status[item["pv"]] = "Initial sampling"
        return "Archive request submitted"

    def statuses(self, pairs):
        self.answer(200, json.dumps([{"pvName": pv, "status": status} for pv, status in pairs]))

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


@pytest.fixture
def appliance():
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.status, server.failing, server.canned = {}, set(), None
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


@pytest.fixture
def archive(tmp_path, capsys):
    def run(url, cavities=2):
        status = main(["archive", str(write_config(tmp_path, cavities)), url])
        out, err = capsys.readouterr()
        return status, {line.split()[0]: line for line in out.splitlines()}, err

    return run


def test_a_linac_is_submitted_and_a_second_run_only_reports(appliance, archive):
    status, lines, _ = archive(appliance.url, 48)
    assert status == 0
    assert {"LLRF:CAV01:FAULT", "LLRF:CAV48:REC_DRIFT:MAX", "LLRF:ALARM"} <= lines.keys()
    assert lines.keys() == appliance.status.keys()
    assert all("Archive request submitted  Initial sampling" in line for line in lines.values())
    appliance.status = dict.fromkeys(lines, "Being archived")
    status, again, err = archive(appliance.url, 48)
    assert (status, again.keys()) == (0, lines.keys())
    assert all("Already submitted" in line for line in again.values())
    assert f"{len(lines)} Being archived" in err


@pytest.mark.parametrize("path", ["/", "/mgmt", "/mgmt/bpl/", "/mgmt/ui/index.html"])
def test_the_url_as_people_paste_it(appliance, archive, path):
    assert archive(appliance.url + path)[0] == 0


def test_a_pv_that_is_refused_or_paused_fails_the_run(appliance, archive):
    appliance.failing = {"LLRF:CAV01:QL"}
    appliance.status["LLRF:CAV02:QL"] = "Paused"
    status, lines, err = archive(appliance.url)
    assert status == 1
    assert "Exception occured" in lines["LLRF:CAV01:QL"]
    assert "Paused" in lines["LLRF:CAV02:QL"]
    assert "2 were refused" in err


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
    monkeypatch.setattr(archiver, "_TIMEOUT_S", 0.2)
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
