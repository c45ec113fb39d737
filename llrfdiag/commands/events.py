"""`llrfdiag events`: the event log, whether or not the IOC runs."""

import argparse
import heapq
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from llrfdiag.config import Config, load_config
from llrfdiag.errors import UserError
from llrfdiag.estimator.linac.layout import LINAC
from llrfdiag.estimator.supervision.events import EventKind
from llrfdiag.ioc.history.database import LINAC_FOLDER, history_path, read_events
from llrfdiag.ioc.history.entries import LogEntry, in_order
from llrfdiag.offline.event_rows import COLUMNS, logged_row, print_events
from llrfdiag.offline.times import parse_time


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="the IOC's configuration")
    parser.add_argument("--cavity", metavar="NAME", help=f"only this cavity, or {LINAC}")
    parser.add_argument("--since", metavar="TIME", help="such as '8 h ago' or 2026-12-20T04:00Z")
    parser.add_argument("--until", metavar="TIME", help="the same, or +30min after --since")
    parser.add_argument(
        "--kind",
        nargs="+",
        action="extend",
        type=str.lower,
        choices=[kind.value for kind in EventKind],
        metavar="KIND",
        help="only these kinds, such as fault or trip",
    )
    parser.add_argument("--local", action="store_true", help="print local time in place of UTC")
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="one object a line")
    form.add_argument("--csv", action="store_true", help="a table for a spreadsheet")


def _folders(config: Config, chosen: str | None) -> dict[str, str]:
    """For each state folder that is asked for, the `cavity` of its events."""
    if chosen is None:
        return {name: name for name in config.cavities} | {LINAC_FOLDER: LINAC}
    if chosen.upper() == LINAC:
        return {it: it for it in config.cavities if it.upper() == LINAC} | {LINAC_FOLDER: LINAC}
    name = config.select(chosen).name
    return {name: name}


def _rows(
    logs: list[list[tuple[Path, str, LogEntry]]], args: argparse.Namespace
) -> Iterator[dict[str, Any]]:
    # Each cavity's events keep their order, also where the clock was set back.
    for folder, name, entry in heapq.merge(*logs, key=lambda it: it[2].time_ns):
        row = logged_row(name, entry, folder / "captures", args.local)
        yield row | {"cavities": list(entry.cavities)} if folder.name == LINAC_FOLDER else row


def main(args: argparse.Namespace) -> int:
    config = load_config(args.config)
    folders = _folders(config, args.cavity)
    since_ns = None if args.since is None else parse_time(args.since)
    until_ns = math.inf if args.until is None else parse_time(args.until, after_ns=since_ns)
    if until_ns < (since_ns or 0):
        raise UserError(f"--until {args.until} comes before --since {args.since}")

    def wanted(entry: LogEntry) -> bool:
        return (since_ns or 0) <= entry.time_ns <= until_ns and (
            not args.kind or entry.kind in args.kind
        )

    logs, missing, failures = [], [], []
    for folder, name in folders.items():
        path = history_path(config.state_dir.absolute(), folder)
        try:
            path.stat()
            entries = filter(wanted, in_order(read_events(path)))
            logs.append([(path.parent, name, entry) for entry in entries])
        except FileNotFoundError:
            # The linac has no history before its first event, and only where it runs.
            if folder != LINAC_FOLDER or (len(folders) == 1 and not path.parent.is_dir()):
                missing.append(name)
        except OSError as error:
            failures.append(f"{path} cannot be read: {error.strerror}")
        except UserError as error:
            failures.append(str(error))
    if missing:
        note = f"{config.state_dir} holds no history of {', '.join(missing)}"
        if not (logs or failures):
            raise UserError(f"{note}; the IOC writes it there, on the host where it runs")
        print(f"llrfdiag: {note}", file=sys.stderr)
    print_events(_rows(logs, args), args, COLUMNS, max(map(len, folders.values())))
    if failures:
        # What could be read of the other cavities has been printed.
        raise UserError("; ".join(failures))
    return 0
