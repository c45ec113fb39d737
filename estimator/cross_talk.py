"""The coupler's cross-talk from the reflected wave into the forward channel."""

import math
from collections.abc import Sequence

import numpy as np

from estimator.model import FORWARD, PICKUP, REFLECTED, ComplexArray

__all__ = ["fit_cross_talk"]


def fit_cross_talk(
    pulses: Sequence[ComplexArray], off: int, bandwidth: float
) -> tuple[complex, int]:
    """Raw forward over raw reflected in the decay, where true forward is zero.

    Also returns the first sample that is free of the amplifier's tail.
    """
    stop = min(off + max(32, round(2 / bandwidth)), *(pulse.shape[1] for pulse in pulses))
    decay = np.array([pulse[:, off:stop] for pulse in pulses])
    # Correlating with the pickup keeps the noise of the other two from biasing their ratio.
    forward, reflected, energy = (
        np.sum(decay[:, row] * decay[:, PICKUP].conj(), axis=0)
        for row in (FORWARD, REFLECTED, PICKUP)
    )
    late = slice(2 * forward.size // 3, None)
    leak = forward[late].sum() / energy[late].sum()
    noise = np.std((forward - leak * energy)[late] / np.sqrt(energy[late].real))
    first = 0
    for first in range(late.start):
        rest = slice(first + 1, None)
        tail = forward[first] / energy[first] - forward[rest].sum() / energy[rest].sum()
        if abs(tail) <= 2 * noise / math.sqrt(energy[first].real) + 1e-9:
            break
    # The tail is still there, just under the noise.
    first = min(late.start, first + 1 + first // 5)
    return complex(forward[first:].sum() / reflected[first:].sum()), off + first
