"""The output of `--csv`: the keys of `--json` as a table that is safe to open."""

import csv
import sys
from collections.abc import Iterable
from typing import Any

from llrfdiag.offline.result import Result, by_reason

# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA = ("=", "+", "-", "@")


def _cell(value: Any) -> Any:
    """Numbers stay numbers, negative ones too, and text stays text."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list):
        value = " ".join(value)
    if isinstance(value, dict):
        value = " | ".join(f"{' '.join(keys)}: {why}" for why, keys in by_reason(value).items())
    if not isinstance(value, str):
        return value
    # Where the semicolon or the tab separates cells, each would start a new one.
    text = " ".join(value.replace(";", ",").split())
    return f"'{text}" if text.startswith(_FORMULA) else text


def print_row(values: Iterable[Any]) -> None:
    """Print one row. None is an empty cell."""
    cells = [it if it is None or type(it) is float else _cell(it) for it in values]
    csv.writer(sys.stdout, lineterminator="\n").writerow(cells)


def print_csv(result: Result) -> None:
    """Print a pulse's row, and before the first the header. What is unknown is an empty cell."""
    row = result.to_dict()
    if result.pulse == 0:
        print_row(row)
    print_row(row.values())
