"""The coupler's cross-talk from the reflected wave into the forward channel."""

import math
from collections.abc import Sequence

import numpy as np

from llrfdiag.estimator.model import FORWARD, PICKUP, REFLECTED, ComplexArray, FloatArray

__all__ = ["fit_cross_talk"]


def _beside_tail(forward: ComplexArray, reflected: ComplexArray, slowest: float) -> complex:
    """The leak, fitted together with an exponential tail of the amplifier."""

    def fit(ratio: float) -> tuple[float, complex]:
        columns = np.column_stack([reflected, ratio ** np.arange(forward.size)])
        weights = np.linalg.lstsq(columns, forward, rcond=None)[0]
        return float(np.linalg.norm(forward - columns @ weights)), complex(weights[0])

    return min(map(fit, np.linspace(0, slowest, 40)), key=lambda each: each[0])[1]


def fit_cross_talk(
    pulses: Sequence[ComplexArray], off: int, bandwidth: float
) -> tuple[complex, int]:
    """Raw forward over raw reflected in the decay, where true forward is zero.

    Also returns the first sample that is free of the amplifier's tail.
    """
    stop = min(off + max(32, round(2 / bandwidth)), *(pulse.shape[1] for pulse in pulses))
    decay = np.array([pulse[:, off:stop] for pulse in pulses])
    # Projecting on the pickup keeps the noise of the other two from biasing their ratio, and
    # leaves every sample with the same noise.
    field: FloatArray = np.linalg.norm(decay[:, PICKUP], axis=0) + 1e-300
    forward, reflected = (
        np.sum(decay[:, row] * decay[:, PICKUP].conj(), axis=0) / field
        for row in (FORWARD, REFLECTED)
    )

    def leak_from(first: int) -> complex:
        return complex(forward[first:] @ field[first:] / (reflected[first:] @ field[first:]))

    late = 2 * forward.size // 3
    noise = np.std((forward - leak_from(late) * reflected)[late:])
    tail = 0
    while tail < late and abs(forward[tail] - leak_from(tail + 1) * reflected[tail]) > 2 * noise:
        tail += 1
    # The tail is still there, just under the noise.
    free = min(late, tail + 1 + tail // 5)
    leak = leak_from(free)
    # A fast cavity has lost most of its field by then, so fitting the tail is less noisy than
    # waiting it out. It must agree with that, since not every tail is exponential.
    if free * bandwidth > 0.5:
        start = tail // 3
        early = _beside_tail(forward[start:], reflected[start:], math.exp(-2 * bandwidth))
        if abs(early - leak) < 3 * noise / np.linalg.norm(reflected[free:]):
            leak = early
    return leak, off + free
