"""Text tables: a row for each sample, and a `pulse` column if there are several pulses."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import TextIO

import numpy as np

from llrfdiag.bounds import MAX_LINE_CHARACTERS
from llrfdiag.config.inputs import column_of, is_static
from llrfdiag.estimator.model import MAX_SAMPLES
from llrfdiag.formats.readers.arrays import Array, ContentError, find_name
from llrfdiag.formats.readers.cells import NumberReader, is_number, split_cells, trimmed
from llrfdiag.formats.readers.layout import HEAD_LINES, find_layout, without_comment
from llrfdiag.formats.readers.times import TimeStep, is_time, unit_in

_PULSE_COLUMN = "pulse"


class TableReader:
    """A `PulseReader` whose names are column headers, or column numbers from 0."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._layout = find_layout(list(itertools.islice(self._lines(), HEAD_LINES)))

    def _lines(self) -> Iterator[str]:
        self._stream.seek(0)
        for number in itertools.count(1):
            line = self._stream.readline(MAX_LINE_CHARACTERS + 1)
            if not line:
                return
            if "\0" in line:
                raise ContentError("not HDF5, npz, .mat or text")
            if len(line) > MAX_LINE_CHARACTERS:
                limit = f"the limit of {MAX_LINE_CHARACTERS} characters"
                raise ContentError(f"longer than {limit}; a table has a row a sample", number)
            yield line.rstrip("\n\x1a")

    def names(self) -> list[str]:
        numbers = f"columns 0 to {self._layout.widths[-1] - 1}"
        return [numbers, *(cell for header in self._layout.headers for cell in header if cell)]

    def has(self, name: str) -> bool:
        return self._column(name) is not None

    def select(self, names: Sequence[str]) -> None:
        """Each column has every pulse."""

    def integers(self, name: str) -> None:
        """A table has nothing that is one number for each pulse."""

    def shape(self, name: str) -> None:
        """A table's pulses are only known as they are read."""

    def time_step(self, pulses: int | None, samples: range) -> TimeStep | None:
        headers = self._layout.headers
        for index, name in (each for header in headers for each in enumerate(header)):
            if is_time(name):
                # The unit may have a row of its own.
                cells = [name, *(header[index] for header in headers if index < len(header))]
                unit = next(filter(None, map(unit_in, cells)), None)
                if found := TimeStep.of(name, unit, self._times(index)):
                    return found
        return None

    def _times(self, index: int) -> Array:
        """A column's numbers in the first pulse; NaN for a date, or whatever else is no number."""
        numbers, times = NumberReader(), []
        for line, cells in itertools.islice(next(self._by_pulse()), MAX_SAMPLES):
            times.append(np.nan)
            with contextlib.suppress(ContentError):
                times[-1] = numbers.read(cells[index], line, "").real
        try:
            numbers.check_unambiguous()
        except ContentError:
            times.clear()
        return np.array(times)

    def _by_pulse(self) -> Iterator[Iterator[tuple[int, list[str]]]]:
        key = self._column(_PULSE_COLUMN)
        groups = itertools.groupby(self._rows(), lambda row: key is not None and row[1][key])
        return (rows for _, rows in groups)

    def _column(self, name: str) -> int | None:
        layout = self._layout
        for header in layout.headers:
            if (found := find_name(name, header)) is not None:
                if header.count(found) > 1:
                    raise ContentError(f"the header has {header.count(found)} columns {found!r}")
                return header.index(found)
        if name.isdecimal():
            return int(name) if int(name) < layout.widths[-1] else None
        if name != _PULSE_COLUMN and not layout.headers:
            for title in layout.titles:
                cells = trimmed(split_cells(title, layout.separator))
                if find_name(name, cells) is not None:
                    raise ContentError(
                        f"{layout.widths[0]} cells, but the header has {len(cells)}; "
                        "decimal commas need another separator than the comma",
                        layout.first_line,
                    )
        return None

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        layout, footer_line = self._layout, 0
        least, most = layout.widths[0], layout.widths[-1]
        lines = itertools.islice(enumerate(self._lines(), 1), layout.first_line - 1, None)
        for number, line in lines:
            cells = split_cells(without_comment(line), layout.separator)
            if not any(cells):
                continue
            if not any(map(is_number, cells)):
                footer_line = footer_line or number
            elif footer_line:
                raise ContentError(
                    "text among the rows of numbers; start a comment with #, "
                    f"and number several pulses in a column called {_PULSE_COLUMN}",
                    footer_line,
                )
            elif len(cells) < least or any(cells[most:]):
                raise ContentError(f"{len(cells)} cells, but other rows have {least}", number)
            else:
                yield number, cells + [""] * (most - len(cells))

    def blocks(self, names: Sequence[str]) -> Iterator[Sequence[Array]]:
        return ([wave[None] for wave in pulse] for pulse in self.pulses(names))

    def pulses(self, names: Sequence[str]) -> Iterator[Sequence[Array]]:
        if any(column_of(name) is not None for name in names):
            raise ContentError(
                "a text table takes no column key; name each column by its header or its number"
            )
        columns = [(name, index) for name in names if (index := self._column(name)) is not None]
        numbers = NumberReader()
        static = [place for place, (name, _) in enumerate(columns) if is_static(name)]
        before: list[Array] = []
        for rows in self._by_pulse():
            values = (
                numbers.read(cells[index], line, name)
                for line, cells in itertools.islice(rows, MAX_SAMPLES + 1)
                for name, index in columns
            )
            table = np.fromiter(values, np.complex128).reshape(-1, len(columns))
            if len(table) > MAX_SAMPLES:
                raise ContentError(
                    f"a pulse is past the limit of {MAX_SAMPLES} samples; "
                    f"number several pulses in a column called {_PULSE_COLUMN}"
                )
            numbers.check_unambiguous()
            arrays = [column if column.imag.any() else column.real for column in table.T]
            # A static command need be written only where it changes.
            if before and all(np.isnan(arrays[place]).all() for place in static):
                for place in static:
                    arrays[place] = before[place]
            yield (before := arrays)
