"""The cells of a text table: splitting a line, and reading a number as people write it."""

import csv
import math
import re

from llrfdiag.formats.readers.arrays import ContentError

SEPARATORS = ("\t", ";", "|", ",", " ")

_BLANKS = {"", "na", "n/a", "#n/a", "null"}
_MARK_NAMES = {".": "point", ",": "comma"}
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_SPELLING = str.maketrans({",": ".", "\N{MINUS SIGN}": "-", "d": "e", "D": "e"})


def split_cells(line: str, separator: str) -> list[str]:
    """The cells of one line, unquoted. A space stands for any run of white space."""
    if separator == " ":
        line = line.replace("\t", " ").strip()
    if '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = [cell for cell in line.split(separator) if cell or separator != " "]
    return [cell.strip() for cell in cells]


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells that spreadsheets leave at the end of a row."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _parse(cell: str) -> float | complex:
    try:
        return float(cell)
    except ValueError:
        plain = cell.translate(_SPELLING)
    if plain.rstrip(")").endswith(("i", "j")) and any(map(str.isdigit, plain)):
        return complex(re.sub(r"i(?=\)?$)", "j", plain).replace(" ", ""))
    return float(plain)


def is_number(cell: str) -> bool:
    """Whether a cell is a real or complex number."""
    try:
        # "1," is what splitting "1, 2" at the spaces leaves.
        _parse(cell if not cell.endswith(",") else "")
    except ValueError:
        return False
    return True


class NumberReader:
    """Reads the numbers of one table, and makes sure of what its points and commas mean."""

    def __init__(self) -> None:
        self._mark = ""
        self._mark_line = 0
        self._mark_is_decimal = False
        self._ambiguous_cell = ""
        self._has_whole_numbers = False

    def read(self, cell: str, line: int, name: str, place: str = "column") -> float | complex:
        """The value of a cell; NaN for an empty one."""
        try:
            value = _parse(cell)
        except ValueError:
            if cell.lower() in _BLANKS:
                return math.nan
            grouped = re.fullmatch(r"[-+]?\d{1,3}([.,'\s]\d{3})+([.,]\d*)?", cell)
            hint = "; write it without thousands separators" if grouped else ""
            message = f"{cell[:40]!r} in {place} {name} is not a number{hint}"
            raise ContentError(message, line) from None
        mark = "." if "." in cell else "," if "," in cell else ""
        if not mark:
            self._has_whole_numbers = True
        elif mark != self._mark or not self._mark_is_decimal:
            self._note_mark(mark, cell, line)
        return value

    def _note_mark(self, mark: str, cell: str, line: int) -> None:
        if not self._mark:
            self._mark, self._mark_line, self._ambiguous_cell = mark, line, cell
        if mark != self._mark:
            raise ContentError(
                f"{cell!r} has a {_MARK_NAMES[mark]}, but line {self._mark_line} has a "
                f"{_MARK_NAMES[self._mark]}; use one decimal mark and no thousands separators",
                line,
            )
        self._mark_is_decimal = not _GROUPED.fullmatch(cell)

    def check_unambiguous(self) -> None:
        """Refuse whole numbers mixed only with the likes of 1,234, which may be 1234 or 1.234."""
        if self._mark and self._has_whole_numbers and not self._mark_is_decimal:
            raise ContentError(
                f"the {_MARK_NAMES[self._mark]} in {self._ambiguous_cell!r} may mark decimals or "
                "thousands; write no thousands separators, or another number of decimals",
                self._mark_line,
            )
