"""When the forward wave ended, to a fraction of a sample."""

import math
from typing import NamedTuple

from llrfdiag.estimator.compilable import compilable
from llrfdiag.estimator.jit import compiled
from llrfdiag.estimator.model import ComplexArray
from llrfdiag.estimator.phasor import power, root_sum_square

# An edge goes on for as long as the wave falls by this share of its steepest fall.
_STILL_FALLING = 0.25
# A sample does not show where in its interval the edge was, and filters and the trigger add to it.
_SAMPLING_SIGMA = 0.5
# The middle of a soft edge is known to this share of its length, whatever its shape.
_SOFT_SIGMA = 0.1


class RfEnd(NamedTuple):
    """In samples. Sample k stands for the time from k to k + 1. NaN if RF outlasts the record."""

    time: float
    sigma: float
    # The last sample before the edge, and the first after it.
    start: int
    stop: int


@compiled
def _edge(wave: ComplexArray, first: int, end: int, share: float) -> tuple[float, int, int]:
    start, stop = end - 1, end
    high, low = math.sqrt(power(wave[start])), math.sqrt(power(wave[stop]))
    steepest, area = high - low, high
    while start > first:
        size = math.sqrt(power(wave[start - 1]))
        if not size - high > share * steepest:
            break
        steepest, start, high, area = max(steepest, size - high), start - 1, size, area + size
    while stop < wave.size - 1:
        size = math.sqrt(power(wave[stop + 1]))
        if not low - size > share * steepest:
            break
        steepest, stop, low, area = max(steepest, low - size), stop + 1, size, area + low
    if not high > low:
        return float(end), start, stop
    return start + (area - low * (stop - start)) / (high - low), start, stop


@compilable
def time_rf_end(wave: ComplexArray, first: int, end: int) -> RfEnd:
    """The time of the step that has the area of the wave's falling edge:

        time = start + sum(|F[k]| - |F[stop]|) / (|F[start]| - |F[stop]|),   start <= k < stop

    `wave` [samples] has data from the sample `first`, and its edge passes the sample `end`.
    """
    if not first < end < wave.size:
        return RfEnd(math.nan, math.nan, end, end)
    time, start, stop = _edge(wave, first, end, _STILL_FALLING)
    return RfEnd(time, root_sum_square(_SAMPLING_SIGMA, _SOFT_SIGMA * (stop - start)), start, stop)
