"""Takes off the zeros with which the appliance pads each array to its record's NELM.

Left on, they would pass for a field that vanishes in the middle of its decay.
"""

import math
from collections.abc import Sequence

import numpy as np

from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.tuning import LONGEST_DELAY
from llrfdiag.ioc.config import CavityConfig, Inputs

__all__ = ["seems_padded", "unpadded"]


def _filled(values: FloatArray, per_sample: int) -> int:
    """The number of samples up to the last that is not zero."""
    if len(values) and values[-1] != 0:
        return math.ceil(len(values) / per_sample)
    nonzero = np.flatnonzero(values)
    return int(nonzero[-1]) // per_sample + 1 if nonzero.size else 0


def unpadded(inputs: Inputs, arrays: Sequence[FloatArray]) -> Sequence[FloatArray]:
    """One array for each of `inputs.sources`, ending where the last measured channel ends.

    A command ends in zeros of its own, so it cannot show where the padding begins. A packed
    array whose last block is the command is therefore left as it is.
    """
    if inputs.packed:
        blocks = 2 * len(inputs.channels)
        samples = 0 if inputs.channels[-1] == "drive" else _filled(arrays[0], blocks)
        return [arrays[0][: blocks * samples]] if samples else arrays
    channels = [(name, key) for name, each in inputs.by_channel.items() for key in each.form]
    steps = [2 if key == "interleaved" else 1 for _, key in channels]
    filled = dict.fromkeys(inputs.by_channel, 0)
    for (name, _), values, step in zip(channels, arrays, steps, strict=True):
        filled[name] = max(filled[name], _filled(values, step))
    samples = max(count for name, count in filled.items() if name != "drive")
    if not samples:
        return arrays
    return [
        values[: step * max(samples, filled[name])]
        for (name, _), values, step in zip(channels, arrays, steps, strict=True)
    ]


def seems_padded(config: CavityConfig, values: FloatArray) -> bool:
    """Whether a packed array that `unpadded` must leave ends in more zeros than its command has."""
    inputs, filled = config.inputs, _filled(values, 1)
    if not inputs.packed or inputs.channels[-1] != "drive" or not filled:
        return False
    samples = len(values) // (2 * len(inputs.channels))
    # The command stops at RF off or, by its chain's delay, a little before. Its Q may be all zero.
    surplus = len(values) - filled - (samples - config.cavity.windows.off)
    return surplus > LONGEST_DELAY and abs(surplus - samples) > LONGEST_DELAY
