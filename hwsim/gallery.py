"""The air temperature of a klystron gallery, and how a cable follows it."""

import math

import numpy as np
from scipy.linalg.blas import dtbsv

from llrfdiag.estimator.model import FloatArray

DAY_S = 86400.0
MEAN_CELSIUS = 24.0
# The amplitude of the daily swing, which peaks at this time of day, and of its second harmonic.
_DAILY_K, _PEAK_S, _HALF_DAILY_K = 1.5, 15 * 3600.0, 0.3
# The rms and the correlation time: of the sunshine, as a share of the daily swing; of the weather,
# which comes through walls with this time constant; and of the air conditioning and doors.
_SUNSHINE, _SUNSHINE_S = 0.3, DAY_S
_WEATHER_K, _WEATHER_S, _WALLS_S = 1.3, 3 * DAY_S, 4 * 3600.0
_DRAUGHTS_K, _DRAUGHTS_S = 0.2, 1800.0


def _recursion(kicks: FloatArray, keep: float) -> FloatArray:
    """u[k] = keep u[k - 1] + kicks[k]. scipy.signal would add a second to the simulator's start."""
    return np.asarray(dtbsv(1, np.full((2, kicks.size), -keep, order="F"), kicks, lower=1, diag=1))


def low_pass(series: FloatArray, step_s: float, lag_s: float) -> FloatArray:
    """lag du/dt = series - u, from u = series."""
    keep = math.exp(-step_s / lag_s) if lag_s else 0.0
    return np.asarray(series[0] + _recursion((1 - keep) * (series - series[0]), keep))


def wander(
    rng: np.random.Generator, size: int, step_s: float, rms: float, correlation_s: float
) -> FloatArray:
    """A stationary Ornstein-Uhlenbeck process."""
    keep = math.exp(-step_s / correlation_s)
    kicks = rms * rng.standard_normal(size)
    kicks[1:] *= math.sqrt(1 - keep**2)
    return _recursion(kicks, keep)


def gallery_temperature(rng: np.random.Generator, times_s: FloatArray) -> FloatArray:
    """In degrees Celsius, at evenly spaced POSIX times."""
    size, step_s = times_s.size, float(times_s[1] - times_s[0])
    phase = 2 * np.pi * (times_s - _PEAK_S) / DAY_S
    daily = _DAILY_K * np.cos(phase) + _HALF_DAILY_K * np.cos(2 * phase)
    daily *= 1 + wander(rng, size, step_s, _SUNSHINE, _SUNSHINE_S)
    weather = low_pass(wander(rng, size, step_s, _WEATHER_K, _WEATHER_S), step_s, _WALLS_S)
    return MEAN_CELSIUS + daily + weather + wander(rng, size, step_s, _DRAUGHTS_K, _DRAUGHTS_S)
