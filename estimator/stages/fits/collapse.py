"""A field that vanishes as RF ends: too late for the drive to show the loss, and with no decay.

    -d|x|/dt <= w (|x| + |b| - the part of F along x)

holds for a healthy cavity, with a beam b as large as the field, or as the drive shows it to be. A
field that falls faster and stays away has met a loss, which is at least the rate of that fall.
"""

import math

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.compilable import compilable
from llrfdiag.estimator.model import ComplexArray
from llrfdiag.estimator.stages.waves import Waves


@compilable
def last_stretch(end: int, block: int) -> int:
    """The sample from which a loss is too near to the `end` of RF for the drive to show it."""
    return end - tuning.FEWEST_SAMPLES // 2 - max(block, tuning.FEWEST_SAMPLES)


@compilable
def vanishing(
    field: ComplexArray, first: int, end: int, noise: float, bandwidth: float
) -> tuple[int, float]:
    """The sample by which the field [samples] is under a floor, and that floor; 0 if it is not.

    The arguments are those of `sudden_loss`.
    """
    stop = min(field.size, end + max(tuning.FEWEST_SAMPLES // 2, round(1 / bandwidth)))
    held = abs(field[first])
    floor = max(tuning.FREE_DECAY * held, tuning.COVERAGE * noise)
    return stop if abs(field[stop - 1]) < floor < tuning.WEAK_FIELD * held else 0, floor


def sudden_loss(waves: Waves, first: int, end: int, noise: float, bandwidth: float) -> float:
    """The half-bandwidth w Ts during the fall, or NaN if the field did not vanish.

        max(log(|x| before / |x| after) / samples,  (fall of |x| + what F fed in) / sum |x|)

    The fall may begin at sample `first`. It is over a time constant after `end`, where RF ended.
    """
    field, held = waves.pickup, abs(waves.pickup[first])
    stop, floor = vanishing(field, first, end, noise, bandwidth)
    if not stop:
        return math.nan
    size, samples = np.abs(field[first:stop]), np.arange(first, stop)
    healthy = held * np.exp(-bandwidth * np.maximum(samples - end, 0))
    gone = int((size < floor).argmax())
    there = int(np.flatnonzero(size[:gone] >= (1 - tuning.WEAK_FIELD) * healthy[:gone])[-1])
    after = slice(first + gone, stop)
    # Beam drives a field through zero, and a failed pickup loses it alone.
    if not all(abs(wave[after]).mean() < 2 * floor for wave in (field, waves.port)):
        return math.nan
    # Channels that all stand still hold the zeros of a record that has ended.
    if all((wave[after] == wave[stop - 1]).all() for wave in (field, waves.forward)):
        return math.nan
    drive = (waves.forward[first : first + gone] * field[first : first + gone].conj()).real
    drive /= size[:gone]
    beam = max(held, drive[0] - held)
    healthy_fall = bandwidth * np.sum(np.maximum(0, size[:gone] + beam - drive)[there:])
    if not size[there] - size[gone] > healthy_fall:
        return math.nan
    left = max(size[gone], noise, tuning.LEAST_NOISE)
    rate = math.log(size[there] / left) / (gone - there)
    # The drive may prop the field up on its way down. What it fed in has been lost as well.
    fed = bandwidth * np.sum(drive[there:] - max(0.0, drive[0] - held))
    stored = np.sum(size[there:gone] + size[there + 1 : gone + 1]) / 2
    return max(rate, float((size[there] - size[gone] + fed) / stored))
