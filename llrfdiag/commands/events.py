"""`llrfdiag events`: the event log, whether or not the IOC runs."""

import argparse
import sys
from pathlib import Path

from llrfdiag.config import load_config
from llrfdiag.estimator.linac.layout import LINAC
from llrfdiag.estimator.supervision.events import EventKind
from llrfdiag.offline.event_rows import COLUMNS, print_events
from llrfdiag.offline.histories import Histories, event_rows, span_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="the IOC's configuration")
    parser.add_argument("--cavity", metavar="NAME", help=f"only this cavity, or {LINAC}")
    parser.add_argument(
        "--since", metavar="TIME", help="where to start, such as '8 h ago' or 2026-12-20T04:00Z"
    )
    parser.add_argument("--until", metavar="TIME", help="where to end: a time, or +30min")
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
    form.add_argument("--json", action="store_true", help="print one JSON object a line")
    form.add_argument("--csv", action="store_true", help="print a table for a spreadsheet")


def main(args: argparse.Namespace) -> int:
    config, span = load_config(args.config), span_of(args.since, args.until)
    histories = Histories(
        config, args.cavity, lambda it: print(f"llrfdiag: {it}", file=sys.stderr), linac=True
    )
    rows = event_rows(histories, span, args.kind or (), args.local)
    print_events(rows, args, COLUMNS, max(map(len, histories.names.values())))
    histories.raise_failures()
    return 0
