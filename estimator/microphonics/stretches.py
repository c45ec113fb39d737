"""Cuts a series of pulses into stretches that each have one steady pulse rate.

Within a stretch, time is counted in slots: pulse periods from its first pulse. A missed pulse
leaves its slot empty. The timestamps only say which slot a pulse has, so their jitter does no harm.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from llrfdiag.estimator.model import FloatArray

Slots = NDArray[np.int64]

FEWEST_PULSES = 32
# 17 s at 120 Hz. A pump or a fan does not keep its phase for much longer.
MOST_SLOTS = 2048
# The usual step from one known pulse to the next may be up to this many slots.
_SPARSEST = 4
# A pause of more than this share of a stretch cuts it in two.
_LONGEST_PAUSE = 0.25
# The pulses' timing is followed as a mean over this many. That mean may leave a steady rate by
# `_WANDER` slots, and single pulses may scatter about it until their phasors add up to `_IN_STEP`.
_FOLLOWED = 32
_WANDER = 0.2
_IN_STEP = 0.35
# Fewer pulses than this share are exceptions, and do not decide the rate.
_RARE = 0.1


class Stretch(NamedTuple):
    """The slot of each pulse, its value, and the slots in a second."""

    slots: Slots
    values: FloatArray
    rate_hz: float


def _period(steps: FloatArray) -> float:
    """The longest time of which the `steps` from pulse to pulse are whole multiples, all in s."""
    usual = float(np.quantile(steps, 0.5, method="lower"))
    steps = steps[steps < 2 * _SPARSEST * usual]
    best, best_match = usual, -1.0
    for parts in range(1, _SPARSEST + 1):
        period = usual / parts
        for _ in range(4):
            counts = np.rint(steps / period)
            period = steps.sum() / counts.sum()
        match = np.cos(2 * np.pi * steps / period).mean()
        # Steps of 3 and then steps of 4 are a change of rate. Mixed, they are a pattern of pulses.
        one_rate = np.mean(counts == 1) + np.mean(np.diff(counts) != 0) > _RARE
        if one_rate and match > best_match + 0.02:
            best, best_match = period, match
    return best


def _on_slots(times_s: FloatArray, values: FloatArray) -> Stretch | None:
    """None unless the pulses keep one rate."""
    turns = (times_s - times_s[0]) / _period(np.diff(times_s))
    timing = uniform_filter1d(np.exp(2j * np.pi * turns), _FOLLOWED, mode="mirror")
    late = np.unwrap(np.angle(timing)) / (2 * np.pi)
    slots = np.rint(turns - late)
    if np.abs(timing).min() < _IN_STEP:
        return None
    gain, start = np.polyfit(slots, late, 1)
    if np.abs(late - gain * slots - start)[_FOLLOWED // 4 : -_FOLLOWED // 4].max() > _WANDER:
        return None
    rate_hz = 1 / np.polyfit(slots, times_s - times_s[0], 1)[0]
    # Two pulses in one slot cannot both be right, and nothing says which is.
    slots, first, count = np.unique(slots.astype(np.int64), return_index=True, return_counts=True)
    alone = count == 1
    if alone.sum() < max(FEWEST_PULSES, (1 - 2 * _RARE) * times_s.size):
        return None
    return _thinned(Stretch(slots[alone], values[first[alone]], float(rate_hz)))


def _thinned(stretch: Stretch) -> Stretch:
    """If nearly all pulses are in every second slot, the rate is half, and so on."""
    slots, values, rate_hz = stretch
    for every in range(_SPARSEST, 1, -1):
        kept = slots % every == np.bincount(slots % every).argmax()
        if kept.sum() >= max(FEWEST_PULSES, (1 - _RARE) * slots.size):
            return _thinned(Stretch(slots[kept] // every, values[kept], rate_hz / every))
    return Stretch(slots - slots[0], values, rate_hz)


def steady_stretches(times_s: FloatArray, values: FloatArray) -> Iterator[Stretch]:
    """The stretches of a series with rising times [pulses], in s, and finite values [pulses].

    What is too long, has a long pause or changes its rate is cut in two, until it is steady.
    Pieces of fewer than `FEWEST_PULSES` are left out.
    """
    if times_s.size < FEWEST_PULSES:
        return
    steps, cut = np.diff(times_s), times_s.size // 2
    if times_s.size <= MOST_SLOTS:
        if steps.max() > _LONGEST_PAUSE * steps.sum():
            cut = int(steps.argmax()) + 1
        elif (stretch := _on_slots(times_s, values)) and stretch.slots[-1] < MOST_SLOTS:
            yield stretch
            return
    yield from steady_stretches(times_s[:cut], values[:cut])
    yield from steady_stretches(times_s[cut:], values[cut:])
