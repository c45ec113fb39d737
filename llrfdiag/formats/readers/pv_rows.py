"""Text with a row for each PV, as caget, camonitor and LCLS-II's fault files have it."""

import itertools
import logging
import re
import time
from collections.abc import Iterator, Sequence
from typing import TextIO

import numpy as np

from llrfdiag.bounds import MAX_ROW_CHARACTERS
from llrfdiag.config.inputs import auxiliary_of, column_of, is_static
from llrfdiag.config.names import bare_name
from llrfdiag.formats.readers.arrays import Array, ContentError, find_name
from llrfdiag.formats.readers.cells import NumberReader, is_number
from llrfdiag.formats.readers.pv_lines import RowForm, count_at, not_a_time, parse_line
from llrfdiag.formats.readers.pv_matching import Pulses, Row, Timeline, match_rows
from llrfdiag.formats.readers.times import TimeStep, is_time, unit_in

_log = logging.getLogger(__name__)
# Half the time between pulses at 1 kHz. Records that are stamped one by one differ by less.
_SAME_PULSE_NS = 500_000


def long_lines(stream: TextIO) -> Iterator[str]:
    """The lines from where the stream stands, each of which may be a whole waveform."""
    while line := stream.readline(MAX_ROW_CHARACTERS + 1):
        if "\0" in line:
            raise ContentError("not HDF5, npz, .mat or text")
        if len(line) > MAX_ROW_CHARACTERS:
            raise ContentError(f"a line is past the limit of {MAX_ROW_CHARACTERS} characters")
        yield line.rstrip("\n\x1a")


