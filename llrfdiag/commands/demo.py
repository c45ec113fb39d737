"""llrfdiag demo: the simulator and the IOC on loopback, with a live table."""

import argparse
import math
import tempfile
import time
from pathlib import Path

from llrfdiag.commands._arguments import page_path, within
from llrfdiag.config import load_config
from llrfdiag.hwsim.demo.session import run_demo
from llrfdiag.hwsim.month import write_month
from llrfdiag.report.page import summary, write_page
from llrfdiag.report.period import WEEK_S, Period
from llrfdiag.report.ranking import make_report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument(
        "--port",
        type=within(int, 1, 65533),
        default=5064,
        metavar="N",
        help="the IOC's port; the simulator takes N+2; default: 5064",
    )
    parser.add_argument(
        "--duration",
        type=within(float, 0, math.inf),
        default=math.inf,
        metavar="S",
        help="end so many seconds after the first diagnosis; default: at Ctrl-C",
    )
    parser.add_argument(
        "--tour",
        action="store_true",
        help="play each fault in turn on CAV01, and then those of the linac",
    )
    parser.add_argument(
        "--report",
        type=page_path,
        metavar="OUT.html",
        help="only write the weekly report of a simulated linac, which takes some seconds",
    )


def _write_report(path: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        month = write_month(Path(folder), time.time_ns())
        period = Period.from_whole_hour(month.end_ns / 1e9 - WEEK_S, month.end_ns / 1e9)
        report = make_report(load_config(month.config), period)
    write_page(report, path, simulated=True)
    print(f"{path}: the last week of a simulated month, with {summary(report)}")


def main(args: argparse.Namespace) -> int:
    """Run the demo."""
    if args.report:
        _write_report(args.report)
    else:
        run_demo(args.port, args.duration, args.tour)
    return 0
