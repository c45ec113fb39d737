"""One value against its limits, with hysteresis and confirmation."""

import itertools
import math

from llrfdiag.estimator.supervision.limits import Band

__all__ = ["LimitAlarm", "check_band", "hysteresis"]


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
        # Pulses in a row that have said otherwise.
        self.run = 0
        self._above = False

    def update(self, value: float, low: float, high: float, margin: float, confirm: int) -> None:
        if not self.past:
            margin = 0.0
        if (value <= low + margin or value >= high - margin) == self.past:
            self.run = 0
            return
        # A drift keeps its sign. What leaps from one side to the other is spoiled input.
        if not self.past and self._above != (value >= high):
            self._above, self.run = value >= high, 0
        self.run += 1
        if self.run >= confirm:
            self.past, self.run = not self.past, 0


class LimitAlarm:
    """A level (0, 1 for minor, 2 for major) that changes once enough pulses in a row agree."""

    def __init__(self, band: Band, confirm_pulses: int, *, major_at_once: bool = False) -> None:
        self.band = band
        self.level = 0
        # Which side the alarm is on, for the record's status.
        self.above = False
        self._confirm_pulses = confirm_pulses
        self._major_at_once = major_at_once
        self._minor = _Threshold()
        self._major = _Threshold()

    @property
    def shown(self) -> int:
        """The level, negative for an alarm below the limits."""
        return self.level if self.above else -self.level

    def update(self, value: float, *, confirmed: bool = False) -> None:
        """Take one pulse's value. NaN neither counts nor breaks a run.

        A value that something else has `confirmed` raises the minor level by itself.
        """
        if math.isnan(value):
            return
        lolo, low, high, hihi = self.band
        if self._major_at_once and not lolo < value < hihi:
            self._minor.past = self._major.past = True
        elif confirmed and not low < value < high:
            self._minor.past = True
        margin = hysteresis(self.band)
        self._minor.update(value, low, high, margin, self._confirm_pulses)
        self._major.update(value, lolo, hihi, margin, self._confirm_pulses)
        self.level = 2 if self._major.past else int(self._minor.past)
        if not low < value < high:
            self.above = value >= high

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
