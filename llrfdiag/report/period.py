"""The time that a report is about. Times are seconds since 1970."""

import math
from typing import NamedTuple

HOUR_S = 3600
DAY_S = 24 * HOUR_S
WEEK_S = 7 * DAY_S
# A chart has at most so many points, which is one an hour for a week.
_POINTS = 168


class Period(NamedTuple):
    """It includes its beginning, and not its end."""

    since_s: float
    until_s: float

    @staticmethod
    def from_whole_hour(since_s: float, until_s: float) -> "Period":
        """It begins with the hour that holds `since_s`, since a history keeps whole hours."""
        return Period(since_s // HOUR_S * HOUR_S, until_s)

    @property
    def length_s(self) -> float:
        """How long it is."""
        return self.until_s - self.since_s

    @property
    def hours(self) -> range:
        """The hours that it touches, counted from 1970."""
        return range(int(self.since_s // HOUR_S), math.ceil(self.until_s / HOUR_S))

    @property
    def hours_a_point(self) -> int:
        """How many hours one point of a chart stands for."""
        return math.ceil(len(self.hours) / (_POINTS + 1))

    @property
    def points(self) -> int:
        """How many points a chart has."""
        return math.ceil(len(self.hours) / self.hours_a_point)

    def has(self, time_s: float) -> bool:
        """Whether that time lies in it."""
        return self.since_s <= time_s < self.until_s

    def overlap_s(self, start_s: float, end_s: float) -> float:
        """How much of that stretch lies in it."""
        return max(min(end_s, self.until_s) - max(start_s, self.since_s), 0)
