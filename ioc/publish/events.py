"""Posting the latest entries of the event log, and how often the last trouble has come."""

import collections
import time

from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.supervision.events import SUDDEN, EventKind
from llrfdiag.ioc.bus import Bus
from llrfdiag.ioc.clock import utc
from llrfdiag.ioc.history.database import Stored
from llrfdiag.ioc.history.entries import KEPT_OF_A_KIND, TROUBLE, LogEntry, in_order
from llrfdiag.ioc.inputs.stamps import CLOCK_ERROR_S
from llrfdiag.ioc.pvs.history import EVENT_TABLE
from llrfdiag.ioc.pvs.records import Records

_ROWS, _LINES = 200, 30


class LatestEvents:
    """Posts at a tick, since a storm logs far more often."""

    def __init__(self, records: Records, bus: Bus) -> None:
        self._records = records
        # By `logged_ns`.
        self._latest: dict[int, LogEntry] = {}
        # The last fault or arc, and the monotonic times of those of each kind and part.
        self._trouble: LogEntry | None = None
        self._times = collections.defaultdict[
            tuple[str, tuple[str, ...]], collections.deque[float]
        ](lambda: collections.deque(maxlen=KEPT_OF_A_KIND))
        self._stale, self._shown_minute = False, 0
        bus.subscribe(LogEntry, self._take)
        bus.subscribe(Stored, self._restore)

    def tick(self, now_s: float) -> None:
        """Show what is new."""
        if self._stale:
            self._post_latest()
        if self._stale or self._shown_minute != now_s // 60:
            self._post_trouble()
        self._stale, self._shown_minute = False, int(now_s // 60)

    def _restore(self, stored: Stored) -> None:
        # A history that opens late comes with the entries since the start.
        self._latest.clear()
        self._times.clear()
        now_ns = time.time_ns()
        for entry in stored.events:
            self._take(entry, (now_ns - entry.time_ns) / 1e9)

    def _take(self, entry: LogEntry, age_s: float = 0.0) -> None:
        self._stale = True
        if entry.logged_ns <= next(reversed(self._latest), 0):
            # It has been given its capture.
            if entry.logged_ns in self._latest:
                self._latest[entry.logged_ns] = entry
            return
        self._latest[entry.logged_ns] = entry
        if len(self._latest) > _ROWS:
            del self._latest[next(iter(self._latest))]
        if entry.kind in TROUBLE:
            self._trouble = entry
            # A pulse's stamp may be a little ahead. One from a clock that was wrong has no age.
            if age_s >= -CLOCK_ERROR_S:
                self._times[entry.kind, entry.faults].append(time.monotonic() - age_s)

    def _count(self, kind: str, faults: tuple[str, ...], hours: int) -> int:
        since_s = time.monotonic() - 3600 * hours
        return sum(time_s > since_s for time_s in self._times[kind, faults])

    def _post_trouble(self) -> None:
        self._records["ARCS:HOUR"].post(self._count(EventKind.ARC, (Location.LOADED_Q,), 1))
        text = "None so far"
        if last := self._trouble:
            hour, day = (self._count(last.kind, last.faults, hours) for hours in (1, 24))
            more = " or more" if day == KEPT_OF_A_KIND else ""
            often = f"{hour} in the last hour, {day}{more} in the last day"
            text = f"{_clock(last)} UTC: {_headline(last)} ({often})"
        self._records["FAULT:LAST:TEXT"].post(text)

    def _post_latest(self) -> None:
        newest_first = in_order(self._latest.values())[::-1]
        rows = [
            (utc(e.time_ns / 1e9), e.kind, " ".join(e.faults), e.text, e.capture)
            for e in newest_first
        ]
        self._records[EVENT_TABLE].post(tuple(rows))
        lines = []
        for entry, later in zip(newest_first, [None, *newest_first], strict=False):
            # Of a run of like losses the last will do, since its text counts them.
            if not (later and entry.kind == later.kind and entry.kind in (*SUDDEN, EventKind.TRIP)):
                lines.append(f"{_clock(entry)}  {_headline(entry)}")
        self._records["EVENTS"].post("\n".join(lines[:_LINES]))


def _clock(entry: LogEntry) -> str:
    return utc(entry.time_ns / 1e9).partition(".")[0]


def _headline(entry: LogEntry) -> str:
    """A fault's text without the advice that follows its first sentence."""
    return entry.text.partition(". ")[0] if entry.kind in TROUBLE else entry.text
