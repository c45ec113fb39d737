"""Reads one station's history without changing it, whether or not an IOC is writing to it.

    with open_history(history_path(state_dir, "CAV01")) as history:
        hours = history.hours(since_ns, until_ns)
        hours.values["forward_gain_db"].total, hours.context["gallery"].mean

Times are POSIX nanoseconds. What is not known is NaN.
"""

import contextlib
import json
import math
import sqlite3
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import TypeAdapter

from llrfdiag.config.columns import TIMES, TOTALLED
from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.quantities import QUANTITIES
from llrfdiag.estimator.supervision.events import EventKind
from llrfdiag.estimator.supervision.limits import Band
from llrfdiag.estimator.supervision.saved import SavedState
from llrfdiag.ioc.history.database import (
    READER_WAITS_S,
    VERSION,
    connect,
    entry_of,
    errors_named,
    upgrade,
    version_of,
)
from llrfdiag.ioc.history.entries import LogEntry
from llrfdiag.ioc.history.periods import (
    COUNT_OF,
    HOUR_NS,
    MINUTE_NS,
    STATISTICS,
    SUMS,
    IntArray,
)
from llrfdiag.ioc.history.tables import (
    CONTEXT_COLUMNS,
    HOUR_COLUMNS,
    columns_of,
    read_zeros,
    select,
)
from llrfdiag.ioc.history.tally import LAST_SECONDS, LastSeconds
from llrfdiag.ioc.history.totals import REPLACED, UNDO, ZEROED, Zero
from llrfdiag.ioc.history.week import NAMES

# The latest time that SQLite can hold.
END_NS = 2**63 - 1
# The IOC cannot write during a query, so none stays open while the caller works.
_EVENTS_AT_ONCE = 500
_WHY_BEGUN_AGAIN = {
    UNDO: "an undo returned to a calibration that is older than the history",
    REPLACED: "the IOC started with a calibration that the history had not seen",
    EventKind.REFERENCE: "the reference got a new zero",
}
_LAST_SECONDS = TypeAdapter(LastSeconds)
_UNMEASURED = "what was zeroed had not been measured"
_UNDONE = "an undo changed what it counts from"


class Series(NamedTuple):
    """One value in each hour, in its own unit."""

    # In how many seconds a pulse gave it.
    seconds: FloatArray
    # Against the calibration that was then in force.
    mean: FloatArray
    # In any one pulse; but of the minutes' means where the hour is `migrated`.
    min: FloatArray
    max: FloatArray
    # The mean sigma of a pulse. Most of that is the calibration's, and does not average away.
    sigma: FloatArray
    # The mean with all that calibrations have zeroed. It counts from `Total.since_ns`, and is NaN
    # in an hour in which it began again. The detuning's is its mean, and a distortion has none.
    total: FloatArray


class Context(NamedTuple):
    """A context PV in each hour or minute. Times when it had another unit than its last are NaN."""

    unit: str
    mean: FloatArray
    # A minute has only its mean, which stands for these too.
    min: FloatArray
    max: FloatArray


class Hours(NamedTuple):
    """Every array has an element for each of `start_ns`."""

    start_ns: IntArray
    # By each of `NAMES`.
    values: Mapping[str, Series]
    # By each of `TIMES`. They are 0 while the IOC was down, so 3600 less `watched` is unknown.
    seconds: Mapping[str, FloatArray]
    # By each of `COUNT_OF`.
    counts: Mapping[str, IntArray]
    # Whether it was made from an older history's minutes, which count only in `measured`.
    migrated: np.typing.NDArray[np.bool_]
    context: Mapping[str, Context]


class Minutes(NamedTuple):
    """As `Hours`. A total is NaN in a minute in which its zero moved."""

    start_ns: IntArray
    means: Mapping[str, FloatArray]
    totals: Mapping[str, FloatArray]
    context: Mapping[str, Context]


class Total(NamedTuple):
    """A value's drift across all calibrations, as the mean of the last hour that knew it."""

    value: float
    # The start of that hour, and the time that the total counts from. They are 0 for none.
    time_ns: int
    since_ns: int
    # Why it is not the drift since commissioning, or is NaN. Otherwise "".
    why: str


class Restart(NamedTuple):
    """A total began again at this time, so it is not comparable across it."""

    time_ns: int
    why: str


@contextlib.contextmanager
def open_history(path: Path) -> Iterator["History"]:
    """Raises FileNotFoundError, another OSError, or UnreadableError, as its methods do too.

    An older file is migrated in memory, and so gives what it will give once an IOC has opened it.
    """
    path.stat()
    with contextlib.ExitStack() as stack:
        with errors_named(path):
            file = stack.enter_context(contextlib.closing(connect(path, "rw", READER_WAITS_S)))
            # The transaction keeps an IOC from migrating the file while it is copied.
            file.execute("BEGIN")
            if (version := version_of(path, file)) < VERSION:
                copy = stack.enter_context(contextlib.closing(sqlite3.connect(":memory:")))
                file.backup(copy)
                file.close()
                upgrade(file := copy, version)
            file.rollback()
            history = History(path, file)
        yield history


