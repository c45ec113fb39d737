"""Stores a cavity's events, minutes and standing state, and keeps its latest events at hand."""

import logging
import time
from pathlib import Path

from llrfdiag.estimator.supervision.events import Event, EventKind
from llrfdiag.estimator.supervision.saved import SavedState
from llrfdiag.formats.versioned import UnreadableError
from llrfdiag.ioc.bus import Bus, CaptureSaved
from llrfdiag.ioc.history.database import Database, Stored
from llrfdiag.ioc.history.entries import TROUBLE, LogEntry
from llrfdiag.ioc.storage.saver import Saver, cause
from llrfdiag.ioc.storage.worker import Worker

__all__ = ["EventLog"]

_log = logging.getLogger(__name__)
# So many entries can wait for their capture.
_MOST_WAITING = 200


class EventLog:
    """Publishes each `LogEntry`, and again once it has a capture.

    It stores nothing before `open`, since the folder may be another IOC's.
    """

    def __init__(self, path: Path, bus: Bus, worker: Worker) -> None:
        self._bus, self._database = bus, Database(path)
        self._saver = Saver(worker, path, lambda: None)
        self._logged_ns = 0
        # The last capture, and the entries that have none yet, with the pulse that it must hold.
        self._capture = CaptureSaved(Path(), 0, -1)
        self._waiting: list[tuple[LogEntry, int]] = []
        self._opened = False
        self._unreadable = self._logged_note = ""
        bus.subscribe(Event, self._add)
        bus.subscribe(CaptureSaved, self._name_capture)
        bus.subscribe(SavedState, self._keep_state)

    @property
    def problem(self) -> str:
        """Why the history is not being stored, or ""."""
        why = self._unreadable or self._saver.problem
        return why and f"The history will not outlast a restart: {why}"

    def open(self) -> Stored:
        """Publish what is stored, and log the start. A file that cannot be read is left alone."""
        try:
            stored, self._opened = self._database.load(), True
        except (UnreadableError, OSError) as error:
            self._unreadable, stored = cause(error), Stored()
            _log.error("%s", self.problem)
        self._bus.publish([stored])
        text = "The IOC started"
        if stored.events:
            self._logged_ns = stored.events[-1].logged_ns
            if stored.events[-1].kind != EventKind.STOPPED:
                text += ". No stop was logged, so it may have been killed or have crashed"
        self._bus.log(EventKind.STARTED, text)
        self.tick(time.monotonic())
        return stored

    def keep_minute(self, minute: int, means: list[float]) -> None:
        """Store a minute of the trends."""
        self._database.put_minute(minute, means)
        self._save()

    def tick(self, now_s: float) -> None:
        """Try again after a bad disk."""
        self._saver.tick(now_s)
        if (note := self._database.note) != self._logged_note:
            self._logged_note = note
            self._bus.log(EventKind.DAMAGED, note)

    def close(self) -> None:
        """Log the stop, and hand whatever is unsaved to the worker."""
        self._bus.log(EventKind.STOPPED, "The IOC was stopped")
        self._saver.flush()

    def _add(self, event: Event) -> None:
        self._logged_ns = max(time.time_ns(), self._logged_ns + 1)
        # Clients choose their own names, which may hold line ends or the controls of a terminal.
        text = "".join(c if c.isprintable() else " " for c in event.text)
        parts = tuple(part.value for part in event.parts)
        entry = LogEntry(
            self._logged_ns,
            event.time_ns,
            event.kind.value,
            parts,
            text,
            "",
            event.severity,
            event.values,
        )
        self._put(entry)
        if event.kind in (*TROUBLE, EventKind.CAPTURE):
            self._waiting.append((entry, event.confirmed_ns or event.time_ns))
            del self._waiting[:-_MOST_WAITING]
            self._name_capture(self._capture)

    def _name_capture(self, capture: CaptureSaved) -> None:
        self._capture, waiting, self._waiting = capture, self._waiting, []
        for entry, pulse_ns in waiting:
            if capture.first_ns <= pulse_ns <= capture.last_ns:
                self._put(entry._replace(capture=capture.path.name))
            else:
                self._waiting.append((entry, pulse_ns))

    def _put(self, entry: LogEntry) -> None:
        self._database.put_event(entry)
        self._save()
        self._bus.publish([entry])

    def _keep_state(self, saved: SavedState) -> None:
        for name, value in saved.model_dump(exclude_none=True).items():
            self._database.put_fact(name, value)
        self._save()

    def _save(self) -> None:
        if self._opened:
            self._saver.save(self._database.write)
