"""The tables that version 4 added to a history: hours, zeros and context."""

import json
import sqlite3
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from llrfdiag.estimator.model import FloatArray
from llrfdiag.ioc.history.entries import LogEntry
from llrfdiag.ioc.history.periods import (
    COUNT_OF,
    HIDDEN,
    HOUR_NS,
    MAX,
    MEAN,
    MINUTE_NS,
    STATISTICS,
    SUMS,
    IntArray,
    Periods,
    combined,
    steady,
)
from llrfdiag.ioc.history.totals import Zero, Zeros, with_last_readings, zero_of
from llrfdiag.ioc.history.week import IS_PHASE, NAMES, WEEK

# Two years, with a leap day.
KEPT_HOURS = 731 * 24
VALUE_COLUMNS = tuple(f"{key}_{it}".removesuffix("_mean") for key in NAMES for it in STATISTICS)
HOUR_COLUMNS = (*SUMS, *VALUE_COLUMNS)
CONTEXT_COLUMNS = STATISTICS[: MAX + 1]
# The names of context PVs are users' text, so they stand in rows and never name a column.
FOURTH_SCHEMA = f"""
CREATE TABLE hours (hour INTEGER PRIMARY KEY, {", ".join(f"{it} REAL" for it in HOUR_COLUMNS)});
CREATE TABLE zeros (
    logged_ns INTEGER PRIMARY KEY, time_ns INTEGER NOT NULL, kind TEXT NOT NULL,
    numbers TEXT NOT NULL
);
CREATE TABLE context (id INTEGER PRIMARY KEY, name TEXT NOT NULL, unit TEXT NOT NULL);
CREATE TABLE context_minutes (
    id INTEGER, minute INTEGER, mean REAL, PRIMARY KEY (id, minute)
) WITHOUT ROWID;
CREATE TABLE context_hours (
    id INTEGER, hour INTEGER, seconds REAL, mean REAL, min REAL, max REAL, PRIMARY KEY (id, hour)
) WITHOUT ROWID;
"""
# The bounds count rows and not time, so that a clock that leaps ahead deletes nothing.
_OLDEST_HOUR = f"(SELECT hour FROM hours ORDER BY hour DESC LIMIT 1 OFFSET {KEPT_HOURS})"
_TRIM_CONTEXT_MINUTES = f"""DELETE FROM context_minutes WHERE id = :id AND minute <= (
    SELECT minute FROM context_minutes WHERE id = :id ORDER BY minute DESC LIMIT 1 OFFSET {WEEK})"""
