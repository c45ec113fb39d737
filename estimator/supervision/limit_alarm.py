"""One value against its limits, with hysteresis and confirmation."""

import itertools
import math

from llrfdiag.estimator.supervision.limits import Band


def hysteresis(band: Band) -> float:
    """How far back inside a limit a value must come: a tenth of a symmetric minor limit."""
    return 0.05 * (band.high - band.low)


def check_band(band: Band) -> None:
    """Raise ValueError for limits that could never alarm, or never clear."""
    if not all(map(math.isfinite, (*band, hysteresis(band)))):
        raise ValueError("a limit must be a finite number")
    if band.low == band.high or any(a > b for a, b in itertools.pairwise(band)):
        given = ", ".join(f"{limit:g}" for limit in band)
        raise ValueError(f"limits must run LOLO <= LOW < HIGH <= HIHI, and would be {given}")


class _Threshold:
    """Whether a value is outside one pair of limits."""

    def __init__(self) -> None:
        self.past = False
        # Pulses in a row that have said otherwise, and the timestamp of the first.
        self.run = self.run_ns = 0
        self._above = False

    def set_past(self, time_ns: int) -> None:
        if not self.past:
            self.past, self.run_ns = True, self.run_ns if self.run else time_ns

    def update(
        self, value: float, time_ns: int, low: float, high: float, margin: float, confirm: int
    ) -> None:
        if not self.past:
            margin = 0.0
        if (value <= low + margin or value >= high - margin) == self.past:
            self.run = 0
            return
        # A drift keeps its sign. What leaps from one side to the other is corrupt input.
        if not self.past and self._above != (value >= high):
            self._above, self.run = value >= high, 0
        self.run, self.run_ns = self.run + 1, self.run_ns if self.run else time_ns
        if self.run >= confirm:
            self.past, self.run = not self.past, 0


class LimitAlarm:
    """A level (0, 1 for minor, 2 for major) that changes once enough pulses in a row agree."""

    def __init__(self, band: Band, confirm_pulses: int, *, major_at_once: bool = False) -> None:
        self.band = band
        self.level = 0
        # Which side the alarm is on, for the record's status.
        self.above = False
        # The timestamp of the first pulse of those that last changed `side`.
        self.changed_ns = 0
        self._confirm_pulses = confirm_pulses
        self._major_at_once = major_at_once
        self._minor = _Threshold()
        self._major = _Threshold()

    @property
    def side(self) -> int:
        """The level, negative for an alarm below the limits."""
        return self.level if self.above else -self.level

    def force(self, side: int) -> None:
        """Set `side`, as if pulses had confirmed it."""
        self.level, self.above = abs(side), side > 0
        self._minor.past, self._major.past = self.level >= 1, self.level == 2

    def update(self, value: float, time_ns: int, *, confirmed: bool = False) -> None:
        """Take one pulse's value. NaN neither counts nor breaks a run.

        A value that something else has `confirmed` raises the minor level by itself.
        """
        if math.isnan(value):
            return
        (lolo, low, high, hihi), level, side = self.band, self.level, self.side
        if self._major_at_once and not lolo < value < hihi:
            self._minor.set_past(time_ns)
            self._major.set_past(time_ns)
        elif confirmed and not low < value < high:
            self._minor.set_past(time_ns)
        margin = hysteresis(self.band)
        self._minor.update(value, time_ns, low, high, margin, self._confirm_pulses)
        self._major.update(value, time_ns, lolo, hihi, margin, self._confirm_pulses)
        self.level = 2 if self._major.past else int(self._minor.past)
        if not low < value < high:
            self.above = value >= high
        if self.side != side:
            # The last limit that it has crossed on its way.
            crossed = self._major if self.level + (self.level < level) == 2 else self._minor
            self.changed_ns = crossed.run_ns if self.level != level else time_ns

    def steady_range(self) -> tuple[float, float]:
        """An open interval of values for which `update` would change nothing."""
        if self._minor.run or self._major.run or self._major.past > self._minor.past:
            return math.inf, -math.inf
        lolo, low, high, hihi = self.band
        margin = hysteresis(self.band)
        if self.level == 0:
            return low, high
        if self.above:
            return (high - margin, hihi) if self.level == 1 else (hihi - margin, math.inf)
        return (lolo, low + margin) if self.level == 1 else (-math.inf, lolo + margin)
