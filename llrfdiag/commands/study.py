"""llrfdiag study: the paper's Monte Carlo study."""

import argparse
import contextlib
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from llrfdiag.commands._arguments import within
from llrfdiag.errors import UserError
from llrfdiag.hwsim.study.conditions import Conditions
from llrfdiag.hwsim.study.figures import draw_figures
from llrfdiag.hwsim.study.report import as_json, as_text
from llrfdiag.hwsim.study.runner import run_study


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    add = parser.add_argument
    add(
        "--runs",
        type=within(int, 1, 10**7),
        default=10_000,
        metavar="N",
        help="how many runs; default: 10000",
    )
    add(
        "--seed",
        type=within(int, 0, 2**63),
        default=0,
        metavar="N",
        help="the random seed; default: 0",
    )
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="where the figures go; default: study, none with --json",
    )
    add("--json", action="store_true", help="print the numbers behind the figures")
    defaults = ", ".join(f"{name}={value:g}" for name, value in asdict(Conditions()).items())
    add(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help=f"change an amplitude, detuning's being in half-bandwidths; defaults: {defaults}",
    )


@contextlib.contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(f"cannot write the figures in {folder}: {error.strerror}") from None


def main(args: argparse.Namespace) -> int:
    """Run the study, print its outcome and draw its figures."""
    conditions = Conditions().changed(args.set)
    folder = args.out or (None if args.json else Path("study"))
    if folder:
        # Found out now, and not when the work is done.
        with _writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()

    shown = 0

    def progress(done: int) -> None:
        nonlocal shown
        terminal, tenths = sys.stderr.isatty(), 10 * done // args.runs
        if terminal or tenths > shown:
            end = "\r" if terminal and done < args.runs else "\n"
            print(f"{done} of {args.runs} realizations", end=end, file=sys.stderr, flush=True)
        shown = tenths

    results = run_study(args.runs, args.seed, conditions, progress)
    print(as_json(results) if args.json else as_text(results))
    if folder:
        with _writing(folder):
            paths = draw_figures(results, folder)
        print("Figures:", *paths, file=sys.stderr)
    return 0
