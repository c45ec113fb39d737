"""A cavity's history file: an SQLite database, described in docs/reference/files.md."""

import contextlib
import itertools
import json
import logging
import sqlite3
import threading
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError

from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.supervision.saved import SavedState
from llrfdiag.formats.atomic import replacing
from llrfdiag.formats.versioned import UnreadableError, keep_copy
from llrfdiag.ioc.history import tables
from llrfdiag.ioc.history.entries import KEPT_OF_A_KIND, LogEntry
from llrfdiag.ioc.history.periods import Periods
from llrfdiag.ioc.history.totals import Zero, zero_of
from llrfdiag.ioc.history.week import NAMES, WEEK

_log = logging.getLogger(__name__)
# Beside the cavities' folders. No cavity's name has a dot.
LINAC_FOLDER = "linac.d"
VERSION = 4
# "llrf" in ASCII, by which the file is told from another program's database.
_APPLICATION = 0x6C6C7266
_FIRST_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION};
CREATE TABLE events (
    logged_ns INTEGER PRIMARY KEY, time_ns INTEGER NOT NULL, kind TEXT NOT NULL,
    faults TEXT NOT NULL, text TEXT NOT NULL, capture TEXT NOT NULL
);
CREATE INDEX events_by_kind ON events (kind, logged_ns);
CREATE TABLE minutes (minute INTEGER PRIMARY KEY);
CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL);
"""
# Version 2 added a column to the minutes. From version 3 on, each value's column is added when it
# is first needed, and a reader passes over those that it does not know.
_THIRD_SCHEMA = """
ALTER TABLE events ADD COLUMN severity INTEGER;
ALTER TABLE events ADD COLUMN numbers TEXT NOT NULL DEFAULT '{}';
"""
# Both bounds count rows and not time, so that a clock that leaps ahead deletes nothing.
_TRIM_EVENTS = """DELETE FROM events WHERE kind = :kind AND faults = :faults AND logged_ns <= (
    SELECT logged_ns FROM events WHERE kind = :kind AND faults = :faults
    ORDER BY logged_ns DESC LIMIT 1 OFFSET :kept)"""
_TRIM_MINUTES = """DELETE FROM minutes WHERE minute <= (
    SELECT minute FROM minutes ORDER BY minute DESC LIMIT 1 OFFSET ?)"""
_HAS = "SELECT 1 FROM events WHERE logged_ns = ?"
# The IOC gives up within a write's deadline, so that it names the lock as the cause.
READER_WAITS_S, _WRITER_WAITS_S = 5.0, 2.0
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


class _DamagedError(UnreadableError):
    """Trying again later will not help."""


class Stored(NamedTuple):
    """All that a file holds, oldest first."""

    events: Sequence[LogEntry] = ()
    # A row for each minute: its number, and then its mean of each of `NAMES`.
    minutes: FloatArray = np.empty((0, 1 + len(NAMES)))
    # What must outlast the events that told of it, such as the count of arcs.
    state: SavedState = SavedState()
    # All the facts by name, also those that are no part of `state`.
    facts: Mapping[str, Any] = MappingProxyType({})


class _Changes(NamedTuple):
    """What waits to be written."""

    events: dict[int, LogEntry]
    minutes: dict[int, list[float]]
    context_minutes: dict[int, Mapping[tuple[str, str], float]]
    periods: dict[int, Periods]
    zeros: dict[int, Zero]


def history_path(state_dir: Path, cavity_name: str) -> Path:
    """Where the IOC keeps a cavity's history."""
    return state_dir / cavity_name / "history.sqlite"


@contextlib.contextmanager
def _opened(path: Path, mode: str, wait_s: float) -> Iterator[tuple[sqlite3.Connection, int]]:
    """A connection and the file's version, 0 before it has tables. Raises UnreadableError.

    It waits for another program's lock for `wait_s`.
    """
    with errors_named(path), contextlib.closing(connect(path, mode, wait_s)) as file:
        yield file, version_of(path, file)


def connect(path: Path, mode: str, wait_s: float) -> sqlite3.Connection:
    """Even a reader opens it for writing where it may, to undo what a crash left half done."""
    return sqlite3.connect(f"{path.absolute().as_uri()}?mode={mode}", wait_s, uri=True)


