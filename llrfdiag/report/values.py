"""What a report says of each value that has limits."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.quantities import Quantity
from llrfdiag.estimator.supervision.limits import Band, can_alarm
from llrfdiag.ioc.history.reading import Total
from llrfdiag.report.charts import Course
from llrfdiag.report.links import Following
from llrfdiag.report.outlook import Outlook, Ramp, find_ramp, outlook, usual_change
from llrfdiag.report.period import HOUR_S

# The usual scatter is taken from the last so many means.
_SCATTER_MEANS = 200
# A step within a mean makes two large changes, which the median drops only among five or more.
_FEWEST_MEANS = 6
# A ramp in the minutes is another than that in the hours if it is so many times as steep.
_STEEPER = 2


class Means(NamedTuple):
    """A value up to the end of the period, in hours or in minutes."""

    start_s: float
    step_s: float
    # Against the calibration of the time, and with what calibrations have zeroed.
    mean: FloatArray
    total: FloatArray

    def time_s(self, at: int) -> float:
        """When that mean begins."""
        return self.start_s + at * self.step_s

    @property
    def last(self) -> int:
        """The index of the last known mean, or -1."""
        return int(np.flatnonzero(np.isfinite(self.mean)).max(initial=-1))

    @property
    def scatter(self) -> float:
        """The rms of a mean about its neighbours, which a step or a ramp hardly changes.

        It is 0 while there are too few means to tell scatter from a step.
        """
        recent = self.mean[: self.last + 1][-_SCATTER_MEANS:]
        enough = np.isfinite(recent).sum() >= _FEWEST_MEANS
        return usual_change(recent) / math.sqrt(2) if enough else 0.0

    def comparable(self, since_s: float) -> FloatArray:
        """The totals from `since_s`, or the means of a value that has none. They share one zero."""
        series = self.total if np.isfinite(self.total).any() else self.mean
        return np.where(
            self.start_s + self.step_s * np.arange(len(series)) < since_s, np.nan, series
        )


class Value(NamedTuple):
    """One that was known at some time in the period."""

    station: str
    quantity: Quantity
    band: Band
    edited: bool
    course: Course
    # The last mean, or what was read since that began; when that mean ended; and its level.
    # That is 0 if the alarm has ended since.
    latest: float
    sigma: float
    latest_s: float
    level: int
    # The same across calibrations, or NaN, and from when and why that counts.
    total: float
    commissioned: Total
    # When each calibration took how much of it as zero.
    zeroed: Sequence[tuple[float, float]]
    ramp: Ramp | None
    links: Sequence[Following]

    @property
    def has_limits(self) -> bool:
        """The beam's phase has none until they are set."""
        return can_alarm(self.quantity.key, self.band)

    @property
    def outlook(self) -> Outlook | None:
        """None without a steady drift towards a limit."""
        return outlook(self.ramp, self.band) if self.ramp and self.has_limits else None

    @property
    def centre(self) -> float:
        """The middle of its minor limits."""
        return (self.band.low + self.band.high) / 2

    @property
    def half_width(self) -> float:
        """From there to either."""
        return (self.band.high - self.band.low) / 2

    def share_of(self, size: float) -> float:
        """How far out that is: 0 at the centre, and 1 at a minor limit."""
        return abs(size - self.centre) / self.half_width

    @property
    def share(self) -> float:
        """How far out it is at the end."""
        return self.share_of(self.latest)

    @property
    def low(self) -> float:
        """The least in any pulse of the period."""
        return float(np.nanmin(self.course.low))

    @property
    def high(self) -> float:
        """The most."""
        return float(np.nanmax(self.course.high))

    @property
    def farthest(self) -> float:
        """Whichever of the two is farther out."""
        return max(self.low, self.high, key=self.share_of)

    @property
    def stands_out(self) -> bool:
        """Whether it deserves a larger chart."""
        means = np.concatenate([self.course.mean, self.course.total])
        past = np.any((means >= self.band.high) | (means <= self.band.low))
        return bool(self.level or self.ramp or self.links or past)


def _ramp(series: FloatArray, means: Means) -> Ramp | None:
    """It ends with the last known mean, and counts from the zero of that time."""
    if (last := means.last) < 0 or math.isnan(hidden := series[last] - means.mean[last]):
        return None
    return find_ramp(series[: last + 1] - hidden, means.step_s)


def steady_drift(hours: Means, minutes: Means, since_s: float) -> Ramp | None:
    """The ramp of days, unless a steeper one has begun. Only what follows `since_s` counts."""
    by_hour, by_minute = hours.comparable(since_s), minutes.comparable(since_s)
    # Hours stand in for the minutes that are no longer kept, so that a daily cycle is still known.
    before = np.arange(np.isfinite(by_minute).argmax())
    at = (minutes.start_s + before * minutes.step_s - hours.start_s) // HOUR_S
    by_minute[before] = by_hour[at.astype(int)]
    slow, fast = _ramp(by_hour, hours), _ramp(by_minute, minutes)
    if fast and not (slow and abs(fast.rate) < _STEEPER * abs(slow.rate)):
        return fast
    return slow
