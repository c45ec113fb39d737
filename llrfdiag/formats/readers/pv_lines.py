"""A line of text that holds one PV's waveform: its name, its time, its count and its values."""

import re
from collections.abc import Iterable
from datetime import datetime
from itertools import islice, pairwise
from typing import NamedTuple

from llrfdiag.formats.readers.arrays import ContentError
from llrfdiag.formats.readers.cells import SEPARATORS, is_number, split_cells, trimmed
from llrfdiag.formats.readers.layout import HEAD_LINES, without_comment
from llrfdiag.text import number_in

# No pulse is shorter. So a waveform has as many values, and a table of samples as many rows.
_FEWEST_SAMPLES = 40
# A row's first number is no sample if it is so many times this, and each of the others.
_OUT_OF_SCALE = 1000
_GAP = r"(?: *[\t,;|] *| +|$)"
_DATE = r"\d{4}-\d\d-\d\d[ T_]\d\d:\d\d:\d\d(?:\.\d+|,\d+(?=[\"\t;| ]))?(?:Z|[-+]\d\d:?\d\d)?"
_NAME = re.compile(rf'[\s,;|]*"?([^\s,;|"*]+)"?{_GAP}')
# camonitor can add the client's time, in brackets. Scripts write s, ms, us or ns since 1970.
_TIME = re.compile(
    rf' *"?(?:\(?(?P<date>{_DATE})\)?(?:\({_DATE}\))?|<undefined>(?:\({_DATE}\))?'
    r"|(?P<seconds>[12]\d{9})(?P<fraction>\.\d+|(?:\d{3}){0,3})(?!\W+\d{9}))"
    rf'"?{_GAP}'
)
_SEVERITIES = ("NO_ALARM", "MINOR", "MAJOR", "INVALID")


class PvLine(NamedTuple):
    """`name` is empty after `caget -t`. `rest` is what follows the name and the time."""

    name: str
    time_ns: int | None
    rest: str
    local_time: bool = False

    @property
    def failure(self) -> str:
        """What the line has in place of valid values, if anything."""
        if self.rest.lstrip(' "').startswith("***"):
            return self.rest.strip(' "*,;|\t')
        return "severity INVALID" if self.rest.rstrip(' ",;|\t').endswith("INVALID") else ""

    def cells(self, separator: str) -> list[str]:
        """The count, if there is one, and the values."""
        # pvget and Python put an array in brackets.
        inside = re.search(r"\[(.*)\]", self.rest) if "[" in self.rest[:200] else None
        cells = trimmed(split_cells(inside[1] if inside else self.rest, separator))
        return cells[:-2] if cells and cells[-1] in _SEVERITIES else cells


def _time_ns(found: re.Match[str]) -> int | None:
    seconds, fraction = found["seconds"], found["fraction"]
    if date := found["date"]:
        fraction = "".join(re.findall(r"[.,]\d+", date))
        # Without a zone it is local time, as the tools of EPICS print it.
        seconds = datetime.fromisoformat(date.replace(fraction, "")).timestamp()
    elif not seconds:
        return None
    return int(seconds) * 10**9 + int(fraction.lstrip(".,").ljust(9, "0")[:9])


def parse_line(line: str, number: int = 0) -> PvLine:
    """Take apart the line of that number."""
    line = without_comment(line)
    name = _NAME.match(line)
    if not name or is_number(name[1]) or not re.search(r"[A-SU-Ya-z]|^[TZ]", name[1]):
        return PvLine("", None, line)
    if not (time := _TIME.match(line, name.end())):
        return PvLine(name[1], None, line[name.end() :])
    try:
        local = bool(time["date"]) and not datetime.fromisoformat(time["date"]).tzinfo
        return PvLine(name[1], _time_ns(time), line[time.end() :], local)
    except ValueError:
        raise ContentError(f"{time['date']!r} is not a time", number) from None


def count_at(cells: list[str], place: int) -> bool:
    """Whether the cell at that place is the number of those after it."""
    return place < len(cells) and number_in(cells[place]) == len(cells) - place - 1


class RowForm(NamedTuple):
    """What parts the values, and whether rows have a name, and a count before their values."""

    separator: str
    named: bool
    counted: bool


def _waveform(line: PvLine) -> tuple[str, list[str]] | None:
    """The separator and cells of a line that is long enough for one."""
    splits = {
        separator: line.cells(separator)
        for separator in SEPARATORS
        if line.rest.count(separator) >= _FEWEST_SAMPLES - 1
    }
    numbers = {
        separator: sum(map(is_number, cells[: 2 * _FEWEST_SAMPLES]))
        for separator, cells in splits.items()
    }
    best = max(numbers, key=numbers.__getitem__, default="")
    # Numbers that are misspelt count too, so that they are refused by name.
    values = (cell for cell in splits.get(best, ()) if re.search(r"\d", cell))
    long = len(list(islice(values, _FEWEST_SAMPLES))) == _FEWEST_SAMPLES
    return (best, splits[best]) if long else None


def _first_waveforms(lines: Iterable[str]) -> list[tuple[str, str, list[str]]]:
    """The name, separator and cells of each. There are none if the rows of a table follow."""
    found, samples = [], 0
    for number, text in enumerate(islice(lines, HEAD_LINES), 1):
        if text.startswith("    Native data type:"):
            raise ContentError("the output of caget -d is not read; use caget -a", number)
        line = parse_line(text, number)
        if waveform := _waveform(line):
            found.append((line.name, *waveform))
        elif not line.name and re.search(r"\d[\s,;|\"]+[-+.]?\d", line.rest):
            samples += 1
        if _FEWEST_SAMPLES in (len(found), samples):
            break
    return found if samples < _FEWEST_SAMPLES else []


def not_a_time(cell: str, name: str, line: int = 0) -> ContentError:
    """For what stands between a PV's name and its values."""
    return ContentError(
        f"{cell[:40]!r} after {name} is not a time such as 2026-01-31 12:00:00.25", line
    )


def _begins_with_stamp(cells: list[str]) -> bool:
    """Whether the first number is too large to be a sample of this row."""
    first, *rest = (abs(number_in(cell)) for cell in cells)
    return first > _OUT_OF_SCALE * max(_OUT_OF_SCALE, *rest)


def find_row_form(lines: Iterable[str]) -> RowForm | None:
    """The form of a file with a row for each PV. None for a table with a row for each sample."""
    if not (rows := _first_waveforms(lines)):
        return None
    names, separators, cells = zip(*rows, strict=True)

    def most(votes: Iterable[bool]) -> bool:
        return 2 * sum(votes) > len(rows)

    # Rows that were all cut short still begin with one count, which is then too large.
    first = cells[0][0]
    cut = len(rows) > 1 and first.isdecimal() and int(first) >= len(cells[0])
    cut = cut and all(row[0] == first for row in cells)
    named = most(map(bool, names))
    counted = most(count_at(row, 0) or (named and count_at(row, 1)) for row in cells)
    # A wide table may have a label in each row, which is the same for many rows or for none.
    in_turn = most(a != b for a, b in pairwise(names)) and len(set(names)) < len(names)
    pvs = len(rows) < _FEWEST_SAMPLES or in_turn or most(":" in name for name in names)
    if not (counted or (named and pvs and len(set(names)) > 1) or (named and len(rows) == 1)):
        return None
    if not counted and most(map(_begins_with_stamp, cells)):
        raise not_a_time(first, names[0])
    return RowForm(max(SEPARATORS, key=separators.count), named, counted or cut)
