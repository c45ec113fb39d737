"""Pulses that come in a repeating pattern, such as bursts: finds it, and counts what it lacks.

A loss that recurs in every cycle cannot be told from a pattern.
"""

import bisect
import itertools
import math
import statistics
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

# The share by which an interval may differ from the one that is due.
JITTER = 0.25
# The share of a period by which a pattern that could be jitter may differ from cycle to cycle.
_CLOSE = 0.03
# A cycle may have half as many pulses.
_KEPT_INTERVALS = 4096
_MOST_GAPS = 64
# Random losses repeat too, and short ones most often. So a pattern must be seen for as many cycles
# as it takes for its gap to leave out so many pulses, within these bounds.
_LEFT_OUT, _FEWEST_CYCLES, _MOST_CYCLES = 24, 2, 6


class _Gap(NamedTuple):
    """An interval that is longer than the one before, with the number and time of its end."""

    pulse: int
    time_s: float
    length_s: float


def alike(one_s: float, other_s: float) -> bool:
    """Whether two intervals differ by no more than jitter."""
    return abs(one_s - other_s) < JITTER * one_s


def _same_places(one: list[float], other: list[float]) -> bool:
    """Whether two cycles agree up to their last gap. Random losses would shift pulses a place."""
    ahead_s = 0.0
    for one_s, other_s in zip(one[:-1], other, strict=False):
        ahead_s += one_s - other_s
        if abs(ahead_s) > (1 - JITTER) * max(one_s, other_s):
            return False
    return True


def _cycles_needed(cycle: list[float], due_s: float) -> int:
    """A gap about as long as one that is due is explained already, and so tells little."""
    others_s = statistics.fmean(cycle[:-1])
    if not 0 < others_s < cycle[-1] > 1.5 * due_s:
        return _MOST_CYCLES
    cycles = math.ceil(_LEFT_OUT * others_s / (cycle[-1] - others_s))
    return min(max(cycles, _FEWEST_CYCLES), _MOST_CYCLES)


class PatternFinder:
    """Remembers the intervals between pulses. `time_s` is their sum."""

    def __init__(self) -> None:
        self.time_s, self._pulse = 0.0, 0
        self._intervals: deque[float] = deque(maxlen=_KEPT_INTERVALS)
        # A cycle ends with its longest gap, so a gap displaces the shorter ones before it.
        self._gaps: deque[_Gap] = deque(maxlen=_KEPT_INTERVALS // 4)

    def add(self, interval_s: float, pulses: int) -> None:
        """Take an interval in which so many pulses are known to lie."""
        self.time_s += interval_s
        self._pulse += pulses
        if pulses > 1:
            self._intervals.clear()
            return
        if self._intervals and interval_s > (1 + JITTER) * self._intervals[-1]:
            while self._gaps and self._gaps[-1].length_s < (1 - JITTER) * interval_s:
                self._gaps.pop()
            self._gaps.append(_Gap(self._pulse, self.time_s, interval_s))
        self._intervals.append(interval_s)

    @property
    def recurred_s(self) -> float:
        """If the latest interval is a gap, the time since one like it; otherwise infinity."""
        gaps = self._like_gaps(2)
        return gaps[0].time_s - gaps[1].time_s if len(gaps) == 2 else math.inf

    def find(self, due_s: float) -> "Pattern | None":
        """The pattern that ends with the latest interval, if that is a gap that keeps recurring.

        `due_s` is the longest interval that is due at present.
        """
        ends = [gap.pulse for gap in self._like_gaps(_MOST_GAPS)]
        for lag in range(1, (len(ends) + 1) // 2):
            size = ends[0] - ends[lag]
            if size != ends[lag] - ends[2 * lag] or 2 * size > len(self._intervals):
                continue
            both = list(itertools.islice(reversed(self._intervals), 2 * size))[::-1]
            before, cycle = both[:size], both[size:]
            # The jitter of a steady rate may look like a pattern, but does not repeat closely.
            steady = cycle[-1] < 2 * due_s and round(sum(cycle) / due_s) == size
            if steady and math.dist(before, cycle) > _CLOSE * due_s * (size - 1):
                continue
            span = lag * _cycles_needed(cycle, due_s)
            repeats = span < len(ends) and all(
                ends[n - lag] - ends[n] == size for n in range(lag, span + 1)
            )
            if repeats and _same_places(before, cycle):
                return Pattern(list(map(statistics.fmean, zip(before, cycle, strict=True))))
        return None

    def _like_gaps(self, most: int) -> list[_Gap]:
        """The latest interval if it is a gap, and back from there the gaps that are as long."""
        if not self._gaps or (last := self._gaps[-1]).pulse != self._pulse:
            return []
        latest = itertools.islice(reversed(self._gaps), most)
        return list(itertools.takewhile(lambda gap: alike(last.length_s, gap.length_s), latest))


class Pattern:
    """Puts each pulse in the nearest place of a cycle of intervals, which ends with a gap.

    A late timestamp skips a place, and a later pulse then takes a place twice. So `owed`, the
    places passed less the pulses that came, is the loss only once a cycle has ended on time.
    """

    def __init__(self, intervals: Sequence[float]) -> None:
        self._intervals = intervals
        self._times_s = [0.0, *itertools.accumulate(intervals)]
        self.period_s = self._times_s[-1] / len(intervals)
        self.longest_s = max(intervals)
        self.place = self.owed = self._cycles_held = 0
        self._in_step = True
        # Whether the latest pulse came when it was due, and whether the pattern is over.
        self.on_time, self.ended = True, False

    def restart(self) -> None:
        """Count nothing until the place in the cycle is known again."""
        self.place, self._in_step = 0, False

    def advance(self, interval_s: float, pulses: int) -> int:
        """As `Rhythm.advance`, for an interval in which so many pulses are known to lie."""
        times_s, size = self._times_s, len(self._intervals)
        cycles, time_s = divmod(times_s[self.place] + interval_s, times_s[-1])
        place = bisect.bisect_left(times_s, time_s, 1)
        place -= time_s - times_s[place - 1] <= times_s[place] - time_s
        fits = abs(time_s - times_s[place]) < JITTER * min(interval_s, self.longest_s)
        steps = int(cycles) * size + place - self.place
        new_cycle, self.place = self.place + steps >= size, place % size
        self.on_time = fits and steps == pulses
        self._cycles_held += new_cycle
        # A new pattern is found before what it lacks of this one is counted.
        overdue = self._cycles_held > _MOST_CYCLES + 1
        self.ended = overdue and not fits
        missed = 0
        if new_cycle and fits and (self.on_time or overdue):
            missed, self._in_step = self.settle(), True
        self.owed += steps - pulses
        return missed

    def settle(self) -> int:
        """The pulses missing from the intervals held so far."""
        owed, self.owed, self._cycles_held = self.owed, 0, 0
        return max(owed, 0) if self._in_step else 0
