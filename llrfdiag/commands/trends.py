"""`llrfdiag trends`: each hour's values, whether or not the IOC runs."""

import argparse
import math
import sys
from pathlib import Path

import numpy as np

from llrfdiag.config import load_config
from llrfdiag.config.columns import trend_columns
from llrfdiag.estimator.quantities import QUANTITIES
from llrfdiag.offline.histories import Histories, span_of
from llrfdiag.offline.hourly import CavityHours, context_names, hourly_rows, read_hours
from llrfdiag.offline.spreadsheet import print_row
from llrfdiag.offline.times import iso

_NARROWEST = 9


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="the IOC's configuration")
    parser.add_argument("--cavity", metavar="NAME", help="only this cavity")
    parser.add_argument(
        "--since", metavar="TIME", help="where to start, such as '30 d ago' or 2026-12-20T04:00Z"
    )
    parser.add_argument("--until", metavar="TIME", help="where to end: a time, or +7d")
    parser.add_argument("--csv", action="store_true", help="print every column, for a spreadsheet")


def _print_means(cavity: str, found: CavityHours, context: list[str]) -> None:
    """Only the means have room on a terminal, and only those of values that it has."""
    hours = found.hours
    columns = [
        (key, series.mean, f"z.{QUANTITIES[key].precision}f")
        for key, series in hours.values.items()
        if np.isfinite(series.mean).any()
    ]
    for name in filter(hours.context.__contains__, context):
        unit, means, _, _ = hours.context[name]
        columns.append((f"{name} ({unit})" if unit else name, means, "z.5g"))
    width = max(len(cavity), len("cavity"))
    heads = [f"{head:>{_NARROWEST}}" for head, _, _ in columns]
    print(f"{'time':{len(iso(0))}}", f"{'cavity':{width}}", *heads, sep="  ")
    for row, start_ns in enumerate(hours.start_ns.tolist()):
        cells = ("-" if math.isnan(it[row]) else format(it[row], form) for _, it, form in columns)
        aligned = map(str.rjust, cells, map(len, heads))
        print(iso(start_ns), f"{cavity:{width}}", *aligned, sep="  ")


def _print_totals(cavity: str, found: CavityHours) -> None:
    lines = []
    for key, (value, time_ns, since_ns, why) in found.totals.items():
        if time_ns and math.isnan(value):
            lines.append(f"{QUANTITIES[key].description} is not known yet: {why}")
        elif time_ns:
            reason = why and f", and no earlier: {why}"
            lines.append(f"{QUANTITIES[key].in_words(value)} since {iso(since_ns)}{reason}")
    if lines:
        print(f"\nTotals of {cavity}, across calibrations:", *lines, sep="\n  ")
    print()


def main(args: argparse.Namespace) -> int:
    config, span = load_config(args.config), span_of(args.since, args.until)
    histories = Histories(
        config, args.cavity, lambda it: print(f"llrfdiag: {it}", file=sys.stderr), linac=False
    )
    context = context_names(config, histories)
    if args.csv:
        print_row(trend_columns(context))
        for row in hourly_rows(config, histories, span):
            print_row(row.values())
    else:
        for _, cavity, found in histories.read(lambda path: read_hours(path, span)):
            if len(found.hours.start_ns):
                _print_means(cavity, found, context)
                _print_totals(cavity, found)
            else:
                print(f"The history of {cavity} has no hour in this time.")
    histories.raise_failures()
    return 0
