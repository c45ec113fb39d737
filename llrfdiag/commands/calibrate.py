"""`llrfdiag calibrate`: a calibration file from recorded pulses."""

import argparse
from pathlib import Path

from llrfdiag.api import calibrate
from llrfdiag.commands._pulses import add_choice_arguments
from llrfdiag.offline.outputs import check_outputs

__all__ = ["add_arguments", "main"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", type=Path, metavar="CONFIG", help="the YAML configuration")
    healthy = "pulses of a healthy station, the zero of drifts: a file or an appliance's URL"
    add("file", metavar="FILE", help=healthy)
    add("-o", "--output", type=Path, metavar="OUT", required=True, help="the JSON file to write")
    add_choice_arguments(parser)


def main(args: argparse.Namespace) -> int:
    check_outputs([args.output], [args.config, Path(args.file)])
    record = calibrate(
        args.config,
        args.file,
        cavity=args.cavity,
        output=args.output,
        start=args.start,
        end=args.end,
    )
    calibration = record.calibration
    print(
        f"{record.cavity_name}: half-bandwidth {calibration.half_bandwidth_hz:.6g} Hz, "
        f"residual {100 * calibration.residual:.2f} %, saved as {args.output}"
    )
    return 0
