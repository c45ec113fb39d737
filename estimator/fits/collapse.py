"""A field that vanishes as RF ends: too late for the drive to show the loss, and with no decay.

    |dx/dt| <= w (|x| + |b| + the part of F that opposes x)

holds for a healthy cavity, with a beam b no larger than the field that was held. A field that falls
faster than that and stays away has met a loss, which is at least the pace of that fall.
"""

import math

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.waves import Waves

__all__ = ["sudden_loss"]


def sudden_loss(waves: Waves, first: int, end: int, noise: float, bandwidth: float) -> float:
    """The loss in radians a sample, or NaN if the field did not vanish.

    Args:
        waves: the pulse.
        first: the sample from which the fall may begin. It is over a time constant after `end`.
        end: the sample at which RF ended.
        noise: the coupler's, in each of I and Q of one sample.
        bandwidth: the calibrated w Ts.
    """
    field = waves.pickup
    stop = min(field.size, end + max(tuning.FEWEST_SAMPLES // 2, round(1 / bandwidth)))
    held = abs(field[first])
    floor = max(tuning.FREE_DECAY * held, tuning.COVERAGE * noise)
    # Nearly every pulse leaves here.
    if not abs(field[stop - 1]) < floor < tuning.WEAK_FIELD * held:
        return math.nan
    size, samples = np.abs(field[first:stop]), np.arange(first, stop)
    healthy = held * np.exp(-bandwidth * np.maximum(samples - end, 0))
    gone = int((size < floor).argmax())
    there = int(np.flatnonzero(size[:gone] >= (1 - tuning.WEAK_FIELD) * healthy[:gone])[-1])
    after, fall = slice(first + gone, stop), slice(first + there, first + gone)
    # Beam drives a field through zero, and a failed pickup loses it alone.
    if not all(abs(wave[after]).mean() < 2 * floor for wave in (field, waves.port)):
        return math.nan
    # Channels that all stand still hold the zeros of a record that has ended.
    if all((wave[after] == wave[stop - 1]).all() for wave in (field, waves.forward)):
        return math.nan
    opposing = np.maximum(0, -(waves.forward[fall] * field[fall].conj()).real / size[there:gone])
    if not size[there] - size[gone] > bandwidth * np.sum(size[there:gone] + held + opposing):
        return math.nan
    left = max(size[gone], noise, tuning.LEAST_NOISE)
    return math.log(size[there] / left) / (gone - there)
