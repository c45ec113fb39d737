"""Adds up a station's seconds, until they are handed to the history as a period."""

import collections
from collections.abc import Iterable, Mapping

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

    def period(self) -> Periods:
        """All that it has taken."""
        values = None
        if self._values:
            values = combined(np.zeros(len(self._values), int), np.array(self._values), IS_PHASE)
        sums = {f"{name}_s": np.array([it]) for name, it in self.seconds.items()}
        times = np.array([self.hour]), np.array([self.logged_ns])
        return Periods(*times, values, sums, self.context.statistics())
