"""The latest entries of the linac's event log, on a PV."""

from llrfdiag.ioc.bus import Bus
from llrfdiag.ioc.clock import utc
from llrfdiag.ioc.history.database import Stored
from llrfdiag.ioc.history.entries import LogEntry
from llrfdiag.ioc.records import AlarmStatus, Record, Severity

_LINES = 30
# So that all the lines fit. `llrfdiag events` has each in full.
_WIDTH = 240


class EventList:
    """One line for each, the newest first."""

    def __init__(self, record: Record, bus: Bus) -> None:
        self._record, self._problem, self._alarm = record, "", False
        # By `logged_ns`.
        self._latest: dict[int, LogEntry] = {}
        bus.subscribe(LogEntry, self._take)
        bus.subscribe(Stored, lambda stored: self._take(*stored.events[-_LINES:]))

    def show_problem(self, problem: str, *, alarm: bool = True) -> None:
        """Head the list with why the linac's files are not being stored, or with nothing."""
        self._problem, self._alarm = problem, alarm and bool(problem)
        self._take()

    def _take(self, *entries: LogEntry) -> None:
        latest = self._latest | {entry.logged_ns: entry for entry in entries}
        self._latest = dict(sorted(latest.items(), reverse=True)[:_LINES])
        lines = [self._problem] * bool(self._problem)
        for entry in self._latest.values():
            text = entry.text if len(entry.text) <= _WIDTH else entry.text[: _WIDTH - 3] + "..."
            lines.append(f"{utc(entry.time_ns / 1e9).partition('.')[0]}  {text}")
        alarm = (Severity.MAJOR, AlarmStatus.STATE) if self._alarm else (0, 0)
        self._record.post("\n".join(lines), *alarm)