class PvRowReader:
    """A `PulseReader` whose names are PVs, or numbers of rows from 0 if those have no names."""

    def __init__(self, stream: TextIO, form: RowForm) -> None:
        self._stream, self._form = stream, form
        self._rows: dict[str, list[Row]] = {}
        self._widths: dict[str, int] = {}
        self._matched: Pulses | None = None
        self._local_times = False
        stream.seek(0)
        position = stream.tell()
        for number, text in enumerate(long_lines(stream), 1):
            line = parse_line(text, number)
            name, failure = line.name, line.failure
            if not form.named:
                cells = [] if name else line.cells(form.separator)
                waveform = len(cells) > 2 and is_number(cells[0]) and is_number(cells[1])
                name = str(len(self._rows)) if waveform or failure else ""
            self._local_times |= line.local_time
            if name:
                digest = hash(line.rest.strip())
                row = Row(number, position, line.time_ns, digest, failure)
                self._rows.setdefault(name, []).append(row)
                self._widths[name] = max(self._widths.get(name, 0), len(line.rest))
            position = stream.tell()

    def names(self) -> list[str]:
        if not self._form.named:
            return [f"rows 0 to {len(self._rows) - 1}"]
        # The waveforms come first: a fault file has hundreds of settings beside them.
        long = max(self._widths.values()) / 10
        return sorted(self._rows, key=lambda name: self._widths[name] < long)

    def _find(self, name: str) -> str | None:
        return find_name(bare_name(name), self._rows)

    def has(self, name: str) -> bool:
        return self._find(name) is not None

    def _rows_of(self, name: str) -> list[Row]:
        if column_of(name) is not None:
            raise ContentError("has a row for each PV, and takes no column key")
        if (found := self._find(name)) is None:
            raise ContentError(f"has no {name!r}")
        return self._rows[found]

    def _match(self, names: Sequence[str]) -> Pulses:
        each_pulse = [name for name in names if not (is_static(name) or auxiliary_of(name))]
        return match_rows({name: self._rows_of(name) for name in each_pulse or names})

    def select(self, names: Sequence[str]) -> None:
        self._matched = pulses = self._match(names)
        if self._local_times:
            zone = "/".join(dict.fromkeys(time.tzname))
            _log.info("the file's times have no zone, and are taken as %s; TZ changes that", zone)
        if pulses.left_out:
            _log.warning(
                "%d of %d pulses are left out, since they lack a valid row of some PV. Rows: %s",
                pulses.left_out,
                pulses.left_out + len(pulses.rows),
                ", ".join(f"{name} {len(self._rows_of(name))}" for name in names),
            )
        if (spread_ns := pulses.spread_ns) > _SAME_PULSE_NS:
            _log.warning(
                "rows whose times differ by up to %.3g s are taken for one pulse. "
                "If they are from different pulses, the results are wrong",
                spread_ns / 1e9,
            )

    def shape(self, name: str) -> None:
        """Its rows may differ in length."""

    def integers(self, name: str) -> Iterator[int] | None:
        if name != "time_ns" or not self._matched or self._matched.tolerance_ns is None:
            return None
        return (next(iter(each.values())).time_ns or 0 for each in self._matched.rows)

    def time_step(self, pulses: int | None, samples: range) -> TimeStep | None:
        for name in filter(is_time, self._rows):
            try:
                times = self._values(name, self._rows[name][0])
            except ContentError:
                continue
            if len(times) in samples:
                return TimeStep.of(name, unit_in(name), times.real)
        return None

    def _values(self, name: str, row: Row | None) -> Array:
        if row is None or row.failure:
            return np.empty(0)
        self._stream.seek(row.position)
        cells = parse_line(next(long_lines(self._stream))).cells(self._form.separator)
        first = cells[0] if cells else ""
        before_count = self._form.counted and count_at(cells, 1) and not count_at(cells, 0)
        if before_count or re.search(r"\d:\d|\d[-/.]\w+[-/.]\d", first):
            raise not_a_time(first, name, row.line)
        if self._form.counted:
            if not count_at(cells, 0):
                raise ContentError(
                    f"{name} has {max(len(cells) - 1, 0)} values after its count of "
                    f"{first[:40]!r}; the row is cut short, or is no waveform",
                    row.line,
                )
            del cells[0]
        numbers = NumberReader()
        values = np.array([numbers.read(cell, row.line, name, "row") for cell in cells])
        numbers.check_unambiguous()
        return values

    def _beside(self, name: str, pulses: Pulses) -> Sequence[Row | None]:
        """For each pulse, the row of a PV that need not come with every one."""
        rows, tolerance_ns = self._rows_of(name), pulses.tolerance_ns
        if len(rows) == 1 and not auxiliary_of(name):
            return rows * len(pulses.rows) if is_static(name) else rows
        timeline = Timeline(rows)
        firsts = [next(iter(each.values())) for each in pulses.rows]
        if tolerance_ns is None or not timeline.times_ns:
            # The nth row of a PV goes with the nth of the others.
            first = self._rows_of(next(iter(pulses.rows[0]))) if firsts else []
            if len(rows) != len(first):
                raise ContentError(
                    f"{name} has {len(rows)} rows for {len(first)} pulses, and no times to match"
                )
            return list(map(dict(zip(first, rows, strict=True)).get, firsts))
        times_ns = [row.time_ns or 0 for row in firsts]
        if auxiliary_of(name):
            return [timeline.nearest(time_ns, tolerance_ns) for time_ns in times_ns]
        return [timeline.latest(time_ns + tolerance_ns) for time_ns in times_ns]

    def pulses(self, names: Sequence[str]) -> Iterator[Sequence[Array]]:
        pulses = self._matched or self._match(names)
        matched = set(itertools.chain(*pulses.rows[:1]))
        columns = [
            [each[name] for each in pulses.rows] if name in matched else self._beside(name, pulses)
            for name in names
        ]
        for rows in zip(*columns, strict=False):
            yield [self._values(name, row) for name, row in zip(names, rows, strict=True)]

    def blocks(self, names: Sequence[str]) -> Iterator[Sequence[Array]]:
        return ([wave[None] for wave in pulse] for pulse in self.pulses(names))
