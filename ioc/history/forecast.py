"""Whether a value is on a trend, and when that takes it to a limit.

docs/explanation/trends.md explains it.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.supervision.limits import Band
from llrfdiag.ioc.history.week import block_means

# How far back each fit looks, in minutes. A fit takes that time as so many means of equal blocks.
_HORIZONS = (180, 360, 720, 1440, 2880, 5760, 10080)
_BLOCKS = 90
# A ramp is at least a sixth of its horizon long. A shorter one is left to a shorter horizon.
_SHORTEST = _BLOCKS // 6
# By how many times the wander a trend has moved the value.
_STANDS_OUT = 6.0
# A step, or a ramp that has stopped, must leave at least this share of a ramp's squared residual.
_STEADY = 0.7
# How far from the line the latest minute may be, in units of the wander.
_ON_THE_LINE = 3.0

_TOO_SHORT = "less than three hours of it are known"
_WANDER = "no trend stands out from its wander"
_UNSTEADY = "it has moved, but not at a steady rate"


class Trend(NamedTuple):
    """A straight line that ends now. `value` and `rate`, which is per hour, are in its units."""

    value: float
    rate: float
    # For how long the value has followed it.
    hours: float
    # The rms change that the value makes by itself in that time.
    wander: float = 0.0


class _Ramp(NamedTuple):
    trend: Trend
    steady: bool

    @property
    def prominence(self) -> float:
        rise = abs(self.trend.rate) * self.trend.hours
        return rise / self.trend.wander if self.trend.wander else math.inf if rise else 0.0


def without_steps(minutes: FloatArray, steps: Iterable[int]) -> FloatArray:
    """A series whose zero was moved at these indices, as if it had always had the present zero."""
    joined = minutes.copy()
    inside = sorted(step for step in steps if 0 <= step < len(joined))
    # The minute of a step is a mixture of before and after.
    joined[inside] = np.nan
    known = np.flatnonzero(np.isfinite(joined))
    for after in np.unique(np.searchsorted(known, inside)):
        if after == len(known):
            joined[:] = np.nan
        elif after:
            joined[: known[after]] += joined[known[after]] - joined[known[after - 1]]
    return joined


def with_whole_last_minute(minutes: FloatArray, share: float) -> FloatArray:
    """Fill up the last minute, of which only this share has passed, from the one before.

    The mean of a few seconds is noisier than the others, and would seem to have left the line.
    """
    whole = share * minutes[-1] + (1 - share) * minutes[-2]
    return minutes if math.isnan(whole) else np.append(minutes[:-1], whole)


def find_trend(minutes: FloatArray) -> Trend | str:
    """The trend at the end of a week of one-minute means, NaN where unknown, or why it has none."""
    known = minutes[np.isfinite(minutes)]
    if len(known) < _HORIZONS[0]:
        return _TOO_SHORT
    ramps = [ramp for horizon in _HORIZONS if (ramp := _fit(minutes, horizon))]
    if not ramps:
        return _TOO_SHORT
    clear = [ramp for ramp in ramps if ramp.prominence >= _STANDS_OUT]
    steady = [
        ramp
        for ramp in clear
        if ramp.steady and abs(known[-1] - ramp.trend.value) <= _ON_THE_LINE * ramp.trend.wander
    ]
    if not steady:
        return _UNSTEADY if clear else _WANDER
    return max(steady, key=lambda ramp: ramp.prominence).trend


def _fit(minutes: FloatArray, horizon: int) -> _Ramp | None:
    """Fit x(t) = level + rate * max(0, t - onset), by least squares for each onset in turn.

    It is steady unless a ramp that has stopped fits much better. A step is such a ramp.
    """
    size, recent = horizon // _BLOCKS, minutes[-horizon:]
    means = block_means(recent, size)
    known = np.isfinite(means)
    if 2 * known.sum() < _BLOCKS:
        return None
    # In minutes, with 0 at the latest. A block with gaps lies where its known minutes do.
    ages = np.where(np.isfinite(recent), np.arange(1.0 - horizon, 1), np.nan)
    times, means = block_means(ages, size)[known], means[known]
    shapes = np.maximum(times - times[:, None], 0)
    centred, spread = shapes - shapes.mean(1, keepdims=True), means - means.mean()
    overlaps, products = centred @ spread, centred @ centred.T
    # How much of the spread is explained by a ramp from each time to each later one, and then flat.
    starts, ends = np.triu_indices(len(times), 1)
    sizes = products[starts, starts] + products[ends, ends] - 2 * products[starts, ends]
    explained = (overlaps[starts] - overlaps[ends]) ** 2 / sizes
    going_on = (ends == len(times) - 1) & (ends - starts >= _SHORTEST - 1)
    pair = int(np.argmax(np.where(going_on, explained, -1)))
    best, left = starts[pair], np.maximum(spread @ spread - explained, 0)
    onset, rate = times[best], overlaps[best] / sizes[pair]
    level = means.mean() - rate * shapes[best].mean()

    residual = recent - level - rate * np.maximum(ages - onset, 0)
    length = round(-onset)
    wander = max(math.sqrt(2 * np.nanmean(residual**2)), _usual_change(minutes[:-length], length))
    steady = bool(left.min() >= _STEADY * left[pair])
    return _Ramp(Trend(float(level - rate * onset), float(60 * rate), length / 60, wander), steady)


def _usual_change(past: FloatArray, lag: int) -> float:
    """The rms change in `lag` minutes, as a daily cycle makes it. A few old faults do not count."""
    changes = np.abs(past[lag:] - past[:-lag])
    changes = changes[np.isfinite(changes)]
    # For a normal distribution, the median size is 0.6745 of the rms.
    return float(np.median(changes)) / 0.6745 if len(changes) >= lag else 0.0


def next_limit(trend: Trend, band: Band) -> tuple[float, float]:
    """The limit that a trend reaches next, and in how many hours: 0 once past the major one."""
    minor, major = (band.high, band.hihi) if trend.rate > 0 else (band.low, band.lolo)
    limit = minor if (minor - trend.value) / trend.rate > 0 else major
    return limit, max((limit - trend.value) / trend.rate, 0.0)
