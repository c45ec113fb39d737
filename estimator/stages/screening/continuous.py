"""Tells a record of continuous (CW) operation from a pulse: its field is there from the start.

The fill is the one stretch in which the field changes with no beam and a known loss. Without it,
the scale and phase of the forward wave cannot be told from beam and detuning, even if a trip gives
the record a decay. Only the pickup's amplitude is asked, so a running phase makes no difference.
"""

import math

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.model import FORWARD, PICKUP, REFLECTED, ComplexArray, FloatArray, Windows
from llrfdiag.estimator.reasons import Code
from llrfdiag.estimator.stages.screening.edges import rf_edges

CONTINUOUS = Code(
    "continuous",
    "the pickup shows no fill, so the RF looks continuous (CW), which is not supported",
    "If it is pulsed, start the record before the field has risen",
    inline=True,
)
OR_CONTINUOUS = Code("or_continuous", "{first}. Otherwise, {continuous}")
# The median of a stretch that is so many times as long as the fill is the flattop's level.
_FILLS_AHEAD = 4


def _amplitude(wave: ComplexArray | FloatArray) -> FloatArray:
    """From the first sample with data on, with each lone glitch bridged by a median of three."""
    size = np.abs(wave)
    size[~(size < 1e90)] = 0
    # A delayed channel starts with zeros, which are no data.
    size = size[int((size > 0).argmax()) :]
    before, here, after = size[:-2], size[1:-1], size[2:]
    return np.asarray(np.clip(here, np.minimum(before, after), np.maximum(before, after)))


def _quantile(values: FloatArray, share: float = 0.5) -> float:
    """As `np.quantile`, which takes ten times as long for a record. By default the median."""
    ordered, place = np.sort(values), share * (values.size - 1)
    below, above = float(ordered[math.floor(place)]), float(ordered[math.ceil(place)])
    return below + (above - below) * (place % 1)


def _spread(values: FloatArray) -> float:
    """A robust sigma: the median distance from the centre is two thirds of a Gaussian's."""
    return 1.5 * _quantile(np.abs(values - _quantile(values)))


def _builds_up(wave: ComplexArray | FloatArray, on: int = 0) -> bool:
    """Whether a wave [samples, until RF ends] rises as a field does in the fill.

    The rise may begin at any sample up to `on`, or may have begun before the record did. A field
    that only wanders comes back to where it started, or moves as much later on.
    """
    size = _amplitude(wave)
    if size.size < tuning.FEWEST_SAMPLES:
        return False
    start = min(size[0], size[min(max(on - (wave.size - 2 - size.size), 0), size.size - 1)])
    if start < tuning.WEAK_FIELD * size.max():
        return True
    # What follows an arc or a quench says nothing of the level before it.
    size = size[: np.flatnonzero(size >= size.max() / 2)[-1] + 1]
    level = _quantile(size)
    later = _quantile(size[int((size >= level).argmax()) :], tuning.WEAK_FIELD)
    wander = max(tuning.SETTLED * level, tuning.SIGNIFICANCE * _spread(size))
    return bool(level - start > wander or start < (1 - tuning.WEAK_FIELD) * later)


def _stands_out_of_noise(size: FloatArray, wave: ComplexArray) -> bool:
    """Whether the amplitude at the start is a field's. That of noise changes by its own size."""
    first = np.abs(wave[np.isfinite(wave) & (wave != 0)][: tuning.BLOCKS])
    return bool(_quantile(size[: tuning.BLOCKS]) > tuning.COVERAGE * _spread(np.diff(first)))


def is_continuous(pulse: ComplexArray, on: int = 0) -> bool:
    """Whether a raw record [channels, samples] starts with a field, and shows no fill.

    `on` is the sample at which RF is said to come on, if that is known.
    """
    pickup, forward = pulse[PICKUP], _amplitude(pulse[FORWARD])
    size = _amplitude(pickup)
    if np.count_nonzero(size) < tuning.FEWEST_SAMPLES or not _stands_out_of_noise(size, pickup):
        return False
    # A slow decay would pass for wander. But a dead or swapped forward wave does not show the end.
    end = pickup.size
    if forward.size >= tuning.FEWEST_SAMPLES:
        end += rf_edges(forward, 2 * tuning.FEWEST_SAMPLES)[1] - forward.size
    return not (_builds_up(pickup[:end], on) or _builds_up(pickup, on))


def is_never_off(wave: ComplexArray) -> bool:
    """Whether a raw wave [samples] is a live signal from the record's start to its end."""
    size = _amplitude(wave)
    if size.size < tuning.FEWEST_SAMPLES:
        return False
    return bool(np.ptp(size) and min(size[0], size[-1]) > tuning.WEAK_FIELD * size.max())


def monitor_builds_up(pulse: ComplexArray, on: int = 0) -> bool:
    """Whether forward or reflected rises from nothing, and so may be the field by another name."""
    for size in map(_amplitude, pulse[[FORWARD, REFLECTED]]):
        # A trip gives reflected a peak, so the start is held against the usual level instead.
        early = size[: on + (size.size - on) // 2]
        if early.size > on and min(size[0], size[on]) < tuning.WEAK_FIELD * _quantile(early[on:]):
            return True
    return False


def fills_on_time(pulse: ComplexArray, windows: Windows) -> bool:
    """Whether the field rises where `timing_s` puts the fill, whatever a fault does to it later."""
    # A small rise shows only against a stretch of flattop that is longer than itself.
    stops = (windows.flattop, min(windows.off, _FILLS_AHEAD * windows.flattop))
    return any(_builds_up(pulse[PICKUP, :stop], windows.on) for stop in stops)
