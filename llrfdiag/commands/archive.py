"""llrfdiag archive: submit a configuration's PVs to an Archiver Appliance."""

import argparse
import sys
from collections import Counter

from llrfdiag.commands._site import add_site_arguments, site_from
from llrfdiag.opi.archiver import archive_requests, submit

__all__ = ["add_arguments", "main"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_site_arguments(parser)
    parser.add_argument("url", metavar="URL", help="the appliance, such as http://HOST:17665/mgmt")


def main(args: argparse.Namespace) -> int:
    outcomes = submit(args.url, archive_requests(site_from(args)))
    width = max(len(outcome.pv) for outcome in outcomes)
    for outcome in outcomes:
        print(f"{outcome.pv:{width}}  {outcome.reply:25}  {outcome.status}")
    counts = Counter(outcome.status for outcome in outcomes)
    summary = ", ".join(f"{count} {status}" for status, count in counts.items())
    print(f"{len(outcomes)} PVs: {summary}", file=sys.stderr)
    if failed := sum(not outcome.ok for outcome in outcomes):
        print(f"llrfdiag: {failed} were refused, or are not being archived", file=sys.stderr)
    return int(failed > 0)
