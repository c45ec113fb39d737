"""Tells a trip from a shorter pulse that the operators have set, by the pulses around it."""

import math
from array import array
from collections import deque
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from llrfdiag.estimator import tuning
from llrfdiag.estimator.model import BoolArray, FloatArray
from llrfdiag.estimator.trips import LOSSES, Cut, Trip

_CYCLE = tuning.LENGTH_CYCLE
# The ends of so many pulses are kept. That shows a short pulse once a second at 120 Hz to be set.
_KEPT = 1024
# A length is no longer set once it has stayed away for so many times its longest gap, and a cycle.
_GAPS = 4
# A length that has come so many times at even spacing, with the RF going on, is set after all.
_EVENLY = 3
# A ramp has so many steps one way, each within this factor of the one before.
_RAMP_STEPS, _ALIKE = 4, 2.0
# The next pulse may be late by so many periods, and a busy network may hold it up for so long.
_LATE_PERIODS, _LEAST_WAIT_S = 2.5, 0.1


class _Short(NamedTuple):
    trip: Trip
    # Its number among the pulses with RF.
    number: int


class PulseLengths:
    """A pulse that ends early is a trip unless its length is set, or is a step of a ramp.

    A length is set if another pulse within `LENGTH_CYCLE` has it. So each short pulse waits for
    that many more, or for the RF to stop. One in which a loss began does not wait.
    """

    def __init__(self) -> None:
        # Of the last pulses with RF: where each ended, or NaN; and the numbers of the trips.
        self._ends_s, self._count = array("d"), 0
        self._tripped = deque[int](maxlen=_KEPT)
        self.waiting = deque[_Short]()
        # When the last pulse with RF came, and how many without it have come since.
        self._last_s, self._off_run = -math.inf, 0
        # The last two such runs that no trip began: the pulse that ended each, and its length.
        self._gaps = deque([(0, 0)] * 2, maxlen=2)

    @property
    def ends_in_trip(self) -> bool:
        """Whether the last pulse with RF was a trip."""
        return bool(self._tripped) and self._tripped[-1] == self._count - 1

    def add(self, cut: Cut | None, end_s: float, now_s: float, time_ns: int) -> list[Trip]:
        """Take the next pulse that had RF until `end_s`. Returns the trips that are now known."""
        self.count((end_s,), now_s)
        trips = []
        if cut:
            short = _Short(Trip(time_ns, cut), self._count - 1)
            if cut.cause not in LOSSES:
                self.waiting.append(short)
            elif not self._was_set(*self._around(short)[1:]):
                trips = [*self.stop(), self._trip(short)]
        while self.waiting and self._count > self.waiting[0].number + _CYCLE:
            trips += self._decide(self.waiting.popleft(), goes_on=True)
        return trips

    def count(self, ends_s: Sequence[float], now_s: float) -> None:
        """As `add`, for pulses without a cut while none is `waiting`."""
        if self._off_run and not self.ends_in_trip:
            self._gaps.append((self._count, self._off_run))
        self._ends_s.extend(ends_s)
        if len(self._ends_s) > 2 * _KEPT:
            del self._ends_s[:-_KEPT]
        self._count, self._last_s, self._off_run = self._count + len(ends_s), now_s, 0

    def rf_off(self) -> list[Trip]:
        """Take a pulse without RF. A station may be pulsed on only some of its triggers."""
        self._off_run += 1
        return self.stop() if self.waiting and self._off_run > self._usual_off_run() else []

    def stop(self) -> list[Trip]:
        """No pulse with RF follows. Returns those of the waiting pulses that were trips."""
        trips = []
        while self.waiting:
            trips += self._decide(self.waiting.popleft(), goes_on=False)
        return trips

    def is_overdue(self, now_s: float, period_s: float, longest_gap_s: float) -> bool:
        """Whether the pulses that a short one waits for have failed to come."""
        if not self.waiting:
            return False
        gap_s = max(longest_gap_s, (self._usual_off_run() + 1) * period_s)
        return now_s > self._last_s + max(_LEAST_WAIT_S, gap_s + _LATE_PERIODS * period_s)

    def _usual_off_run(self) -> int:
        (number, first), (_, second) = self._gaps
        return min(first, second) + 1 if first and self._count - number <= 2 * _CYCLE else 0

    def _trip(self, short: _Short) -> Trip:
        self._tripped.append(short.number)
        return short.trip

    def _around(self, short: _Short) -> tuple[FloatArray, int, BoolArray, BoolArray]:
        """The ends that are kept, its place in them, which are like it, and which were trips."""
        ends_s = np.array(self._ends_s[-_KEPT:])
        first = self._count - ends_s.size
        tripped = np.zeros(ends_s.size, bool)
        tripped[[it - first for it in self._tripped if it >= first]] = True
        alike = np.abs(ends_s - short.trip.cut.rf_end_s) < _tolerance_s(short)
        return ends_s, short.number - first, alike, tripped

    @staticmethod
    def _was_set(place: int, alike: BoolArray, tripped: BoolArray) -> bool:
        """Whether its length was in use before it."""
        earlier = np.flatnonzero((alike & ~tripped)[:place])
        if not earlier.size:
            return False
        # The gaps since the length was last taken up, which a far longer one marks.
        longest = 0
        for gap in np.diff(earlier)[::-1].tolist():
            if longest and gap > _CYCLE + _GAPS * longest:
                break
            longest = max(longest, gap)
        return bool(place - earlier[-1] <= _CYCLE + _GAPS * longest)

    def _decide(self, short: _Short, *, goes_on: bool) -> list[Trip]:
        ends_s, place, alike, tripped = self._around(short)
        before = slice(max(0, place - _CYCLE), place)
        usual_s = ends_s[before][~tripped[before]]
        # Among cuts at scattered times, two may be alike by chance.
        scattered = np.count_nonzero(tripped[before]) > 1
        if scattered:
            is_set = int((alike & ~tripped)[before.start : place + _CYCLE + 1].sum()) > _EVENLY
        else:
            is_set = bool(alike[place + 1 :].any()) or self._was_set(place, alike, tripped)
            is_set |= bool(usual_s.size) and bool((usual_s < ends_s[place]).all())
        if is_set or (goes_on and _is_even(np.flatnonzero(alike[: place + 1]))):
            return []
        return [] if _is_ramp(ends_s, place, _tolerance_s(short)) else [self._trip(short)]


def _tolerance_s(short: _Short) -> float:
    return math.sqrt(2) * tuning.COVERAGE * short.trip.cut.rf_end_sigma_s


def _is_even(places: NDArray[np.intp]) -> bool:
    """Whether the last of these pulses are evenly spaced, but for one that was lost on the way."""
    return places.size > _EVENLY and bool(np.ptp(np.diff(places[-_EVENLY - 1 :])) <= 1)


def _is_ramp(ends_s: FloatArray, place: int, tolerance_s: float) -> bool:
    """Whether this pulse is in a run of like steps, or on the way down to a length that stays."""
    steps_s = np.diff(ends_s)
    if place and steps_s[place - 1] < 0:
        falling = np.append(steps_s[place:] < -tolerance_s, False).argmin()
        later_s = steps_s[place + falling : place + falling + 2]
        if falling and later_s.size == 2 and (np.abs(later_s) < tolerance_s).all():
            return True
    run = 1
    for step_s, next_s in pairwise(steps_s[max(0, place - _RAMP_STEPS) : place + _RAMP_STEPS]):
        run = run + 1 if step_s and 1 / _ALIKE < next_s / step_s < _ALIKE else 1
        if run >= _RAMP_STEPS:
            return True
    return False
