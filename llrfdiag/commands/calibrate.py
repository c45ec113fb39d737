"""`llrfdiag calibrate`: a calibration file from recorded pulses."""

import argparse
from pathlib import Path

from llrfdiag.api import calibrate
from llrfdiag.offline.outputs import check_outputs

__all__ = ["add_arguments", "main"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", type=Path, metavar="CONFIG", help="the YAML configuration")
    add("file", type=Path, metavar="FILE", help="pulses of a healthy station: the zero of drifts")
    add("-o", "--output", type=Path, metavar="OUT", required=True, help="the JSON file to write")
    add("--cavity", metavar="NAME", help="whose settings to use, if there are several cavities")


def main(args: argparse.Namespace) -> int:
    check_outputs([args.output], [args.config, args.file])
    record = calibrate(args.config, args.file, cavity=args.cavity, output=args.output)
    calibration = record.calibration
    print(
        f"{record.cavity_name}: half-bandwidth {calibration.half_bandwidth_hz:.6g} Hz, "
        f"residual {100 * calibration.residual:.2f} %, saved as {args.output}"
    )
    return 0
