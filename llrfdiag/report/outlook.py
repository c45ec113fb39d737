"""When a drift will reach its limit, from the IOC's own forecast on minutes and on hours."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.supervision.limits import Band
from llrfdiag.ioc.history.forecast import Trend, find_trend, next_limit
from llrfdiag.ioc.history.week import WEEK, block_means

# The coarse test compares the last mean with those of the half hours, or hours, before it. A trend
# moves a value by six times its wander, so one that has moved by less than this has none.
_BLOCK_S, _MOVED = 1800, 4.5
# An excursion leaves the running median of so many means, a day of hours, by so many times the
# usual change. A daily sine leaves it by about four times.
_MEDIAN_WIDTH, _EXCURSION = 25, 6
# For a normal distribution, the median size is this share of the rms.
_MEDIAN_SIZE = 0.6745


class Ramp(NamedTuple):
    """A steady drift that goes on at the end of the period. Rates are per second."""

    value: float
    rate: float
    # For how long it has gone on, and the rms change that the value makes by itself in that time.
    length_s: float
    wander: float

    @property
    def rate_sigma(self) -> float:
        """wander / length, since the wander may have made so much of the rise."""
        return self.wander / self.length_s


class Outlook(NamedTuple):
    """The limit that a ramp reaches next. `in_s` is 0 past the major one."""

    limit: float
    major: bool
    in_s: float
    sigma_s: float


def usual_change(means: FloatArray) -> float:
    """The rms change from one known mean to the next, which a few steps hardly affect."""
    changes = np.abs(np.diff(means[np.isfinite(means)]))
    # An hour that stands in for its minutes repeats itself.
    changes = changes[changes > 0]
    return float(np.median(changes)) / _MEDIAN_SIZE if changes.size else 0.0


def _has_moved(padded: FloatArray, step_s: float) -> bool:
    """It spares most healthy values the fits, which would take half of a report's time."""
    blocks = block_means(padded, math.ceil(_BLOCK_S / step_s))
    return bool(np.nanmax(np.abs(blocks - padded[-1])) > _MOVED * usual_change(blocks))


def _without_excursions(series: FloatArray) -> FloatArray:
    """An afternoon's fault would count as wander, and hide a drift of weeks.

    A running median follows ramps and steps, and passes over what comes back within half its width.
    """
    known, kept = np.flatnonzero(np.isfinite(series)), series.copy()
    away = np.abs(series[known] - median_filter(series[known], _MEDIAN_WIDTH, mode="nearest"))
    kept[known[away > _EXCURSION * usual_change(series)]] = np.nan
    return kept


def find_ramp(series: FloatArray, step_s: float) -> Ramp | None:
    """The ramp at the end of `series`: means of `step_s` with one zero, the last of them known."""
    padded = np.concatenate([np.full(WEEK, np.nan), series])[-WEEK:]
    if not _has_moved(padded, step_s):
        return None
    # The forecast counts in samples, and calls 60 of them an hour.
    trend = find_trend(_without_excursions(padded))
    if isinstance(trend, str):
        return None
    return Ramp(trend.value, trend.rate / 60 / step_s, 60 * trend.hours * step_s, trend.wander)


def outlook(ramp: Ramp, band: Band) -> Outlook:
    """t = (limit - value) / rate, and sigma_t = hypot(wander, t sigma_rate) / |rate|."""
    limit, in_s = next_limit(Trend(ramp.value, ramp.rate, 0), band)
    sigma_s = math.hypot(ramp.wander, in_s * ramp.rate_sigma) / abs(ramp.rate)
    return Outlook(limit, limit in (band.lolo, band.hihi), in_s, sigma_s)
