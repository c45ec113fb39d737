"""Options that several commands share, and their bounds."""

import argparse
from collections.abc import Callable
from pathlib import Path

from llrfdiag.errors import UserError

_LONGEST_S = 3600


def within(kind: type[int] | type[float], low: float, high: float) -> Callable[[str], float]:
    """An argparse type that refuses anything but a number from `low` to `high`."""

    def parse(text: str) -> float:
        try:
            if low <= (number := kind(text)) <= high:
                return number
        except ValueError:
            pass
        noun = "a whole number" if kind is int else "a number"
        raise argparse.ArgumentTypeError(f"{text!r} is not {noun} from {low} to {high}")

    return parse


def page_path(text: str) -> Path:
    """An argparse type for a page to write, which keeps a slip from replacing another file."""
    # Without a suffix it may be /dev/stdout, which the shell has sent to a file.
    if (path := Path(text)).suffix.lower() not in ("", ".html", ".htm") and path.is_file():
        raise argparse.ArgumentTypeError(f"{text} is there already, and is no .html file")
    return path


def check_duration(duration_s: float | None) -> None:
    """Refuse a value of --duration that makes no sense, for listening to live PVs."""
    if duration_s is not None and not 0 < duration_s <= _LONGEST_S:
        raise UserError(f"--duration must be above 0 and at most {_LONGEST_S} s")


def add_choice_arguments(parser: argparse.ArgumentParser) -> None:
    """--cavity, --from and --to: which cavity, and which stretch of an archive."""
    add = parser.add_argument
    add("--cavity", metavar="NAME", help="whose settings to use, if there are several cavities")
    add(
        "--from",
        dest="start",
        metavar="TIME",
        help="with a URL, where the range starts: 2026-12-20T04:14Z, '2026-12-20 05:14' "
        "(local time) or '10 min ago'",
    )
    add(
        "--to",
        dest="end",
        metavar="TIME",
        help="where it ends: a time as for --from, or +30s from the start; the default is now",
    )
