"""A week of the values that have limits, as the mean of each minute."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.quantities import QUANTITIES
from llrfdiag.estimator.supervision.limits import LOCATION_OF

# In minutes.
DAY = 24 * 60
WEEK = 7 * DAY
NAMES = tuple(LOCATION_OF)
IS_PHASE = np.array([QUANTITIES[key].unit == "deg" for key in NAMES])


def _near(values: FloatArray, centre: FloatArray | float, is_phase: ArrayLike) -> FloatArray:
    """Each phase moved by whole turns to within 180 degrees of `centre`, if that is known."""
    turns = np.nan_to_num(np.rint((centre - values) / 360))
    return np.where(is_phase, values + 360 * turns, values)


def block_means(values: FloatArray, size: int) -> FloatArray:
    """The mean of the known ones in each block of `size` values, and NaN where none is known."""
    blocks = values.reshape(-1, size)
    known = np.isfinite(blocks)
    with np.errstate(invalid="ignore"):
        means: FloatArray = np.where(known, blocks, 0).sum(1) / known.sum(1)
    return means


class Week:
    """Minutes count from 1970. Each slot knows its minute, so the clock may leap either way."""

    def __init__(self) -> None:
        self._minutes = np.full(WEEK, -1, np.int32)
        self._means = np.full((len(NAMES), WEEK), np.nan, np.float32)
        self._open, self._sums, self._counts = -1, np.zeros(len(NAMES)), np.zeros(len(NAMES))

    def restore(self, rows: FloatArray, now: int) -> None:
        """Take stored rows, oldest first: a minute, and then its mean of each of `NAMES`."""
        # Where two want one slot, a minute of a clock that was ahead gives way.
        rows = rows[np.argsort(rows[:, 0] <= now, kind="stable")]
        minutes = rows[:, 0].astype(int)
        self._minutes[minutes % WEEK] = minutes
        self._means[:, minutes % WEEK] = rows[:, 1:].T

    def add(self, minute: int, values: Sequence[float]) -> None:
        """Take one second's values, in the order of `NAMES`."""
        if minute != self._open:
            self._open, self._sums[:], self._counts[:] = minute, 0, 0
        known = np.isfinite(values)
        self._sums += np.where(known, _near(np.asarray(values), self._open_means(), IS_PHASE), 0)
        self._counts += known
        self._minutes[minute % WEEK] = minute
        self._means[:, minute % WEEK] = _near(self._open_means(), 0.0, IS_PHASE)

    def _open_means(self) -> FloatArray:
        return self._sums / np.where(self._counts, self._counts, math.nan)

    def row(self, minute: int) -> list[float] | None:
        """The means of one minute, if it had any value."""
        if self._minutes[minute % WEEK] != minute:
            return None
        return [float(mean) for mean in self._means[:, minute % WEEK]]

    def series(self, name: str, last: int, count: int = WEEK) -> FloatArray:
        """One value in the `count` minutes that end with `last`; NaN where it is not known."""
        minutes = np.arange(last - count + 1, last + 1)
        slots = minutes % WEEK
        means = self._means[NAMES.index(name), slots].astype(float)
        return np.where(self._minutes[slots] == minutes, means, np.nan)

    def blocks(self, name: str, last: int, size: int) -> FloatArray:
        """One value in the week that ends with `last`, as the mean of each `size` minutes."""
        minutes, is_phase = self.series(name, last).reshape(-1, size), IS_PHASE[NAMES.index(name)]
        minutes = _near(minutes, np.fmax.reduce(minutes, 1, keepdims=True), is_phase)
        return _near(block_means(minutes, size), 0.0, is_phase)
