"""The coordinates of the small charts, which the templates draw as SVG."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.supervision.limits import Band
from llrfdiag.report import words
from llrfdiag.report.period import DAY_S, HOUR_S, Period

# A point is one unit wide, and a chart so many high. Whole numbers keep the page small.
HEIGHT = 99
_MARGIN = 0.08
_MOST_TICKS, _MOST_BARS = 5, 32
_BAR_SHARE = 0.8
_TICK_STEPS_S = (
    *(hours * HOUR_S for hours in (1, 3, 6, 12)),
    *(days * DAY_S for days in (1, 2, 7, 14, 28, 91, 182)),
)


class Course(NamedTuple):
    """A value at each point of a period, NaN where it is not known."""

    mean: FloatArray
    low: FloatArray
    high: FloatArray
    # Since commissioning, across calibrations.
    total: FloatArray


class Level(NamedTuple):
    """A horizontal line, `percent` of the height from the top."""

    percent: float
    label: str
    # "minor", "major", or "plain" for one that is no limit.
    kind: str


class Chart(NamedTuple):
    """The SVG paths of a course. Those that are not drawn are empty."""

    width: int
    mean: str
    extremes: str
    total: str
    levels: list[Level]


class Bars(NamedTuple):
    """Counts in stretches of `length_s`. Each bar's left edge and height, in percent."""

    length_s: float
    width: float
    most: int
    bars: list[tuple[float, int]]


def _runs(values: FloatArray) -> Iterator[tuple[int, int]]:
    """Where each stretch of known values starts and ends."""
    edges = np.flatnonzero(np.diff(np.isfinite(values), prepend=False, append=False)).tolist()
    return zip(edges[::2], edges[1::2], strict=True)


def _steps(heights: FloatArray, across: int) -> str:
    return "".join(f"l{across} {rise}" for rise in np.diff(heights.astype(int)).tolist())


def _line(y: FloatArray) -> str:
    return "".join(f"M{a} {y[a]:.0f}h.5{_steps(y[a:b], 1)}h.5" for a, b in _runs(y))


def _area(top: FloatArray, bottom: FloatArray) -> str:
    return "".join(
        f"M{a} {top[a]:.0f}h.5{_steps(top[a:b], 1)}h.5"
        f"V{bottom[b - 1]:.0f}h-.5{_steps(bottom[a:b][::-1], -1)}h-.5z"
        for a, b in _runs(top + bottom)
    )


def chart(course: Course, band: Band | None = None, detailed: bool = True) -> Chart:
    """The scale holds the minor limits and the means, so that a quiet value looks quiet.

    Extremes beyond that are cut off at the edge. Only a `detailed` one has them, and the total.
    """
    with_total = detailed and bool(np.any(np.abs(course.total - course.mean) > 0))
    drawn = np.concatenate([course.mean, course.total if with_total else []])
    reach = [*drawn[np.isfinite(drawn)].tolist(), *((band.low, band.high) if band else ())]
    least, most = min(reach, default=0), max(reach, default=0)
    margin = _MARGIN * (most - least) or 1
    bottom, top = least - margin, most + margin

    def y(values: FloatArray) -> FloatArray:
        heights: FloatArray = HEIGHT * (top - values) / (top - bottom)
        return heights.round().clip(0, HEIGHT)

    kinds = ("major", "minor", "minor", "major")
    marked = zip(band, kinds, strict=True) if band else ((least, "plain"), (most, "plain"))
    levels = [
        Level(round(100 * (top - at) / (top - bottom), 1), words.rounded(at, 3), kind)
        for at, kind in marked
        if bottom < at < top
    ]
    extremes = _area(y(course.high), y(course.low)) if detailed else ""
    total = _line(y(course.total)) if with_total else ""
    return Chart(len(course.mean), _line(y(course.mean)), extremes, total, levels)


def across(time_s: float, period: Period) -> float:
    """Where a time lies on a chart, in percent of its width."""
    width_s = period.points * period.hours_a_point * HOUR_S
    return round(100 * (time_s - period.hours.start * HOUR_S) / width_s, 2)


def ticks(period: Period) -> list[tuple[float, str]]:
    """The labels of the time axis, with their places in percent."""
    years = math.ceil(period.length_s / (_MOST_TICKS * 365 * DAY_S))
    fitting = (it for it in _TICK_STEPS_S if period.length_s <= _MOST_TICKS * it)
    step_s = next(fitting, years * 365 * DAY_S)
    label = words.clock if step_s < DAY_S else words.day if step_s < 91 * DAY_S else words.date
    times = range(math.ceil(period.since_s / step_s) * step_s, int(period.until_s), step_s)
    return [(across(it, period), label(it)) for it in times]


def bars(times_s: Iterable[float], period: Period) -> Bars:
    """How many of these times, of which there is at least one, fall in each stretch."""
    fitting = (it for it in _TICK_STEPS_S if period.length_s <= _MOST_BARS * it)
    length_s = next(fitting, period.length_s / _MOST_BARS)
    counts = Counter((it - period.since_s) // length_s * length_s for it in times_s)
    most, left = max(counts.values()), across(period.since_s, period)
    width = round(_BAR_SHARE * min(across(period.since_s + length_s, period) - left, 100), 2)
    heights = [
        (across(period.since_s + start_s, period), math.ceil(100 * count / most))
        for start_s, count in counts.items()
    ]
    return Bars(length_s, width, most, heights)
