"""Finds the histories that `events` and `trends` are asked for, and reads the events."""

import heapq
from collections.abc import Callable, Collection, Iterator, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any, TypeVar

from llrfdiag.config import Config
from llrfdiag.errors import UserError
from llrfdiag.estimator.linac.layout import LINAC
from llrfdiag.ioc.history.database import LINAC_FOLDER, history_path, read_events
from llrfdiag.ioc.history.entries import LogEntry, in_order
from llrfdiag.ioc.history.reading import END_NS
from llrfdiag.offline.event_rows import logged_row
from llrfdiag.offline.times import parse_time

_Read = TypeVar("_Read")


def span_of(since: str | datetime | None, until: str | datetime | None) -> tuple[int, int]:
    """In nanoseconds. Without either, it is all time. Raises UserError."""
    since_ns = None if since is None else parse_time(since)
    until_ns = END_NS if until is None else parse_time(until, after_ns=since_ns)
    if until_ns < (since_ns or 0):
        raise UserError(f"--until {until} comes before --since {since}")
    return since_ns or 0, until_ns


class Histories:
    """Those of one cavity or of all. One that cannot be read does not keep back the others.

    `warn` is told of those that are missing. It raises UserError if all are.
    """

    def __init__(
        self, config: Config, cavity: str | None, warn: Callable[[str], object], *, linac: bool
    ) -> None:
        # For each state folder, the `cavity` of its rows.
        self.names: Mapping[str, str] = _folders(config, cavity, linac)
        self._failures: list[str] = []
        self._paths: dict[Path, str] = {}
        missing = []
        for folder, name in self.names.items():
            path = history_path(config.state_dir.absolute(), folder)
            try:
                path.stat()
                self._paths[path] = name
            except FileNotFoundError:
                # The linac has no history before its first event, and only where it runs.
                if folder != LINAC_FOLDER or (len(self.names) == 1 and not path.parent.is_dir()):
                    missing.append(name)
            except OSError as error:
                self._failures.append(f"{path} cannot be read: {error.strerror}")
        if missing:
            note = f"{config.state_dir} holds no history of {', '.join(missing)}"
            if not (self._paths or self._failures):
                raise UserError(f"{note}; the IOC writes it there, on the host where it runs")
            warn(note)

    def read(self, reader: Callable[[Path], _Read]) -> Iterator[tuple[Path, str, _Read]]:
        """Each one's path and cavity, with what `reader` makes of it."""
        for path, name in self._paths.items():
            try:
                yield path, name, reader(path)
            except OSError as error:
                self._failures.append(f"{path} cannot be read: {error.strerror}")
            except UserError as error:
                self._failures.append(str(error))

    def raise_failures(self) -> None:
        """Call it once what could be read has been used. Raises UserError."""
        if self._failures:
            raise UserError("; ".join(self._failures))


def _folders(config: Config, chosen: str | None, linac: bool) -> dict[str, str]:
    own = {LINAC_FOLDER: LINAC} if linac else {}
    if chosen is None:
        return {name: name for name in config.cavities} | own
    if linac and chosen.upper() == LINAC:
        return {it: it for it in config.cavities if it.upper() == LINAC} | own
    name = config.select(chosen).name
    return {name: name}


def event_rows(
    histories: Histories, span: tuple[int, int], kinds: Collection[str] = (), local: bool = False
) -> Iterator[dict[str, Any]]:
    """The events of these kinds or of all, as `--json` gives them."""

    def wanted(entry: LogEntry) -> bool:
        return span[0] <= entry.time_ns <= span[1] and (not kinds or entry.kind in kinds)

    logs = [
        [(path.parent, name, entry) for entry in filter(wanted, in_order(entries))]
        for path, name, entries in histories.read(read_events)
    ]
    # Each cavity's events keep their order, also where the clock was set back.
    for folder, name, entry in heapq.merge(*logs, key=lambda it: it[2].time_ns):
        row = logged_row(name, entry, folder / "captures", local)
        yield row | {"cavities": list(entry.cavities)} if folder.name == LINAC_FOLDER else row
