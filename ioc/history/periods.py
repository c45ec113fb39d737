"""What is kept of a stretch of time, and how stretches add up to hours."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from llrfdiag.config.columns import COUNTS, TIMES
from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.supervision.events import SUDDEN, EventKind

IntArray = NDArray[np.int64]
MINUTE_NS = 60 * 10**9
HOUR_NS = 60 * MINUTE_NS
# What is kept of each value: in how many seconds a pulse gave it, its mean, its extremes in any
# one pulse, its mean sigma, and by how much its total exceeds its mean.
STATISTICS = ("seconds", "mean", "min", "max", "sigma", "zeroed")
SECONDS, MEAN, MIN, MAX, SIGMA, HIDDEN = range(len(STATISTICS))
COUNT_OF = dict(zip(COUNTS, (*SUDDEN, EventKind.TRIP), strict=True))
# `migrated` counts the minutes of an older history, which knew no extremes and no states.
SUMS = (*(f"{name}_s" for name in TIMES), *COUNT_OF, "migrated")


class Periods(NamedTuple):
    """Stretches of time, each of which lies in one hour and has no calibration within it."""

    # Since 1970.
    hours: IntArray
    # A time within each, on the scale of `LogEntry.logged_ns`, which orders it among the zeros.
    logged_ns: IntArray
    # [period, `NAMES`, `STATISTICS`], or None for no values. The file works out `zeroed`.
    values: FloatArray | None = None
    # By some of `SUMS`.
    sums: Mapping[str, FloatArray] = MappingProxyType({})
    # By a context PV's name and unit: [period, `STATISTICS`].
    context: Mapping[tuple[str, str], FloatArray] = MappingProxyType({})


def steady(means: FloatArray, seconds: FloatArray | float) -> FloatArray:
    """The `STATISTICS`, along a new last axis, of values of which only the means are known."""
    statistics = np.full((*means.shape, len(STATISTICS)), np.nan)
    statistics[..., SECONDS] = seconds
    statistics[..., [MEAN, MIN, MAX]] = means[..., None]
    return statistics


def combined(groups: IntArray, statistics: FloatArray, is_phase: NDArray[np.bool_]) -> FloatArray:
    """Join rows [row, value, `STATISTICS`] into [group, value, `STATISTICS`].

    `groups` numbers each row's group, from 0 and without gaps. Means are weighted by their seconds:
    m = sum(s m) / sum(s). A phase is first moved by whole turns to lie near the group's highest.
    """
    order = np.argsort(groups, kind="stable")
    groups, rows = groups[order], statistics[order]
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    rows[~(np.isfinite(rows[..., MEAN]) & (rows[..., SECONDS] > 0))] = np.nan
    highest = np.fmax.reduceat(rows[..., MEAN], starts)[groups]
    rows[..., MEAN : MAX + 1] += (360 * is_phase * np.round((highest - rows[..., MEAN]) / 360))[
        ..., None
    ]
    seconds = np.where(np.isfinite(rows), rows[..., SECONDS, None], 0)
    weights = np.add.reduceat(seconds, starts)
    joined: FloatArray = np.add.reduceat(seconds * np.nan_to_num(rows), starts) / np.where(
        weights, weights, np.nan
    )
    joined[..., SECONDS] = weights[..., MEAN]
    joined[..., MIN] = np.fmin.reduceat(rows[..., MIN], starts)
    joined[..., MAX] = np.fmax.reduceat(rows[..., MAX], starts)
    joined[..., MEAN : MAX + 1] -= (360 * is_phase * np.round(joined[..., MEAN] / 360))[..., None]
    return joined