def version_of(path: Path, file: sqlite3.Connection) -> int:
    """It is 0 before the file has tables. Raises UnreadableError for one that is not for us."""
    # As one query, since an IOC may be making the tables.
    application, version, pages = file.execute(
        "SELECT * FROM pragma_application_id, pragma_user_version, pragma_page_count"
    ).fetchall()[0]
    if pages and application != _APPLICATION:
        raise _DamagedError(f"{path} is not an llrfdiag history")
    if version > VERSION:
        raise UnreadableError(
            f"{path} is from a newer llrfdiag: its format is version {version}, "
            f"and this one reads up to {VERSION}"
        )
    if pages and version < 1:
        raise _DamagedError(f"{path} is damaged: its version is {version}")
    return int(version)


@contextlib.contextmanager
def errors_named(path: Path) -> Iterator[None]:
    """Turns what reading or writing this file raises into UnreadableError."""
    try:
        yield
    except UnreadableError:
        raise
    except sqlite3.Error as error:
        if getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF in _DAMAGE:
            raise _DamagedError(f"{path} is damaged: {error}") from None
        raise UnreadableError(f"{path} cannot be used: {error}") from None
    except ValidationError as error:
        raise _DamagedError(
            f"{path} is damaged: its fact {error.errors()[0]['loc'][0]!r}"
        ) from None
    except (AttributeError, TypeError, ValueError) as error:
        raise _DamagedError(f"{path} is damaged: {error}") from None


def upgrade(file: sqlite3.Connection, version: int) -> None:
    """Make the tables or add to them, as one step."""
    with file:
        file.execute("BEGIN IMMEDIATE")
        for since, schema in ((1, _FIRST_SCHEMA), (3, _THIRD_SCHEMA), (4, tables.FOURTH_SCHEMA)):
            for statement in schema.split(";") if version < since else ():
                file.execute(statement)
        for table, wanted in (("minutes", NAMES), ("hours", tables.HOUR_COLUMNS)):
            for column in itertools.filterfalse(
                tables.columns_of(file, table).__contains__, wanted
            ):
                file.execute(f"ALTER TABLE {table} ADD COLUMN {column} REAL")
        if 0 < version < 4:
            tables.fill_from_older(file, _events(file))
        if version < VERSION:
            file.execute(f"PRAGMA user_version = {VERSION}")


def entry_of(
    logged_ns: int,
    time_ns: int,
    kind: str,
    faults: str,
    text: str,
    capture: str,
    severity: int | None = None,
    numbers: str = "{}",
) -> LogEntry:
    if not all(isinstance(each, str) for each in (kind, text, capture)):
        raise ValueError("an event has lost its text")
    parts, values = tuple(faults.split()), dict(json.loads(numbers))
    cavities = tuple(values.pop("cavities", ()))
    return LogEntry(logged_ns, int(time_ns), kind, parts, text, capture, severity, values, cavities)


def _row(entry: LogEntry) -> tuple[object, ...]:
    # Only the linac's history has cavities, so the cavities' own keep their version.
    numbers = {**entry.values, **({"cavities": entry.cavities} if entry.cavities else {})}
    return (*entry[:3], " ".join(entry.faults), *entry[4:7], json.dumps(numbers))


def _events(file: sqlite3.Connection) -> list[LogEntry]:
    return [entry_of(*row) for row in file.execute("SELECT * FROM events ORDER BY logged_ns")]


def read_events(path: Path) -> list[LogEntry]:
    """A file's events as logged, whether or not an IOC is writing to it. Raises UnreadableError."""
    with _opened(path, "rw", READER_WAITS_S) as (file, version):
        return _events(file) if version else []


