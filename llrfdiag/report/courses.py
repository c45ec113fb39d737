"""A station's hours in a period, reduced to the points of a chart and to sums of time."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.model import FloatArray
from llrfdiag.ioc.history.periods import HOUR_NS, IntArray
from llrfdiag.ioc.history.reading import History, Hours
from llrfdiag.report.charts import Course
from llrfdiag.report.period import HOUR_S, Period

# So many hours are in memory at one time, however long the period is.
_HOURS_AT_ONCE = 1000
# In the history's other times, such as that without RF, no value is expected.
_NO_EXCUSE = ("watched", "measured", "minor", "major", "no_input")


class _Points:
    """Gathers one course."""

    def __init__(self, points: int) -> None:
        self._sums, self._counts = np.zeros((2, 2, points))
        self._low, self._high = np.full((2, points), np.nan)

    def add(self, at: IntArray, hours: Course) -> None:
        """`at` has the point of each hour."""
        for row, means in enumerate((hours.mean, hours.total)):
            known = np.isfinite(means)
            self._sums[row] += np.bincount(at[known], means[known], len(self._low))
            self._counts[row] += np.bincount(at[known], minlength=len(self._low))
        np.fmin.at(self._low, at, np.fmin(hours.low, hours.mean))
        np.fmax.at(self._high, at, np.fmax(hours.high, hours.mean))

    @property
    def course(self) -> Course:
        mean, total = self._sums / np.where(self._counts, self._counts, np.nan)
        return Course(mean, self._low, self._high, total)


class Courses(NamedTuple):
    """Only what was known at some time in the period has a course."""

    values: Mapping[str, Course]
    # By a context PV's name, with its unit.
    context: Mapping[str, Course]
    # By each of the history's `TIMES`.
    seconds: Mapping[str, float]
    # The stretch that was recorded by a release which did not time the states, if any.
    older: Period | None
    # The end of the last hour in which any value was known, or else of the period.
    known_until_s: float
    # Whether the last hour that was recorded gave no value, mostly for want of usable input.
    ends_blind: bool


def _stretches(history: History, period: Period) -> Iterator[Hours]:
    start_ns, end_ns = history.span() or (0, 0)
    first = max(period.hours.start, start_ns // HOUR_NS)
    stop = min(period.hours.stop, end_ns // HOUR_NS)
    for hour in range(first, stop, _HOURS_AT_ONCE):
        yield history.hours(hour * HOUR_NS, min(hour + _HOURS_AT_ONCE, stop) * HOUR_NS)


def _first_s(start_s: FloatArray, chosen: np.typing.NDArray[np.bool_]) -> float:
    return float(start_s[chosen].min(initial=math.inf))


def _spent(hours: Hours, known: np.typing.NDArray[np.bool_]) -> dict[str, FloatArray]:
    """The hours' seconds. Pulses that gave no value for a whole hour count as no usable input.

    That is so while no calibration succeeds, or while every value is too uncertain.
    """
    spent = dict(hours.seconds)
    excused = sum(it for name, it in spent.items() if name not in _NO_EXCUSE)
    spent["no_input"] = np.where(known, spent["no_input"], (spent["watched"] - excused).clip(0))
    spent["measured"] = spent["measured"] * known
    return spent


def read_courses(history: History, period: Period) -> Courses:
    """The last hour may reach past the period's end. Its times are then scaled down to fit."""
    values: dict[str, _Points] = {}
    context: dict[str, _Points] = {}
    seconds, migrated_s, watched_s = Counter[str](), math.inf, period.until_s
    known_s, ends_blind = -math.inf, False
    for hours in _stretches(history, period):
        at = (hours.start_ns // HOUR_NS - period.hours.start) // period.hours_a_point
        for key, it in hours.values.items():
            if np.isfinite(it.mean).any():
                course = Course(it.mean, it.min, it.max, it.total)
                values.setdefault(key, _Points(period.points)).add(at, course)
        for name, pv in hours.context.items():
            label = f"{name} in {pv.unit}" if pv.unit else name
            course = Course(pv.mean, pv.min, pv.max, pv.mean)
            context.setdefault(label, _Points(period.points)).add(at, course)
        start_s, watched = hours.start_ns / 1e9, hours.seconds["watched"]
        recorded_s = np.maximum(watched, hours.seconds["measured"]).clip(1)
        inside = np.minimum(np.minimum(period.until_s - start_s, HOUR_S) / recorded_s, 1)
        known = np.asarray(np.isfinite([it.mean for it in hours.values.values()]).any(axis=0))
        spent = _spent(hours, known)
        seconds.update({name: inside @ it for name, it in spent.items()})
        for last in np.flatnonzero(watched)[-1:]:
            ends_blind = bool(not known[last] and 2 * spent["no_input"][last] > watched[last])
        known_s = max(known_s, float(start_s[known].max(initial=-math.inf)))
        migrated_s = min(migrated_s, _first_s(start_s, hours.migrated))
        watched_s = min(watched_s, _first_s(start_s, (watched > 0) & ~hours.migrated))
    return Courses(
        {key: it.course for key, it in values.items()},
        {name: it.course for name, it in context.items()},
        seconds,
        Period(migrated_s, watched_s) if migrated_s < watched_s else None,
        min(known_s + HOUR_S, period.until_s) if values else period.until_s,
        ends_blind,
    )
