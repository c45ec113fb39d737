"""Posting the counters, the rate and the latency."""

import math
import time

from llrfdiag.estimator.supervision.health import Health
from llrfdiag.ioc.publish.archiving import Archived
from llrfdiag.ioc.pvs.records import Records
from llrfdiag.ioc.records import AlarmStatus, Severity

# The least time between two archived samples. A reason may quote a new number with every pulse,
# and takes 1 kB of an archive each time.
_ARCHIVED_EVERY_S = {
    "MISSED:TEXT": 60.0,
    "REJECTED:TEXT": 60.0,
    "MISSED": 0.0,
    "REJECTED": 0.0,
    "PULSES": 0.0,
}


class Counters:
    """For each pulse its path sets `received_s`, and raises `latency_s` to its own."""

    def __init__(self, records: Records, health: Health) -> None:
        self.received_s = self.latency_s = 0.0
        self._health, self._rate, self._latency = health, records["RATE"], records["LATENCY"]
        self._records = {suffix: records[suffix] for suffix in _ARCHIVED_EVERY_S}
        self._archived = {suffix: Archived(record) for suffix, record in self._records.items()}
        self._archived_s = dict.fromkeys(self._records, -math.inf)
        self._rate_from = (0.0, 0)

    def post(self) -> None:
        """Post the counts and reasons that have changed."""
        it = self._health
        now = (it.why_missed, it.why_rejected, it.missed, it.rejected, it.analysed)
        for record, value in zip(self._records.values(), now, strict=True):
            if value != record.value:
                record.post(value, log=False)

    def close_second(self, *, has_input: bool) -> None:
        """Post the latency, and the rate since the last pulse of the second before."""
        self._archive()
        (since_s, before), analysed = self._rate_from, self._health.analysed
        if self.received_s > since_s:
            self._rate_from = (self.received_s, analysed)
            if since_s:
                self._rate.post((analysed - before) / (self.received_s - since_s))
        elif not has_input:
            self.received_s, self._rate_from = 0.0, (0.0, analysed)
            self._rate.post(0.0)
        if self.latency_s:
            self._latency.post(1e3 * self.latency_s)
        elif not has_input:
            self._latency.post_alarm(Severity.INVALID, AlarmStatus.TIMEOUT)
        self.latency_s = 0.0

    def _archive(self) -> None:
        now_s = time.monotonic()
        for suffix, record in self._records.items():
            due = now_s - self._archived_s[suffix] >= _ARCHIVED_EVERY_S[suffix]
            if due and self._archived[suffix].offer(record.value, time.time_ns()):
                self._archived_s[suffix] = now_s