_NAMED = "hour IN (SELECT value FROM json_each(?))"
# An older history's minute is placed among the zeros at these times within it.
_WITHIN_MINUTE_NS = np.arange(MINUTE_NS // 24, MINUTE_NS, MINUTE_NS // 12)


def columns_of(file: sqlite3.Connection, table: str) -> set[str]:
    """Those that a table has."""
    return {row[1] for row in file.execute(f"PRAGMA table_info({table})")}


def select(
    file: sqlite3.Connection, table: str, columns: Sequence[str], where: str = "1", *given: object
) -> FloatArray:
    """[row, column], in the order of the first. It is NaN for NULL and for a column not there."""
    present = columns_of(file, table)
    listed = ", ".join(it if it in present else "NULL" for it in columns)
    rows = file.execute(f"SELECT {listed} FROM {table} WHERE {where} ORDER BY 1", given)
    return np.array(rows.fetchall(), float).reshape(-1, len(columns))


def read_zeros(file: sqlite3.Connection) -> Zeros:
    """All that there have been."""
    rows = file.execute("SELECT logged_ns, time_ns, kind, numbers FROM zeros")
    return Zeros(
        Zero(at, int(time), kind, dict(json.loads(it))) for at, time, kind, it in rows.fetchall()
    )


def add_zeros(file: sqlite3.Connection, zeros: Iterable[Zero]) -> None:
    """Store each, in place of one that was logged at the same time."""
    rows = ((*zero[:3], json.dumps(zero.values)) for zero in zeros)
    file.executemany("REPLACE INTO zeros VALUES (?, ?, ?, ?)", rows)


def counted(events: Iterable[LogEntry]) -> list[Periods]:
    """The counts that these events add to their hours."""
    chosen = [it for it in events if it.kind in COUNT_OF.values()]
    times = np.array([it.time_ns for it in chosen], np.int64)
    sums = {
        name: np.array([it.kind == kind for it in chosen], float) for name, kind in COUNT_OF.items()
    }
    return [Periods(times // HOUR_NS, times, None, sums)] if chosen else []


def add_periods(file: sqlite3.Connection, periods: Sequence[Periods]) -> None:
    """Add to what their hours hold, so that an hour goes on through a restart."""
    if not periods:
        return
    zeros, blocks = read_zeros(file), []
    for each in periods:
        values = each.values
        if values is not None:
            values = values.copy()
            values[..., HIDDEN] = zeros.hidden(each.logged_ns, values[..., MEAN])
        blocks.append(_rows(each.hours, each.sums, values))
    begun = _add_rows(file, np.concatenate(blocks))
    for source in dict.fromkeys(source for each in periods for source in each.context):
        having = [it for it in periods if source in it.context]
        hours = np.concatenate([it.hours for it in having])
        _add_context(file, source, hours, np.concatenate([it.context[source] for it in having]))
    if begun:
        for (number,) in file.execute("SELECT id FROM context").fetchall():
            file.execute(_TRIM_CONTEXT_MINUTES, {"id": number})
            file.execute(
                f"DELETE FROM context_hours WHERE id = ? AND hour <= {_OLDEST_HOUR}", (number,)
            )
        file.execute(f"DELETE FROM hours WHERE hour <= {_OLDEST_HOUR}")


def add_context_minutes(
    file: sqlite3.Connection, minutes: Mapping[int, Mapping[tuple[str, str], float]]
) -> None:
    """Store the means of context PVs, which are by minute and then by name and unit."""
    ids = {it: _context_id(file, it) for it in {it for means in minutes.values() for it in means}}
    rows = ((ids[it], at, mean) for at, means in minutes.items() for it, mean in means.items())
    file.executemany("REPLACE INTO context_minutes VALUES (?, ?, ?)", rows)


def fill_from_older(file: sqlite3.Connection, events: Sequence[LogEntry]) -> None:
    """Make the zeros and the hours from the events and the minutes of an older version."""
    rows = select(file, "minutes", ("minute", *NAMES))
    minutes, means = rows[:, 0].astype(np.int64), rows[:, 1:]
    means[~np.isfinite(means)] = np.nan
    for entry in events:
        if zero := zero_of(entry):
            before = means[minutes == entry.time_ns // MINUTE_NS - 1]
            if entry.severity is None and len(before):
                zero = with_last_readings(zero, dict(zip(NAMES, before[0].tolist(), strict=True)))
            add_zeros(file, [zero])
    if len(minutes):
        zeros, values = read_zeros(file), steady(means, 60)
        hidden = sum(zeros.hidden(minutes * MINUTE_NS + it, means) for it in _WITHIN_MINUTE_NS)
        values[..., HIDDEN] = hidden / len(_WITHIN_MINUTE_NS)
        ones = np.ones(len(minutes))
        _add_rows(file, _rows(minutes // 60, {"measured_s": 60 * ones, "migrated": ones}, values))
    add_periods(file, counted(events))


def _rows(hours: IntArray, sums: Mapping[str, FloatArray], values: FloatArray | None) -> FloatArray:
    rows = np.full((len(hours), 1 + len(HOUR_COLUMNS)), np.nan)
    rows[:, 0] = hours
    for name, column in sums.items():
        rows[:, 1 + SUMS.index(name)] = column
    if values is not None:
        rows[:, 1 + len(SUMS) :] = values.reshape(len(hours), -1)
    return rows


def _add_rows(file: sqlite3.Connection, rows: FloatArray) -> bool:
    """Returns whether an hour was begun."""
    columns = ("hour", *HOUR_COLUMNS)
    stored = select(file, "hours", columns, _NAMED, json.dumps(rows[:, 0].astype(int).tolist()))
    rows = np.concatenate([stored, rows])
    hours, groups = np.unique(rows[:, 0], return_inverse=True)
    sums = np.zeros((len(hours), len(SUMS)))
    np.add.at(sums, groups, np.nan_to_num(rows[:, 1 : 1 + len(SUMS)]))
    values = combined(groups, rows[:, 1 + len(SUMS) :].reshape(len(rows), len(NAMES), -1), IS_PHASE)
    # SQLite stores NaN as NULL. The columns of a later release stay as they are.
    file.executemany("INSERT OR IGNORE INTO hours (hour) VALUES (?)", hours[:, None].tolist())
    file.executemany(
        f"UPDATE hours SET {', '.join(f'{it} = ?' for it in HOUR_COLUMNS)} WHERE hour = ?",
        np.column_stack([sums, values.reshape(len(hours), -1), hours]).tolist(),
    )
    return len(hours) > len(stored)


def _context_id(file: sqlite3.Connection, source: tuple[str, str]) -> int:
    found = file.execute("SELECT id FROM context WHERE name = ? AND unit = ?", source).fetchone()
    if found:
        return int(found[0])
    return file.execute("INSERT INTO context (name, unit) VALUES (?, ?)", source).lastrowid or 0


def _add_context(
    file: sqlite3.Connection, source: tuple[str, str], hours: IntArray, statistics: FloatArray
) -> None:
    number, kept = _context_id(file, source), len(CONTEXT_COLUMNS)
    where = (f"id = ? AND {_NAMED}", number, json.dumps(hours.tolist()))
    stored = select(file, "context_hours", ("hour", *STATISTICS), *where)
    hours, groups = np.unique(np.append(stored[:, 0], hours).astype(int), return_inverse=True)
    rows = np.concatenate([stored[:, 1:], statistics])[:, None]
    joined = np.column_stack([hours, combined(groups, rows, np.array([False]))[:, 0, :kept]])
    file.executemany(
        "REPLACE INTO context_hours VALUES (?, ?, ?, ?, ?, ?)",
        ((number, *row) for row in joined[joined[:, 1] > 0].tolist()),
    )
