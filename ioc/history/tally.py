"""Adds up a station's seconds, until they are handed to the history as a period."""

import collections
import statistics
import time
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.result import COLUMN, Diagnosis
from llrfdiag.ioc.history.periods import (
    MAX,
    MEAN,
    MIN,
    SECONDS,
    SIGMA,
    STATISTICS,
    Periods,
    combined,
)
from llrfdiag.ioc.history.week import IS_PHASE, NAMES

_COLUMNS = np.array([COLUMN[key] for key in NAMES])
_TURNS = 360.0 * IS_PHASE
# The fact that holds `LastSeconds`, and how many they are: the fewest whose median drops a spike.
LAST_SECONDS, _LAST = "last_seconds", 3


class LastSeconds(NamedTuple):
    """What was read at the end of a period. Its mean may have only a part of a step in it."""

    # Within the first of those seconds, on the scale of `LogEntry.logged_ns`.
    logged_ns: int
    # The median of each value that they all gave.
    values: dict[str, float]


class ContextTally:
    """The context PVs over some time, each by its name and unit."""

    def __init__(self) -> None:
        # The seconds, their sum with the values as weights, and the least and the greatest value.
        self._sums: dict[tuple[str, str], tuple[float, float, float, float]] = {}

    def add(self, readings: Mapping[tuple[str, str], float], span_s: float) -> None:
        """Take values that have held for this long."""
        for source, it in readings.items():
            seconds, area, low, high = self._sums.get(source, (0.0, 0.0, it, it))
            self._sums[source] = (seconds + span_s, area + it * span_s, min(low, it), max(high, it))

    def means(self) -> dict[tuple[str, str], float]:
        """Of those that had a value."""
        return {source: area / seconds for source, (seconds, area, _, _) in self._sums.items()}

    def statistics(self) -> dict[tuple[str, str], FloatArray]:
        """As `Periods.context`, for one period."""
        return {
            source: np.array([[seconds, area / seconds, low, high, np.nan, np.nan]])
            for source, (seconds, area, low, high) in self._sums.items()
        }


class Tally:
    """One period. `logged_ns` is as in `Periods`."""

    def __init__(self, hour: int) -> None:
        self.hour, self.logged_ns = hour, 0
        self.seconds = collections.defaultdict[str, float](float)
        self.context = ContextTally()
        self._values: list[FloatArray] = []
        self._last_ns = collections.deque[int](maxlen=_LAST)

    def add_time(self, times: Iterable[str], span_s: float) -> None:
        """Count this long towards some of `TIMES`."""
        for name in times:
            self.seconds[name] += span_s

    def add_second(self, mean: Diagnosis, pulses: FloatArray) -> None:
        """Take a second's mean, and its pulses' values as [pulse, `COLUMN`]."""
        second = np.full((len(STATISTICS), len(NAMES)), np.nan)
        second[SECONDS] = 1
        second[[MEAN, SIGMA]] = np.array((mean.values, mean.sigmas))[:, _COLUMNS]
        values = pulses[:, _COLUMNS]
        values += _TURNS * np.rint((second[MEAN] - values) / 360)
        second[MIN], second[MAX] = np.fmin.reduce(values), np.fmax.reduce(values)
        self._values.append(second.T)
        # A new zero closes a second, and may be logged in the same instant.
        self._last_ns.append(max(time.time_ns() - 1, self.logged_ns))

    def last_seconds(self) -> LastSeconds | None:
        """None if it has no values."""
        if not self._values:
            return None
        means = zip(NAMES, np.array(self._values[-_LAST:])[..., MEAN].T, strict=True)
        known = {key: it.tolist() for key, it in means if np.isfinite(it).all()}
        # One of the values themselves, since two phases may lie on either side of 180 degrees.
        medians = {key: statistics.median_low(it) for key, it in known.items()}
        return LastSeconds(self._last_ns[0], medians)

    def period(self) -> Periods:
        """All that it has taken."""
        values = None
        if self._values:
            values = combined(np.zeros(len(self._values), int), np.array(self._values), IS_PHASE)
        sums = {f"{name}_s": np.array([it]) for name, it in self.seconds.items()}
        times = np.array([self.hour]), np.array([self.logged_ns])
        return Periods(*times, values, sums, self.context.statistics())
