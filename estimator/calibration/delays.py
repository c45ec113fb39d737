"""The delays of the pickup and the reflected channel against the forward one, to a whole sample.

Only with the right delays do forward and reflected add up to the pickup across every edge.
"""

import numpy as np

from llrfdiag.estimator.model import FORWARD, PICKUP, REFLECTED, ComplexArray


def split_delay(delay: float) -> tuple[int, tuple[float, float]]:
    """`ReceiverCorrection`'s shift and taps for a delay in samples: parabolic interpolation."""
    shift = round(delay)
    part = delay - shift
    return shift, (part * (1 - part) / 2, part * (1 + part) / 2)


def advanced(waves: ComplexArray, delay: float) -> ComplexArray:
    """Waves [..., samples] with a delay undone, as by `ReceiverCorrection`. The ends are held."""
    shift, (before, after) = split_delay(delay)
    wide = np.take(waves, np.arange(-1, waves.shape[-1] + 1) + shift, axis=-1, mode="clip")
    return (1 + before - after) * wide[..., 1:-1] + after * wide[..., 2:] - before * wide[..., :-2]


def whole_delays(
    summaries: ComplexArray, start: int, stop: int, block: int, reach: int
) -> list[int]:
    """The delays of y and r, up to `reach` samples, that minimise |y - a f - b r - offset|^2.

    summaries [3, summaries, samples] are weighted sums of the pulses, with their mean first. The
    fit is on blocks of the forward channel's samples from `start` to `stop`.
    """
    trials = np.arange(-reach, reach + 1)
    edges = np.arange(start, stop + 1, block) + trials[:, None] + reach
    padded = np.pad(summaries, ((0, 0), (0, 0), (reach + 1, reach)), "edge")
    # [channel, trial, rows]
    sums = (
        np.diff(np.cumsum(padded, axis=-1)[..., edges]).swapaxes(1, 2).reshape(3, trials.size, -1)
    )
    offset = (np.arange(sums.shape[-1]) < edges.shape[1] - 1) + 0j
    fixed, _ = np.linalg.qr(np.column_stack([sums[FORWARD, reach], offset]))
    y, r = (rows - rows @ fixed.conj() @ fixed.T for rows in sums[[PICKUP, REFLECTED]])
    explained = np.abs(y @ r.conj().T) ** 2 / (np.sum(np.abs(r) ** 2, axis=1) + 1e-300)
    left = np.sum(np.abs(y) ** 2, axis=1)[:, None] - explained
    return [int(trials[k]) for k in np.unravel_index(left.argmin(), left.shape)]