class History:
    """A span has each hour or minute that overlaps the time from `since_ns` up to `until_ns`."""

    def __init__(self, path: Path, file: sqlite3.Connection) -> None:
        self._path, self._file, self._zeros = path, file, read_zeros(file)
        self._columns = columns_of(file, "hours")
        texts = file.execute("SELECT name, value FROM facts").fetchall()
        self.facts: dict[str, Any] = {name: json.loads(text) for name, text in texts}
        # The alarms that stand are in its `standing`, and the counts since the history began.
        self.state = SavedState.model_validate(self.facts)
        # Those that were last in force, by value. An older history has none.
        self.limits = {key: Band(*it) for key, it in self.facts.get("limits", {}).items()}
        # An older history has none.
        self.last_seconds = _LAST_SECONDS.validate_python(self.facts.get(LAST_SECONDS, (0, {})))
        # Each calibration, undo and other new zero.
        self.zeros: list[Zero] = self._zeros.zeros

    def span(self) -> tuple[int, int] | None:
        """The start of the first hour and the end of the last, if it has any."""
        first, last = self._query("SELECT min(hour), max(hour) FROM hours")[0]
        return None if first is None else (first * HOUR_NS, (last + 1) * HOUR_NS)

    def hours(self, since_ns: int, until_ns: int, *, gaps: bool = True) -> Hours:
        """Every hour of the span, or without `gaps` only those that are stored."""
        first, last = since_ns // HOUR_NS, (until_ns - 1) // HOUR_NS
        where = ("hour BETWEEN ? AND ?", first, last)
        stored = self._select("hours", ("hour", *HOUR_COLUMNS), *where)
        hours = np.arange(first, last + 1) if gaps else stored[:, 0].astype(np.int64)
        columns = _spread(stored, hours)
        sums = dict(zip(SUMS, np.nan_to_num(columns[: len(SUMS)]), strict=True))
        values = {}
        by_value = columns[len(SUMS) :].reshape(len(NAMES), len(STATISTICS), len(hours))
        for key, (seconds, mean, low, high, sigma, hidden) in zip(NAMES, by_value, strict=True):
            unknown = np.isin(hours, [it.time_ns // HOUR_NS for it in self.restarts(key)])
            total = np.where(unknown | _has_no_total(key), np.nan, mean + hidden)
            values[key] = Series(np.nan_to_num(seconds), mean, low, high, sigma, total)
        return Hours(
            hours * HOUR_NS,
            values,
            {name: sums[f"{name}_s"] for name in TIMES},
            {name: sums[name].astype(np.int64) for name in COUNT_OF},
            sums["migrated"] > 0,
            self._context("hour", CONTEXT_COLUMNS[1:], hours),
        )

    def minutes(self, since_ns: int, until_ns: int) -> Minutes:
        """Every minute of the span. Only a week of them is kept."""
        first, last = since_ns // MINUTE_NS, (until_ns - 1) // MINUTE_NS
        minutes, where = np.arange(first, last + 1), ("minute BETWEEN ? AND ?", first, last)
        means = _spread(self._select("minutes", ("minute", *NAMES), *where), minutes)
        totals = means + self._zeros.hidden(minutes * MINUTE_NS, means.T).T
        for key, total in zip(NAMES, totals, strict=True):
            moved = [it.logged_ns // MINUTE_NS for it in self.zeros if it.moves(key)]
            total[np.isin(minutes, moved) | _has_no_total(key)] = np.nan
        return Minutes(
            minutes * MINUTE_NS,
            dict(zip(NAMES, means, strict=True)),
            dict(zip(NAMES, totals, strict=True)),
            self._context("minute", ("mean",) * 3, minutes),
        )

    def totals(self, until_ns: int = END_NS) -> dict[str, Total]:
        """For each value that counts from a calibration, its total at that time."""
        return {key: self._total(key, until_ns) for key in ZEROED}

    def total_of(self, key: str, reading: float, logged_ns: int) -> float:
        """A reading of that time, with all that had been zeroed by then."""
        hidden = self._zeros.hidden(np.array([logged_ns]), np.full((1, len(NAMES)), reading))
        return reading + float(hidden[0, NAMES.index(key)])

    def restarts(self, key: str) -> list[Restart]:
        """Each time that a value's total changed what it counts from."""
        found, origins = [], self._zeros.origins(key)
        for zero, before, after in zip(self.zeros, [None, *origins], origins, strict=False):
            if after is not before and (why := self._why(key, after) or self._why(key, before)):
                found.append(Restart(zero.time_ns, why if after is zero else _UNDONE))
        return found

    def events(
        self, since_ns: int = 0, until_ns: int = END_NS, kinds: Collection[str] = ()
    ) -> Iterator[LogEntry]:
        """The span's events as they were logged, of all kinds or of these. See `in_order`."""
        of_kind = f"AND +kind IN ({', '.join('?' * len(kinds))})" if kinds else ""
        query = f"""SELECT * FROM events WHERE logged_ns > ? AND time_ns >= ? AND time_ns < ?
            {of_kind} ORDER BY logged_ns LIMIT {_EVENTS_AT_ONCE}"""
        after_ns = -1
        while rows := self._query(query, after_ns, since_ns, min(until_ns, END_NS), *kinds):
            with errors_named(self._path):
                entries = [entry_of(*row) for row in rows]
            yield from entries
            after_ns = rows[-1][0]

    def _query(self, query: str, *given: object) -> list[Any]:
        with errors_named(self._path):
            return self._file.execute(query, given).fetchall()

    def _select(self, table: str, columns: tuple[str, ...], where: str, *given: int) -> FloatArray:
        with errors_named(self._path):
            return select(self._file, table, columns, where, *given)

    def _known_hour(self, key: str, before_ns: int, order: str) -> tuple[int, float] | None:
        """The start and the total of the first or the last hour that knew a value."""
        if key not in self._columns:
            return None
        rows = self._query(
            f"SELECT hour, {key} + {key}_zeroed FROM hours "
            f"WHERE hour <= ? AND {key}_seconds > 0 ORDER BY hour {order} LIMIT 1",
            (before_ns - 1) // HOUR_NS,
        )
        return (rows[0][0] * HOUR_NS, float(rows[0][1])) if rows else None

    def _why(self, key: str, origin: Zero | None) -> str:
        """Why a total that counts from this zero is not the drift since commissioning, or ""."""
        if origin is None:
            return ""
        # The first calibration hides nothing. Nor does a later one of a value that comes later yet.
        first = origin is self.zeros[0] and origin.kind == EventKind.CALIBRATION
        measured = origin.kind == EventKind.REFERENCE or any(
            it is not None for it in origin.values.values()
        )
        hour_ns = origin.time_ns // HOUR_NS * HOUR_NS
        if (first or measured) and not self._known_hour(key, hour_ns, "ASC"):
            return ""
        return _WHY_BEGUN_AGAIN.get(origin.kind, _UNMEASURED)

    def _total(self, key: str, until_ns: int) -> Total:
        if _has_no_total(key):
            name = QUANTITIES[key].description.lower()
            return Total(math.nan, 0, 0, f"{name} does not add up across calibrations")
        first, last = (self._known_hour(key, until_ns, order) for order in ("ASC", "DESC"))
        if not (first and last):
            return Total(math.nan, 0, 0, "it has not been measured")
        time_ns, value = last
        pairs = zip(self.zeros, self._zeros.origins(key), strict=True)
        origin = [None, *(it for zero, it in pairs if zero.time_ns < time_ns + HOUR_NS)][-1]
        since_ns, why = origin.time_ns if origin else first[0], self._why(key, origin)
        for restart in self.restarts(key):
            if time_ns <= restart.time_ns < time_ns + HOUR_NS:
                value, why = math.nan, why or _UNDONE
        return Total(value, time_ns, since_ns, why)

    def _context(self, step: str, columns: tuple[str, ...], times: IntArray) -> dict[str, Context]:
        found: dict[str, tuple[float, Context]] = {}
        sources = self._query("SELECT id, name, unit FROM context ORDER BY id")
        for number, name, unit in sources if len(times) else ():
            where = (f"id = ? AND {step} BETWEEN ? AND ?", number, int(times[0]), int(times[-1]))
            rows = self._select(f"context_{step}s", (step, *columns), *where)
            if len(rows) and rows[-1, 0] >= found.get(name, (-math.inf,))[0]:
                found[name] = (rows[-1, 0], Context(unit, *_spread(rows, times)))
        return {name: context for name, (_, context) in found.items()}


def _has_no_total(key: str) -> bool:
    return key in ZEROED and key not in TOTALLED


def _spread(rows: FloatArray, times: IntArray) -> FloatArray:
    """Rows that begin with their time, as [column, time] without that first column."""
    rows = rows[np.isin(rows[:, 0], times)]
    columns = np.full((rows.shape[1] - 1, len(times)), np.nan)
    columns[:, np.searchsorted(times, rows[:, 0])] = rows[:, 1:].T
    return columns
