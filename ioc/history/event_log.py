"""Stores a cavity's events, minutes and standing state, and keeps its latest events at hand."""

import contextlib
import time
from collections.abc import Mapping
from pathlib import Path

from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.supervision.events import Event, EventKind, StatusChange
from llrfdiag.estimator.supervision.saved import SavedState
from llrfdiag.formats.versioned import UnreadableError
from llrfdiag.ioc.bus import Bus, CaptureSaved
from llrfdiag.ioc.history.database import Database, Stored
from llrfdiag.ioc.history.entries import TROUBLE, LogEntry
from llrfdiag.ioc.history.merging import merged
from llrfdiag.ioc.history.periods import Periods
from llrfdiag.ioc.history.totals import Zero
from llrfdiag.ioc.storage.folder import StateFolder
from llrfdiag.ioc.storage.worker import Worker

# So many entries can wait for their capture.
_MOST_WAITING = 200


class EventLog:
    """Publishes `Stored` once it has read the file, and each `LogEntry`, again with its capture.

    It stores nothing before it has read the file, which it tries for as long as it takes.
    """

    def __init__(self, path: Path, folder: StateFolder, bus: Bus, worker: Worker) -> None:
        self._bus, self._database = bus, Database(path)
        self._saver = folder.add("the history", path, self._read_or_write, worker, self._follow)
        self._logged_ns = 0
        # The last capture, and the entries that have none yet, with the pulse that it must hold.
        self._capture = CaptureSaved(Path(), 0, -1)
        self._waiting: list[tuple[LogEntry, int]] = []
        # The folder may be another IOC's until `open`.
        self._started = self._opened = False
        self._measured: set[Location] = set()
        self._loaded: Stored | None = None
        self._state, self._logged_note = SavedState(), ""
        bus.subscribe(Event, self.add)
        bus.subscribe(CaptureSaved, self._name_capture)
        bus.subscribe(SavedState, self._keep_state)
        bus.subscribe(StatusChange, self._note_status)

    def open(self, *, log_start: bool = True) -> None:
        """Read the file if that takes no waiting, and log the start."""
        with contextlib.suppress(UnreadableError, OSError):
            self._read_or_write()
        text, events = "The IOC started", self._loaded.events if self._loaded else ()
        ends = [it.kind for it in events if it.kind in (EventKind.STARTED, EventKind.STOPPED)]
        if events and ends[-1:] != [EventKind.STOPPED]:
            text += ". No stop was logged, so it may have been killed or have crashed"
        self._take_loaded()
        self._started = True
        if log_start:
            self._bus.log(EventKind.STARTED, text)
        elif not self._opened:
            self._save()

    def keep_fact(self, name: str, value: object) -> None:
        """Store anything that JSON can hold. It comes back in `Stored.facts`."""
        self._database.put_fact(name, value)
        self._save()

    def revise(self, entry: LogEntry) -> None:
        """Store and publish an entry in place of the one that has its `logged_ns`."""
        self._put(entry)

    def keep_minute(self, minute: int, means: list[float]) -> None:
        """Store a minute of the trends."""
        self._database.put_minute(minute, means)
        self._save()

    def keep_periods(self, periods: Periods) -> None:
        """Add to the hours."""
        self._database.put_periods(periods)
        self._save()

    def keep_context_minute(self, minute: int, means: Mapping[tuple[str, str], float]) -> None:
        """Store a minute of the context PVs, along with whatever is stored next."""
        self._database.put_context_minute(minute, means)

    def keep_zero(self, zero: Zero) -> None:
        """Store a new zero that no event tells of."""
        self._database.put_zero(zero)
        self._save()

    @property
    def logged_ns(self) -> int:
        """That of the latest entry."""
        return self._logged_ns

    def _read_or_write(self) -> None:
        if self._opened:
            self._database.write()
        else:
            self._loaded = self._database.load()

    def _follow(self) -> None:
        # While the saver is busy, its thread may be setting what these read.
        if not self._saver.busy:
            self._take_loaded()
            if (note := self._database.note) != self._logged_note:
                self._logged_note = note
                self._bus.log(EventKind.DAMAGED, note)

    def _take_loaded(self) -> None:
        if stored := self._loaded:
            own, self._loaded = self._database.unwritten, None
            events = [*stored.events, *own]
            self._logged_ns = max((entry.logged_ns for entry in events), default=0)
            state = merged(stored.state, self._state, own, self._measured)
            self._opened = True
            self._keep_state(state)
            self._bus.publish([Stored(events, stored.minutes, state, stored.facts)])

    def _note_status(self, change: StatusChange) -> None:
        if change.status.measuring:
            self._measured |= change.status.parts - change.status.blind

    def add(self, event: Event) -> LogEntry:
        """Log an event, as publishing it on the bus does."""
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
            event.cavities,
        )
        self._put(entry)
        if event.kind in (*TROUBLE, EventKind.CAPTURE):
            self._give_capture(entry, event.confirmed_ns or event.time_ns)
            del self._waiting[:-_MOST_WAITING]
        return entry

    def _name_capture(self, capture: CaptureSaved) -> None:
        self._capture, waiting, self._waiting = capture, self._waiting, []
        for entry, pulse_ns in waiting:
            self._give_capture(entry, pulse_ns)

    def _give_capture(self, entry: LogEntry, pulse_ns: int) -> None:
        if self._capture.first_ns <= pulse_ns <= self._capture.last_ns:
            self._put(entry._replace(capture=self._capture.path.name))
        else:
            self._waiting.append((entry, pulse_ns))

    def _put(self, entry: LogEntry) -> None:
        self._database.put_event(entry)
        self._save()
        self._bus.publish([entry])

    def _keep_state(self, saved: SavedState) -> None:
        self._state = saved
        for name, value in saved.model_dump(exclude_none=True).items():
            self._database.put_fact(name, value)
        self._save()

    def _save(self) -> None:
        if self._started:
            self._saver.save()
