"""A cavity's event log: adding to it, having it stored, and showing its latest entries."""

import collections
import logging
import time
from collections.abc import Iterable
from pathlib import Path

from llrfdiag.estimator.quantities import Location
from llrfdiag.formats.versioned import UnreadableError
from llrfdiag.ioc.history.database import Database, Stored
from llrfdiag.ioc.history.events import KEPT_OF_A_KIND, SUDDEN, Event, EventKind
from llrfdiag.ioc.inputs.stamps import CLOCK_ERROR_S
from llrfdiag.ioc.publish.status import utc
from llrfdiag.ioc.pvs import EVENT_TABLE
from llrfdiag.ioc.pvs.records import Records
from llrfdiag.ioc.storage.saver import Saver, cause
from llrfdiag.ioc.storage.worker import Worker

__all__ = ["Logbook"]

_log = logging.getLogger(__name__)
_ROWS, _LINES = 200, 30
_TROUBLE = (EventKind.FAULT, *SUDDEN)


class Logbook:
    """Stores nothing before `open`, since the folder may be another IOC's."""

    def __init__(self, path: Path, records: Records, worker: Worker) -> None:
        self._records, self._database = records, Database(path)
        self._saver = Saver(worker, path, lambda: None)
        self._latest = collections.deque[Event](maxlen=_ROWS)
        # The last fault or arc, and the monotonic times of those of each kind and part.
        self._trouble: Event | None = None
        self._times: dict[tuple[str, tuple[str, ...]], collections.deque[float]] = {}
        # The last capture's name, and the timestamps of its first and last pulse.
        self._capture = ("", 0, -1)
        self._opened = self._stale = False
        self._unreadable = self._logged_note = ""
        self._shown_minute = 0

    @property
    def problem(self) -> str:
        """Why the history is not being stored, or ""."""
        why = self._unreadable or self._saver.problem
        return why and f"The history will not outlast a restart: {why}"

    def open(self) -> Stored | None:
        """Take up what is stored, and return it. A file that cannot be read is left alone."""
        try:
            stored = self._database.load()
        except (UnreadableError, OSError) as error:
            self._unreadable, stored = cause(error), None
            _log.error("%s", self.problem)
        self._opened = stored is not None
        now_ns = time.time_ns()
        for event in stored.events if stored else ():
            self._remember(event, (now_ns - event.time_ns) / 1e9)
        text = "The IOC started"
        if self._latest and self._latest[-1].kind != EventKind.STOPPED:
            text += ". No stop was logged, so it may have been killed or have crashed"
        self.add(EventKind.STARTED, text)
        self.tick(time.monotonic())
        return stored

    def add(
        self, kind: EventKind, text: str, about: Iterable[Location] = (), time_ns: int | None = None
    ) -> None:
        """Log an event. One that a pulse showed gets that pulse's timestamp."""
        # Clients choose their own names, which may hold line ends or the controls of a terminal.
        text, now_ns = "".join(c if c.isprintable() else " " for c in text), time.time_ns()
        logged_ns = max(now_ns, self._latest[-1].logged_ns + 1) if self._latest else now_ns
        event = Event(
            logged_ns, time_ns or now_ns, kind.value, tuple(at.value for at in about), text
        )
        event = self._with_capture(event)
        self._remember(event, 0.0)
        self._database.put_event(event)
        self._save()

    def captured(self, path: Path, first_ns: int, last_ns: int) -> None:
        """Name a capture in the events whose pulses it holds."""
        self._capture = (path.name, first_ns, last_ns)
        for index, event in enumerate(list(self._latest)):
            if (named := self._with_capture(event)) is not event:
                self._latest[index], self._stale = named, True
                self._database.put_event(named)
        self._save()

    def keep_fact(self, name: str, value: object) -> None:
        """Store something that the next start must know."""
        self._database.put_fact(name, value)
        self._save()

    def keep_minute(self, minute: int, means: list[float]) -> None:
        """Store a minute of the trends."""
        self._database.put_minute(minute, means)
        self._save()

    def tick(self, now_s: float) -> None:
        """Show what is new, and try again after a bad disk."""
        self._saver.tick(now_s)
        if (note := self._database.note) != self._logged_note:
            self._logged_note = note
            self.add(EventKind.DAMAGED, note)
        if self._stale:
            self._post_latest()
        if self._stale or self._shown_minute != now_s // 60:
            self._post_trouble()
        self._stale, self._shown_minute = False, int(now_s // 60)

    def close(self) -> None:
        """Log the stop, and hand whatever is unsaved to the worker."""
        self.add(EventKind.STOPPED, "The IOC was stopped")
        self._saver.flush()

    def _save(self) -> None:
        if self._opened:
            self._saver.save(self._database.write)

    def _with_capture(self, event: Event) -> Event:
        name, first_ns, last_ns = self._capture
        wants_one = event.kind in (*_TROUBLE, EventKind.CAPTURE) and not event.capture
        return (
            event._replace(capture=name)
            if wants_one and first_ns <= event.time_ns <= last_ns
            else event
        )

    def _remember(self, event: Event, age_s: float) -> None:
        self._latest.append(event)
        self._stale = True
        if event.kind in _TROUBLE:
            self._trouble, times = event, collections.deque[float](maxlen=KEPT_OF_A_KIND)
            times = self._times.setdefault((event.kind, event.faults), times)
            # A pulse's stamp may be a little ahead. One from a clock that was wrong has no age.
            if age_s >= -CLOCK_ERROR_S:
                times.append(time.monotonic() - age_s)

    def _count(self, kind: str, faults: tuple[str, ...], hours: int) -> int:
        since_s = time.monotonic() - 3600 * hours
        return sum(time_s > since_s for time_s in self._times.get((kind, faults), ()))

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
        newest_first = list(reversed(self._latest))
        rows = [
            (utc(e.time_ns / 1e9), e.kind, " ".join(e.faults), e.text, e.capture)
            for e in newest_first
        ]
        self._records[EVENT_TABLE].post(tuple(rows))
        lines = []
        for event, later in zip(newest_first, [None, *newest_first], strict=False):
            # Of a run of like losses the last will do, since its text counts them.
            if not (later and event.kind == later.kind and event.kind in SUDDEN):
                lines.append(f"{_clock(event)}  {_headline(event)}")
        self._records["EVENTS"].post("\n".join(lines[:_LINES]))


def _clock(event: Event) -> str:
    return utc(event.time_ns / 1e9).partition(".")[0]


def _headline(event: Event) -> str:
    """A fault's text without the advice that follows its first sentence."""
    return event.text.partition(". ")[0] if event.kind in _TROUBLE else event.text
