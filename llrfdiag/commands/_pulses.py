"""What `analyze` and `calibrate` share: which cavity, and which stretch of an archive."""

import argparse

__all__ = ["add_choice_arguments"]


def add_choice_arguments(parser: argparse.ArgumentParser) -> None:
    """--cavity, --from and --to."""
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
