"""`llrfdiag check`: what arrives on each input, and what looks wrong."""

import argparse
import logging
from pathlib import Path
from typing import TYPE_CHECKING

from ioc.config import load_config
from ioc.errors import UserError

if TYPE_CHECKING:
    from ioc.survey import Report

__all__ = ["add_arguments", "main"]

_log = logging.getLogger(__name__)
_LONGEST_S = 3600


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", type=Path, metavar="CONFIG", help="the YAML configuration")
    add(
        "--duration",
        type=float,
        metavar="S",
        help="listen for this long (default: 20 pulses or 5 s, and longer on a slow machine)",
    )


def _print(found: "Report") -> None:
    print(f"\n{found.cavity}")
    width = max(len(name) for name, _ in found.inputs)
    for name, arrives in found.inputs:
        print(f"  {name:{width}}  {arrives}")
    for label, lines in (("", found.facts), ("note: ", found.notes), ("PROBLEM: ", found.problems)):
        for line in lines:
            print(f"  {label}{line}")


def main(args: argparse.Namespace) -> int:
    if args.duration is not None and not 0 < args.duration <= _LONGEST_S:
        raise UserError(f"--duration must be above 0 and at most {_LONGEST_S} s")
    config = load_config(args.config)
    config.require_inputs()
    print(f"{args.config} is valid.", flush=True)
    # Imported here so that a mistake in the file does not wait for numba.
    from ioc.survey import listen, report

    _log.info("listening to the inputs")
    troubled = []
    for heard in listen(config.cavities.values(), args.duration):
        found = report(heard)
        _print(found)
        if found.problems:
            troubled.append(found.cavity)
    print(f"\nProblems in {', '.join(troubled)}." if troubled else "\nNo problem found.")
    return 1 if troubled else 0
