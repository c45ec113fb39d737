"""The output of `analyze --csv`: the keys of `--json` as a table that is safe to open."""

import csv
import sys
from typing import Any

from llrfdiag.offline.result import Result

__all__ = ["print_csv"]

# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA = ("=", "+", "-", "@")


def _cell(value: Any) -> Any:
    """Numbers stay numbers, negative ones too, and text stays text."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list):
        value = " ".join(value)
    if not isinstance(value, str):
        return value
    # Where the semicolon or the tab separates cells, each would start a new one.
    text = " ".join(value.replace(";", ",").split())
    return f"'{text}" if text.startswith(_FORMULA) else text


def print_csv(result: Result) -> None:
    """Print a pulse's row, and before the first the header. What is unknown is an empty cell."""
    row, writer = result.to_dict(), csv.writer(sys.stdout, lineterminator="\n")
    if result.pulse == 0:
        writer.writerow(row)
    writer.writerow(map(_cell, row.values()))
