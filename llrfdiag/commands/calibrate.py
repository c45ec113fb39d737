"""`llrfdiag calibrate`: a calibration file from recorded pulses."""

import argparse
from pathlib import Path

from llrfdiag.commands._arguments import add_choice_arguments
from llrfdiag.config import load_config
from llrfdiag.estimator.calibrated.checks import checks
from llrfdiag.estimator.supervision.checks import agreement
from llrfdiag.offline.archive.span import source_of
from llrfdiag.offline.calibrating import make_calibration, write_calibration
from llrfdiag.offline.job import open_job
from llrfdiag.offline.outputs import check_outputs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", type=Path, metavar="CONFIG", help="the YAML configuration")
    healthy = "pulses of a healthy station, the zero of drifts: a file or an appliance's URL"
    add("file", metavar="FILE", help=healthy)
    add("-o", "--output", type=Path, metavar="OUT", required=True, help="the JSON file to write")
    add_choice_arguments(parser)


def main(args: argparse.Namespace) -> int:
    check_outputs([args.output], [args.config, Path(args.file)])
    config, source = load_config(args.config), source_of(args.file, args.start, args.end)
    with open_job(config, source, args.cavity) as job:
        record = make_calibration(job)
    write_calibration(args.output, record)
    cavity, calibration = job.config.cavity, record.calibration
    print(
        f"{record.cavity_name}: half-bandwidth {calibration.own_half_bandwidth_hz(cavity):.6g} Hz, "
        f"residual {100 * calibration.residual:.2f} %, saved as {args.output}"
    )
    # Each check that disagrees has been logged as a warning.
    if agreed := agreement(checks(cavity, calibration)):
        print(f"{record.cavity_name}: {agreed}")
    return 0