class Database:
    """Gathers changes on one thread, for `write` to store from another."""

    def __init__(self, path: Path) -> None:
        self.path = path
        # What became of a file that was damaged, or "".
        self.note = ""
        self._lock = threading.Lock()
        self._owed, self._numbers = _Changes({}, {}, {}, {}, {}), itertools.count()
        # These few are written each time, so a file that has to be begun anew has them too.
        self._facts: dict[str, str] = {}
        # Such a file also gets the zeros that were stored, so that the totals go on.
        self._zeros: dict[int, Zero] = {}

    @property
    def unwritten(self) -> list[LogEntry]:
        """The events that were put and are not stored yet."""
        with self._lock:
            return list(self._owed.events.values())

    def load(self) -> Stored:
        """What is stored. A damaged file is set aside.

        Raises OSError, or UnreadableError, which it does at once for a file that is locked.
        """
        if self.path.is_file():
            try:
                with _opened(self.path, "rw", 0) as (file, version):
                    if version:
                        return self._read(file)
            except _DamagedError as error:
                self._set_aside(error)
        return Stored()

    def put_event(self, event: LogEntry) -> None:
        """Add an event, or replace the one that was logged at the same time."""
        if zero := zero_of(event):
            self.put_zero(zero)
        self._owe(self._owed.events, event.logged_ns, event)

    def put_zero(self, zero: Zero) -> None:
        """Add a new zero that no event tells of."""
        self._owe(self._owed.zeros, zero.logged_ns, zero)

    def put_periods(self, periods: Periods) -> None:
        """Add to the hours. The zeros that came before these periods must have been put."""
        self._owe(self._owed.periods, next(self._numbers), periods)

    def put_context_minute(self, minute: int, means: Mapping[tuple[str, str], float]) -> None:
        """Add the means of a minute, by each context PV's name and unit."""
        self._owe(self._owed.context_minutes, minute, means)

    def put_minute(self, minute: int, means: list[float]) -> None:
        """Add the means of a minute, in the order of `NAMES`."""
        self._owe(self._owed.minutes, minute, means)

    def put_fact(self, name: str, value: object) -> None:
        """Set a fact to anything that JSON can hold."""
        with self._lock:
            self._facts[name] = json.dumps(value)

    def write(self) -> None:
        """Store what was put, as one step. If it raises, that is left for the next call."""
        with self._lock:
            changes, facts = _Changes._make(it.copy() for it in self._owed), dict(self._facts)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        try:
            self._store(changes, facts)
        except _DamagedError as error:
            self._set_aside(error)
            self._store(changes, facts)
        for name in _Changes._fields:
            self._settle(getattr(self._owed, name), getattr(changes, name))

    def _owe(self, waiting: dict[Any, Any], key: object, value: object) -> None:
        with self._lock:
            waiting[key] = value
            # For a disk that stays away.
            if len(waiting) > WEEK:
                del waiting[next(iter(waiting))]

    def _settle(self, waiting: dict[Any, Any], written: dict[Any, Any]) -> None:
        """What was put again during the write is still owed."""
        with self._lock:
            for key, value in written.items():
                if waiting.get(key) is value:
                    del waiting[key]

    def _read(self, file: sqlite3.Connection) -> Stored:
        minutes = tables.select(file, "minutes", ("minute", *NAMES))
        zeros = tables.read_zeros(file).zeros if tables.columns_of(file, "zeros") else []
        texts = dict(file.execute("SELECT * FROM facts"))
        facts = {name: json.loads(text) for name, text in texts.items()}
        stored = Stored(_events(file), minutes, SavedState.model_validate(facts), facts)
        self._facts = texts | self._facts
        self._zeros = {it.logged_ns: it for it in zeros}
        return stored

    def _store(self, changes: _Changes, facts: Mapping[str, str]) -> None:
        events, minutes = changes.events, changes.minutes
        with _opened(self.path, "rwc", _WRITER_WAITS_S) as (file, version):
            if 0 < version < VERSION:
                # The release that wrote it keeps a copy.
                with replacing(self.path.with_name(f"{self.path.name}.version-{version}")) as copy:
                    copy.write(self.path.read_bytes())
            upgrade(file, version)
            with file:
                zeros = changes.zeros if version else self._zeros | changes.zeros
                tables.add_zeros(file, zeros.values())
                tables.add_context_minutes(file, changes.context_minutes)
                # An event that is put again, as with its capture, has been counted.
                new = (it for at, it in events.items() if not file.execute(_HAS, (at,)).fetchone())
                tables.add_periods(file, [*changes.periods.values(), *tables.counted(new)])
                rows = map(_row, events.values())
                file.executemany("REPLACE INTO events VALUES (?, ?, ?, ?, ?, ?, ?, ?)", rows)
                kinds = {(event.kind, " ".join(event.faults)) for event in events.values()}
                file.executemany(
                    _TRIM_EVENTS,
                    ({"kind": k, "faults": f, "kept": KEPT_OF_A_KIND} for k, f in kinds),
                )
                # SQLite stores NaN as NULL.
                file.executemany(
                    f"REPLACE INTO minutes (minute, {', '.join(NAMES)}) "
                    f"VALUES (?{', ?' * len(NAMES)})",
                    ((minute, *means) for minute, means in minutes.items()),
                )
                if minutes:
                    file.execute(_TRIM_MINUTES, (WEEK,))
                file.executemany("REPLACE INTO facts VALUES (?, ?)", facts.items())
                if changes.zeros or version < VERSION:
                    self._zeros = {it.logged_ns: it for it in tables.read_zeros(file).zeros}

    def _set_aside(self, error: _DamagedError) -> None:
        self.note = f"{error}. It is kept as {keep_copy(self.path).name}, and a new one is begun"
        self.path.unlink()
        _log.error("%s", self.note)
