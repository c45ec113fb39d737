"""`llrfdiag events`: the event log, whether or not the IOC runs."""

import argparse
import heapq
import sys
from pathlib import Path

from llrfdiag.config import load_config
from llrfdiag.errors import UserError
from llrfdiag.ioc.history.database import history_path, read_events
from llrfdiag.ioc.history.entries import in_order
from llrfdiag.offline.event_rows import COLUMNS, logged_row, print_events
from llrfdiag.offline.times import parse_time


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="the IOC's configuration")
    parser.add_argument("--cavity", metavar="NAME", help="only this cavity")
    parser.add_argument("--since", metavar="TIME", help="such as '8 h ago' or 2026-12-20T04:00Z")
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="one object a line")
    form.add_argument("--csv", action="store_true", help="a table for a spreadsheet")


def main(args: argparse.Namespace) -> int:
    config = load_config(args.config)
    names = list(config.cavities) if args.cavity is None else [config.select(args.cavity).name]
    since_ns = 0 if args.since is None else parse_time(args.since)
    paths = {name: history_path(config.state_dir.absolute(), name) for name in names}
    logs, missing, failures = [], [], []
    for name, path in paths.items():
        try:
            path.stat()
            logs.append(
                [(name, it) for it in in_order(read_events(path)) if it.time_ns >= since_ns]
            )
        except FileNotFoundError:
            missing.append(name)
        except OSError as error:
            failures.append(f"{path} cannot be read: {error.strerror}")
        except UserError as error:
            failures.append(str(error))
    if missing:
        note = f"{config.state_dir} holds no history of {', '.join(missing)}"
        if len(missing) == len(names):
            raise UserError(f"{note}; the IOC writes it there, on the host where it runs")
        print(f"llrfdiag: {note}", file=sys.stderr)
    # Each cavity's events keep their order, also where the clock was set back.
    merged = heapq.merge(*logs, key=lambda it: it[1].time_ns)
    rows = (logged_row(name, entry, paths[name].parent / "captures") for name, entry in merged)
    print_events(rows, args, COLUMNS, max(map(len, names)))
    if failures:
        # What could be read of the other cavities has been printed.
        raise UserError("; ".join(failures))
    return 0
