"""Small histories with chosen contents, and their reports."""

import numpy as np
import yaml

from llrfdiag.config import load_config
from llrfdiag.estimator.linac.order import FINDING_NUMBER
from llrfdiag.estimator.quantities import QUANTITIES
from llrfdiag.ioc.history.database import LINAC_FOLDER, Database, history_path
from llrfdiag.ioc.history.entries import LogEntry
from llrfdiag.ioc.history.writing import write_history
from llrfdiag.report.page import write_page
from llrfdiag.report.period import DAY_S, HOUR_S, Period
from llrfdiag.report.ranking import make_report

# 2026-06-01T00:00Z. Times are given in days before it.
END_S = 1_780_272_000
DAYS = 14
AGO = DAYS - (np.arange(24 * DAYS) + 0.5) / 24
RECEIVER, GAIN, DETUNING = "receiver_drift_deg", "forward_gain_db", "detuning_hz"
WANDER = {RECEIVER: 0.01, GAIN: 0.002, DETUNING: 20}


def event(ago, kind, text="", key=None, severity=0, cavities=(), **values):
    time_ns = round((END_S - ago * DAY_S) * 1e9)
    parts = (QUANTITIES[key].part.value,) if key else ()
    return LogEntry(time_ns, time_ns, kind, parts, text or kind, "", severity, values, cavities)


def linac_trip(ago, finding, failed, text=""):
    return event(ago, "linac_trip", text, None, 2, failed, finding=FINDING_NUMBER[finding])


def alarm(key, began, ended=None, level=1):
    """The events of one alarm."""
    raised = event(began, "fault", f"{('MINOR', 'MAJOR')[level - 1]}: it moved.", key, level)
    return [raised] if ended is None else [raised, event(ended, "cleared", key=key)]


def in_order(events):
    events = sorted(events, key=lambda it: it.time_ns)
    return [it._replace(logged_ns=it.time_ns + at) for at, it in enumerate(events)]


class Linac:
    """A station that the test has not written when the report is made is healthy."""

    def __init__(self, folder, count=2, groups=None, **keys):
        self.names = [f"C{at}" for at in range(1, count + 1)]
        self.folder, self.state, self.path = folder, folder / "state", folder / "linac.yaml"
        timing = {"rf_on": 0, "flattop": 2e-4, "rf_off": 9e-4}
        defaults = {"half_bandwidth_hz": 25e3, "sample_period_s": 1e-6, "timing_s": timing}
        document = {
            "state_dir": "state",
            "linac": {"groups": groups or {}},
            "defaults": defaults | keys,
            "cavities": {name: {} for name in self.names},
        }
        self.path.write_text(yaml.safe_dump(document, sort_keys=False))
        self._written, self._rng = set(), np.random.default_rng(1)

    def history(self, name):
        self._written.add(name)
        return history_path(self.state, name)

    def write(self, name, moves=None, events=(), known=True, **more):
        means = {
            key: np.where(known, rms * self._rng.normal(size=AGO.size), np.nan)
            + (moves or {}).get(key, 0)
            for key, rms in WANDER.items()
        }
        start_ns = (END_S - DAYS * DAY_S) * 10**9
        write_history(self.history(name), start_ns, means, events=in_order(events), **more)

    def log(self, events):
        database = Database(history_path(self.state, LINAC_FOLDER))
        for entry in in_order(events):
            database.put_event(entry)
        database.write()

    def report(self, since=7, until=0):
        for name in sorted(set(self.names) - self._written):
            self.write(name)
        period = Period.from_whole_hour(END_S - since * DAY_S, END_S - until * DAY_S)
        return make_report(load_config(self.path), period)

    def page(self, **span):
        write_page(self.report(**span), path := self.folder / "report.html")
        return path.read_text().replace("\N{NO-BREAK SPACE}", " ")


def seconds(hours):
    """For each hour that is chosen, all of it."""
    return HOUR_S * hours


def listed(items):
    return [(it.title, it.findings[0].kind.name, it.findings[0].urgency.name) for it in items]
