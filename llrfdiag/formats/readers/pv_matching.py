"""Which rows of a file with a row for each PV belong to one pulse."""

import bisect
from collections.abc import Mapping, Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from llrfdiag.formats.readers.arrays import ContentError


class Row(NamedTuple):
    """Where a PV's row is, its time, a hash of its values, and why it has none if so."""

    line: int
    position: int
    time_ns: int | None
    digest: int
    failure: str


class Timeline:
    """A PV's valid rows by their time. It is empty if their times do not tell them apart."""

    def __init__(self, rows: Sequence[Row]) -> None:
        timed = [(row.time_ns, row) for row in rows if row.time_ns is not None and not row.failure]
        # A PV that is read twice within one pulse gives the same row twice.
        self._rows = dict(reversed(timed))
        distinct = all(self._rows[time_ns].digest == row.digest for time_ns, row in timed)
        # Only what a PV held before it was first processed has no time.
        since = timed[0][1].line if timed else 0
        stamped = all(row.time_ns or row.failure or row.line < since for row in rows)
        self.times_ns = sorted(self._rows) if distinct and stamped else []

    def nearest(self, time_ns: int, tolerance_ns: float) -> Row | None:
        """The row of that time, within the tolerance."""
        after = bisect.bisect(self.times_ns, time_ns)
        around = self.times_ns[max(after - 1, 0) : after + 1]
        found = min(around, key=lambda each: abs(each - time_ns), default=None)
        return None if found is None or abs(found - time_ns) > tolerance_ns else self._rows[found]

    def latest(self, time_ns: float) -> Row | None:
        """The row that was in force at that time."""
        after = bisect.bisect(self.times_ns, time_ns)
        return self._rows[self.times_ns[after - 1]] if after else None


class Pulses(NamedTuple):
    """Each pulse's row of each PV. `tolerance_ns` is None if they were matched by their order."""

    rows: list[dict[str, Row]]
    tolerance_ns: float | None
    left_out: int

    @property
    def spread_ns(self) -> int:
        """The most that the times within one pulse differ."""
        times = ([row.time_ns for row in each.values() if row.time_ns] for each in self.rows)
        return max((max(each) - min(each) for each in times if each), default=0)


def _by_time(timelines: Mapping[str, Timeline], tolerance_ns: float) -> Pulses:
    first, *_ = timelines.values()
    whole = []
    for time_ns in first.times_ns:
        rows = {n: row for n, it in timelines.items() if (row := it.nearest(time_ns, tolerance_ns))}
        if len(rows) == len(timelines):
            whole.append(rows)
    most = max(len(each.times_ns) for each in timelines.values())
    return Pulses(whole, tolerance_ns, most - len(whole))


def match_rows(rows: Mapping[str, Sequence[Row]]) -> Pulses:
    """The pulses that have a valid row of each of these PVs."""
    for name, own in rows.items():
        if all(row.failure for row in own):
            raise ContentError(f"{name} has no valid values: {own[0].failure}", own[0].line)
    counts = ", ".join(f"{name} {len(own)}" for name, own in rows.items())
    timelines = {name: Timeline(own) for name, own in rows.items()}
    if all(each.times_ns for each in timelines.values()):
        steps = [b - a for each in timelines.values() for a, b in pairwise(each.times_ns)]
        # Where most pulses have one time on all their rows, the others mix two pulses. Otherwise
        # the PVs are stamped one by one, well within the time between pulses.
        alike = _by_time(timelines, 0)
        near = _by_time(timelines, median(steps) / 4 if steps else float("inf"))
        if near.rows:
            return alike if 2 * len(alike.rows) >= len(near.rows) else near
        raise ContentError(f"no pulse has a row of each PV at one time. Their rows: {counts}")
    if len({len(own) for own in rows.values()}) > 1:
        raise ContentError(
            f"unequal numbers of rows, and no times to match them by: {counts}. Record with "
            "camonitor or caget -a; if one drive serves all pulses, give it static: true"
        )
    every = [dict(zip(rows, each, strict=True)) for each in zip(*rows.values(), strict=True)]
    whole = [each for each in every if not any(row.failure for row in each.values())]
    if not whole:
        raise ContentError(f"no pulse has a valid row of each PV. Their rows: {counts}")
    return Pulses(whole, None, len(every) - len(whole))
