"""`llrfdiag report`: the maintenance list as one page, whether or not the IOC runs."""

import argparse
import sys
import time
from pathlib import Path

from llrfdiag.commands._arguments import page_path
from llrfdiag.config import load_config
from llrfdiag.errors import UserError
from llrfdiag.offline.times import parse_time
from llrfdiag.report.page import summary, write_page
from llrfdiag.report.period import WEEK_S, Period
from llrfdiag.report.ranking import make_report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", type=Path, metavar="CONFIG", help="the IOC's configuration")
    add(
        "-o",
        "--output",
        type=page_path,
        required=True,
        metavar="OUT.html",
        help="the page to write",
    )
    add("--since", metavar="TIME", help="where to start; default: a week before the end")
    add("--until", metavar="TIME", help="where to end: a time, or +7d; default: now")


def _period(since: str | None, until: str | None) -> Period:
    """What has not happened yet is no gap in the data, so it ends now at the latest."""
    now_ns = time.time_ns()
    since_ns = None if since is None else parse_time(since, now_ns)
    until_ns = now_ns if until is None else min(parse_time(until, now_ns, since_ns), now_ns)
    if since_ns is not None and until_ns <= since_ns:
        end = "now" if until_ns == now_ns else f"--until {until}"
        raise UserError(f"--since {since} does not come before {end}")
    until_s = until_ns / 1e9
    return Period.from_whole_hour(until_s - WEEK_S if since_ns is None else since_ns / 1e9, until_s)


def main(args: argparse.Namespace) -> int:
    config, period = load_config(args.config), _period(args.since, args.until)
    report = make_report(config, period)
    write_page(report, args.output)
    # The page itself may be going to the standard output.
    for line in (*report.problems, f"{args.output}: {summary(report)}"):
        print(f"llrfdiag: {line}", file=sys.stderr)
    return 0 if report.read else 2
