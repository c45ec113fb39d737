"""Posting the counters, the rate and the latency."""

import time

from ioc.ca import AlarmStatus, Severity
from ioc.judging.health import Health
from ioc.station.records import Records

__all__ = ["Counters"]

_RATE_PULSES = 8


class Counters:
    """The station raises `latency_s` to that of each pulse."""

    def __init__(self, records: Records, health: Health) -> None:
        self.latency_s = 0.0
        self._health, self._rate, self._latency = health, records["RATE"], records["LATENCY"]
        suffixes = ("MISSED:TEXT", "REJECTED:TEXT", "MISSED", "REJECTED", "PULSES")
        self._records = [records[suffix] for suffix in suffixes]
        self._rate_from = (time.monotonic(), 0)

    def post(self) -> None:
        """Post the counts and reasons that have changed."""
        it = self._health
        now = (it.why_missed, it.why_rejected, it.missed, it.rejected, it.analysed)
        for record, value in zip(self._records, now, strict=True):
            if value != record.value:
                record.post(value)

    def close_second(self, now_s: float, *, has_input: bool) -> None:
        """Post the latency, and the rate, which a slow machine takes several seconds to show."""
        (since_s, before), analysed = self._rate_from, self._health.analysed
        if not has_input or now_s - since_s > _RATE_PULSES * self._health.period_s:
            self._rate_from = (now_s, analysed)
            self._rate.post((analysed - before) / (now_s - since_s))
        if self.latency_s:
            self._latency.post(1e3 * self.latency_s)
        elif not has_input:
            self._latency.post_alarm(Severity.INVALID, AlarmStatus.TIMEOUT)
        self.latency_s = 0.0
