"""Prints events, for `events` and `analyze --events`."""

import argparse
import json
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path
from typing import Any

from llrfdiag.estimator.supervision.events import Event
from llrfdiag.ioc.history.entries import LogEntry
from llrfdiag.offline.spreadsheet import print_row
from llrfdiag.offline.summary import Moment
from llrfdiag.offline.times import iso

COLUMNS = ("time", "cavity", "kind", "faults", "text", "capture")


def logged_row(cavity: str, entry: LogEntry, captures: Path, local: bool = False) -> dict[str, Any]:
    """An entry of a cavity's history, as `--json` gives it. Its time is in UTC unless `local`."""
    time = iso(entry.time_ns)
    if local:
        time = datetime.fromisoformat(time).astimezone().isoformat(timespec="milliseconds")
    capture = str(captures / entry.capture) if entry.capture else None
    cells = (time, cavity, entry.kind, list(entry.faults), entry.text, capture)
    return dict(zip(COLUMNS, cells, strict=True), severity=entry.severity, values={**entry.values})


def replayed_row(moment: Moment, event: Event) -> dict[str, Any]:
    """An event of a recording, with the same keys and its pulse."""
    entry = LogEntry(0, 0, event.kind, event.parts, event.text, "", event.severity, event.values)
    time = moment.time_ns and iso(moment.time_ns)
    return logged_row(event.station, entry, Path()) | {"time": time, "pulse": moment.pulse}


def print_events(
    rows: Iterable[dict[str, Any]], form: argparse.Namespace, columns: Iterable[str], width: int
) -> None:
    """`form` has the flags `json` and `csv`, and `width` is that of the longest cavity's name."""
    if form.csv:
        print_row(columns)
    for row in rows:
        if form.json:
            print(json.dumps(row))
        elif form.csv:
            print_row(row[key] for key in columns)
        else:
            pulse = f"pulse {row['pulse']:<6}" if "pulse" in row else ""
            capture = f" Capture: {row['capture']}" if row["capture"] else ""
            cells = (row["time"], pulse, f"{row['cavity']:{width}}", f"{row['kind']:11}")
            print(*filter(None, cells), row["text"] + capture, sep="  ")
