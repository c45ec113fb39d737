"""llrfdiag demo: the simulator and the IOC on loopback, with a live table."""

import argparse
import math

from llrfdiag.commands._arguments import within
from llrfdiag.hwsim.demo.session import run_demo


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


def main(args: argparse.Namespace) -> int:
    """Run the demo."""
    run_demo(args.port, args.duration, args.tour)
    return 0
