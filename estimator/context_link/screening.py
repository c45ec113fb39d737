"""What must not be fitted: outliers, a stuck sensor, and the steps that faults make."""

import numpy as np
from numpy.typing import NDArray

from llrfdiag.estimator.model import FloatArray

Indices = NDArray[np.intp]

# A change from one point to the next of this many times the usual one is no wander.
_JUMP_SIGMAS = 5.0
# The usual change is this quantile of the changes' sizes, which is so many sigmas of a normal
# distribution. The median would be 0 for a quantised sensor.
_USUAL_QUANTILE, _USUAL_SIGMAS = 0.9, 1.645
# Each step is a column of the fit. Smaller ones beyond this many count as a random walk.
_MOST_STEPS = 24
# A sensor is stuck if it repeats one number for this long, and this many times as long as usual.
_STUCK_S, _STUCK_TIMES_USUAL = 3 * 3600.0, 6
# A reading is an error code if it lies this many times the PV's usual range outside that range.
_FAR_RANGES, _USUAL_RANGE = 2.0, (0.1, 0.9)


def _jump(series: FloatArray) -> float:
    sizes = np.abs(np.diff(series))
    at = int(_USUAL_QUANTILE * sizes.size)
    return _JUMP_SIGMAS * float(np.partition(sizes, at)[at]) / _USUAL_SIGMAS


def without_outliers(series: FloatArray) -> FloatArray:
    """A series without gaps, with each outlier of one or two points set to its local median."""
    padded = np.concatenate([series[2:0:-1], series, series[-2:-4:-1]])
    medians = np.sort(np.lib.stride_tricks.sliding_window_view(padded, 5), axis=1)[:, 2]
    return np.where(np.abs(series - medians) > _jump(series), medians, series)


def find_steps(series: FloatArray) -> Indices:
    """The first point after each of the largest steps of a series without gaps."""
    sizes = np.abs(np.diff(series))
    steps = np.flatnonzero(sizes > _jump(series))
    return steps[np.argsort(-sizes[steps])[:_MOST_STEPS]] + 1


def credible_readings(context: FloatArray, step_s: float) -> FloatArray:
    """A context PV's series, with NaN where its sensor was stuck or gave an error code."""
    known = np.flatnonzero(np.isfinite(context))
    readings = context[known]
    starts = np.flatnonzero(np.diff(readings, prepend=np.nan) != 0)
    runs = np.diff(starts, append=readings.size)
    run = np.repeat(runs, runs)
    stuck = (run * step_s >= _STUCK_S) & (run >= _STUCK_TIMES_USUAL * np.median(run))
    low, high = np.quantile(readings[~stuck], _USUAL_RANGE)
    far = np.abs(readings - np.clip(readings, low, high)) > _FAR_RANGES * (high - low)
    kept = ~stuck & ~far
    credible = np.full(context.size, np.nan)
    credible[known[kept]] = without_outliers(readings[kept])
    return credible
