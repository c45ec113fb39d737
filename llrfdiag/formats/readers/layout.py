"""Finding a text table's separator, its header and its first row of data."""

import re
from collections.abc import Sequence
from statistics import mode
from typing import NamedTuple

from llrfdiag.formats.readers.arrays import ContentError
from llrfdiag.formats.readers.cells import SEPARATORS, is_number, split_cells, trimmed

HEAD_LINES = 1000
_SAMPLED_LINES = 40
# A spreadsheet's #N/A is a value, not a comment.
_COMMENT_START = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?])|%|//|!)+')


class Layout(NamedTuple):
    """A row has `widths` cells: its last columns, such as one for notes, may be left empty.

    `headers` are those of the `titles` above the data that fit the columns, nearest first.
    """

    separator: str
    widths: range
    first_line: int
    headers: list[list[str]]
    titles: list[str]


def without_comment(line: str) -> str:
    """What a line holds beside a comment."""
    return "" if _COMMENT_START.match(line) else line.partition(" # ")[0]


def _fit(lines: Sequence[str], separator: str) -> tuple[float, range, int]:
    """How well a separator splits lines into numbers, the widths, and the numbers in a row."""
    rows = [split_cells(line, separator) for line in lines]
    rows = [row for row in rows if sum(map(is_number, row)) >= 2]
    if not rows:
        return 0.0, range(0), 0
    longest = mode(len(row) for row in reversed(rows))
    rows = [row for row in rows if len(row) == longest]
    numbers = [sum(map(is_number, row)) for row in rows]
    score = sum(n / sum(map(bool, row)) for n, row in zip(numbers, rows, strict=True))
    return score, range(min(len(trimmed(row)) for row in rows), longest + 1), mode(numbers)


def _counts_columns(cells: list[str]) -> bool:
    """Whether a row is 0, 1, 2..., the header that pandas gives to unnamed columns."""
    named = [cell for cell in cells if cell]
    return named == [str(number) for number in range(len(named))]


def _header(line: str, separator: str, widths: range) -> list[str] | None:
    comment = _COMMENT_START.match(line)
    # Scripts often write the header as a comment, and with another separator than the data's.
    for text in (line[comment.end() :], line) if comment else (line,):
        for each in (separator, *SEPARATORS):
            if len(cells := trimmed(split_cells(text, each))) in widths:
                # Numbers above the data are a title or a row that was commented out.
                names = ["" if is_number(cell) else cell for cell in cells]
                return cells if _counts_columns(cells) else names
    return None


def find_layout(head: Sequence[str]) -> Layout:
    """The layout of a table, from its first `HEAD_LINES` lines."""
    content = [(n, text) for n, line in enumerate(head, 1) if (text := without_comment(line))]
    # The end of the head is judged, since titles are at its start.
    sample = [text for _, text in content if re.search(r"\d", text)][-_SAMPLED_LINES:]
    fits = {separator: _fit(sample, separator) for separator in SEPARATORS}
    separator = max(fits, key=lambda each: fits[each][0])
    _, widths, numbers = fits[separator]
    if not widths:
        raise ContentError(
            "not HDF5, npz or .mat, and not a text table: "
            f"no row of numbers in its first {HEAD_LINES} lines"
        )
    first_line = 0
    for first_line, text in content:  # noqa: B007
        cells = split_cells(text, separator)
        # A row with a few corrupt cells is data, to be refused by its line and not skipped.
        if 2 * sum(map(is_number, cells)) > numbers and not _counts_columns(cells):
            break
    above = [line for line in head[: first_line - 1] if line.strip()][::-1]
    headers = [names for line in above if (names := _header(line, separator, widths))]
    return Layout(separator, widths, first_line, headers, above)
