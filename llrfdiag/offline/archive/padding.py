"""Takes off the zeros with which the appliance pads each array to its record's NELM.

Left on, they would pass for a field that vanishes in the middle of its decay.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from llrfdiag.config import CavityConfig, ChannelInput, Inputs
from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.reasons import Code
from llrfdiag.estimator.tuning import LONGEST_DELAY
from llrfdiag.formats.decoding import DecodeError

_ENDS_IN_ZEROS = Code(
    "ends_in_zeros",
    "the last channel of {name} ends in zeros, which cannot be told from the appliance's "
    "padding: make the PV's NELM its length, or archive each channel apart",
)


def _filled(values: FloatArray, per_sample: int) -> int:
    """The number of samples up to the last that is not zero."""
    if len(values) and values[-1] != 0:
        return math.ceil(len(values) / per_sample)
    nonzero = np.flatnonzero(values)
    return int(nonzero[-1]) // per_sample + 1 if nonzero.size else 0


def _fades_to_zeros(values: FloatArray, blocks: int, samples: int) -> bool:
    """Whether the last two blocks, if they have so many samples, end among zeros of their own."""
    zeros = sliding_window_view(values == 0, blocks)
    late, last_block = samples // 8, (blocks - 1) * samples
    ends = (last_block, last_block + samples - blocks)
    return any(zeros[end - late : end].all(axis=1).any() for end in ends)


def _unpadded_blocks(name: str, values: FloatArray, blocks: int) -> FloatArray:
    """A cut in a channel's own zeros would move each block against the one before."""
    samples, most = _filled(values, blocks), len(values) // blocks
    if not samples:
        return values
    if samples >= most or not _fades_to_zeros(values, blocks, samples):
        return values[: blocks * samples]
    # If nothing is padded, the last channel's I ends in zeros as its Q does.
    if values[(blocks - 1) * most - 1] == 0:
        return values
    raise DecodeError(_ENDS_IN_ZEROS(name=name))


def unpadded(config: CavityConfig, arrays: Sequence[FloatArray]) -> Sequence[FloatArray]:
    """One array for each of `inputs.sources`, ending where the last measured channel ends.

    A command ends in zeros of its own, so it cannot show where the padding begins. A packed
    array whose last block is the command is therefore left as it is. Raises DecodeError.
    """
    required = config.inputs.required
    count = len(required.sources)
    kept = list(_unpadded(config, required, arrays[:count]))
    # An auxiliary channel may end in zeros of its own, so it goes by the length of the others.
    least = len(kept[0]) // (2 * len(required.channels) or _step(required.by_channel["pickup"]))
    for channel in config.inputs.apart.values():
        own, step = arrays[len(kept) :][: len(channel.form)], _step(channel)
        samples = max(least, *(_filled(values, step) for values in own))
        kept += [values[: step * samples] for values in own]
    return kept


def _step(channel: ChannelInput) -> int:
    """The values that each of its arrays has for one sample."""
    return 2 if channel.interleaved else 1


def _unpadded(
    config: CavityConfig, inputs: Inputs, arrays: Sequence[FloatArray]
) -> Sequence[FloatArray]:
    if inputs.packed:
        if inputs.channels[-1] == "drive":
            return arrays
        return [_unpadded_blocks(inputs.packed, arrays[0], 2 * len(inputs.channels))]
    channels = [(name, key) for name, each in inputs.by_channel.items() for key in each.form]
    steps = [_step(inputs.by_channel[name]) for name, _ in channels]
    filled = dict.fromkeys(inputs.by_channel, 0)
    for (name, _), values, step in zip(channels, arrays, steps, strict=True):
        filled[name] = max(filled[name], _filled(values, step))
    samples = max(count for name, count in filled.items() if name != "drive")
    if not samples:
        return arrays
    kept = {name: max(samples, count) for name, count in filled.items()}
    # A command that stops well before RF off may be a short table. The decoder sees to those.
    if 0 < filled.get("drive", 0) < config.cavity.windows.off - LONGEST_DELAY:
        kept["drive"] = filled["drive"]
    return [
        values[: step * kept[name]]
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
