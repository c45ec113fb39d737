"""`llrfdiag init`: a configuration from a recording or from live PVs."""

import argparse
import logging
import shlex
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

from llrfdiag.commands._arguments import check_duration
from llrfdiag.config import Inputs
from llrfdiag.config.loading import misnamed
from llrfdiag.config.names import parse_name
from llrfdiag.config.values import seconds
from llrfdiag.errors import UserError, writing
from llrfdiag.estimator.channels import BY_NAME, CHANNELS, MEASURED
from llrfdiag.estimator.model import Cavity, Timing
from llrfdiag.formats.atomic import replacing
from llrfdiag.offline.outputs import check_outputs, warn_of_misleading_name

if TYPE_CHECKING:
    from llrfdiag.commissioning.discovery import Discovery
    from llrfdiag.commissioning.sample import Sample


_log = logging.getLogger(__name__)
_BULLET = textwrap.TextWrapper(79, "  - ", "    ", break_on_hyphens=False)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, nargs="?", metavar="FILE", help="recorded pulses (default: live PVs)")
    add("--sample-period", required=True, metavar="S", help="such as 0.4us or 4e-7")
    add("-o", "--output", type=Path, required=True, metavar="CONFIG", help="the file to write")
    add("--plot", type=Path, metavar="OUT.png", help="draw a pulse with its windows")
    add("--name", default="CAV01", help="of the cavity (default: CAV01)")
    for name, channel in BY_NAME.items():
        what = channel.description + " (optional)" * channel.optional
        add(f"--{name}", nargs="+", metavar="NAME", help=f"one or two PVs or variables: {what}")
    add("--column", type=int, metavar="N", help="of arrays of samples by cavities, from 0")
    add("--duration", type=float, metavar="S", help="listen to PVs for up to this long")
    add("--force", action="store_true", help="overwrite CONFIG and OUT.png")


def _names(args: argparse.Namespace) -> dict[str, list[str]]:
    names = {channel: getattr(args, channel) for channel in CHANNELS if getattr(args, channel)}
    every = [name for each in names.values() for name in each]
    for channel, each in names.items():
        if len(each) > 2:
            raise UserError(
                f"--{channel} takes one name or two, not {len(each)}. A FILE goes before the names"
            )
    for name in every:
        parse_name(name)
    if twice := [name for name in every if every.count(name) > 1]:
        raise UserError(f"{twice[0]} is given twice; each channel has its own waveforms")
    if not args.file and (missing := [each for each in MEASURED if each not in names]):
        raise UserError(f"give a FILE first, or the PVs after --{', --'.join(missing)}")
    if args.column is not None and (args.column < 0 or not args.file):
        raise UserError("--column is a number from 0, and goes with a FILE")
    return names


def _sample(args: argparse.Namespace, names: dict[str, list[str]]) -> "Sample":
    # Imported here so that a mistake in the command does not wait for numba.
    if args.file:
        from llrfdiag.commissioning.recorded import read_sample

        return read_sample(args.file, names, args.column)
    from llrfdiag.commissioning.tapping import tap

    _log.info("listening to the PVs")
    return tap(names, args.duration)


def _print(found: "Discovery") -> None:
    for title, sentences in (
        ("Found", found.found),
        ("Could not tell", found.unsettled),
        ("Warnings", found.warnings),
        ("PROBLEM", [found.problem] if found.problem else []),
    ):
        if sentences:
            print(title)
            for text in sentences:
                print(_BULLET.fill(text))
            print()


def main(args: argparse.Namespace) -> int:
    try:
        sample_period_s = seconds(args.sample_period)
    except ValueError as error:
        raise UserError(f"--sample-period: {error}") from None
    check_duration(args.duration)
    if rule := misnamed(args.name):
        raise UserError(f"--name: {rule}")
    names = _names(args)
    check_outputs([args.output, args.plot], [args.file])
    for path in (args.output, args.plot):
        if path and path.is_file() and not args.force:
            raise UserError(f"{path} exists. Give another name, or --force to overwrite it")
    warn_of_misleading_name(args.output, ".yaml")
    if args.plot:
        from llrfdiag.offline.figures import figure_format

        figure_format(args.plot)
    sample = _sample(args, names)

    from llrfdiag.commissioning.discovery import discover
    from llrfdiag.commissioning.writing import configuration_text

    found = discover(sample, sample_period_s)
    if args.file and found.cavity:
        from llrfdiag.formats.pulses import open_pulses

        # The file's own time column may contradict the sample period.
        with open_pulses(args.file, Inputs.model_validate(found.inputs)) as recording:
            recording.check_against(found.cavity)
    _print(found)
    if args.plot:
        from llrfdiag.offline.raw_plot import save_raw_plot

        # Where no timing was found, the windows are empty.
        cavity = found.cavity or Cavity(1 / sample_period_s, None, sample_period_s, Timing(0, 0, 0))
        save_raw_plot(args.plot, found.pulse, cavity, f"{args.name}, as init reads it")
        print(f"Drew {args.plot}.")
    if not found.cavity:
        print("No configuration was written.")
        return 1
    with writing(args.output), replacing(args.output) as stream:
        stream.write(configuration_text(args.name, found, sample.match).encode())
    if found.problem:
        print(f"Wrote {args.output}, but the problem may have corrupted its keys.")
        print("Mend the problem, and run init again with --force.")
        return 1
    step = ["analyze", args.output, args.file] if args.file else ["run", args.output]
    print(f"Wrote {args.output}. Next:\n  llrfdiag {shlex.join(map(str, step))}")
    return 0
