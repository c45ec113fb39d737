"""A mock of the appliance's management, which answers as releases 2.4.1 and 1.1.0 do."""

import contextlib
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl, urlsplit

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


@contextlib.contextmanager
def mock_appliance():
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
