"""One pulse's cavity equation as a linear table, for `forward_scale` to solve.

Each row is one sample, along the field (first half) or across it (second half). Each column
belongs to one real unknown, but for the target.
"""

import math

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray

from llrfdiag.estimator.jit import brief
from llrfdiag.estimator.model import ComplexArray, FloatArray, Windows

__all__ = [
    "ALWAYS",
    "BEAM",
    "DETUNING",
    "KINKS",
    "LOSS",
    "MAX_ORDER",
    "SHARED",
    "TARGET",
    "distorted_stretches",
    "equations",
    "low_pass",
]

MAX_ORDER = 24
# Filters smear the beam's edges; what is left of each is a sum of tails with these ratios.
_TAILS = (0.0, 0.4, 0.7)
_STRETCHES = 3


def _after(previous: list[int], count: int) -> list[int]:
    return list(range(previous[-1] + 1, previous[-1] + 1 + count))


# Forward and its slope, two columns each, and the target.
SHARED, TARGET = list(range(5)), 4
# The beam and the tails of its edges.
BEAM = _after(SHARED, 2 + 4 * len(_TAILS))
# A fresh start at the first sample and after each distorted stretch, and forward's curvature.
ALWAYS = _after(BEAM, 2 * (1 + _STRETCHES) + 1)
KINKS = _after(ALWAYS, 3)
DETUNING = _after(KINKS, MAX_ORDER + 1)
LOSS = _after(DETUNING, MAX_ORDER + 1)


@brief
def low_pass(columns: ComplexArray, keep: float) -> None:
    """Put each column through y[k] = keep y[k - 1] + x[k], in place."""
    for k in range(1, columns.shape[0]):
        for j in range(columns.shape[1]):
            columns[k, j] += keep * columns[k - 1, j]


def distorted_stretches(missed: FloatArray, first: int) -> list[tuple[int, int]]:
    """The worst short runs of samples in which the channels disagree, as unequal filters do.

    `missed` is the size of the coupler's residual, from sample `first` on.
    """
    bad = missed > 5 * np.median(missed) + 1e-9 * missed.max()
    near = np.convolve(bad, np.ones(7), "same") > 0
    bounds = np.flatnonzero(np.diff(near, prepend=False, append=False)).reshape(-1, 2)
    runs = [(start, stop) for start, stop in bounds.tolist() if stop - start < missed.size / 8]
    runs.sort(key=lambda run: -missed[run[0] : run[1]].sum())
    return [(first + start, first + stop) for start, stop in runs[:_STRETCHES]]


def equations(
    field: ComplexArray,
    forward: ComplexArray,
    windows: Windows,
    bandwidth: float,
    distorted: list[tuple[int, int]],
    span: tuple[int, int],
) -> FloatArray:
    """The table of a span of one pulse, in whose `windows` RF off is where it was seen."""
    sample = np.arange(max(1, span[0]), min(field.size, span[1]) - 1)
    middle = (field[sample] + field[sample + 1]) / 2
    target = (field[sample + 1] - field[sample]) * 0.5 / math.tanh(bandwidth / 2) + middle
    slope = forward[sample + 1] - forward[sample]
    # Filters round the steps of forward, which its curvature takes up.
    curvature = slope - forward[sample] + forward[sample - 1]
    gate = (sample >= windows.beam_on) & (sample < windows.beam_off)
    tails = [
        gate.any() * (sample >= edge) * ratio ** np.clip(sample - edge, 0, 200)
        for edge in (windows.beam_on, windows.beam_off)
        for ratio in _TAILS
    ]
    fresh = [sample[0], *(end for _, end in distorted), *[-1] * (_STRETCHES - len(distorted))]
    # The Lorentz force follows the field, so the detuning may change its course at RF off.
    since_off = np.maximum(0, (sample - windows.off + 1) / sample.size)
    kinks = [1j * middle * since_off**n for n in (1, 2, 3)]
    smooth = middle[:, None] * legvander(np.linspace(-1, 1, sample.size), MAX_ORDER)

    def both(*waves: NDArray[np.generic]) -> list[ComplexArray]:
        return [np.multiply(unit, wave) for wave in waves for unit in (1 + 0j, 1j)]

    own = both(gate, *tails, *(sample == start for start in fresh))
    shared = [*both(forward[sample], slope), target]
    columns = np.column_stack([*shared, *own, curvature, *kinks, 1j * smooth, smooth])
    columns *= np.exp(-1j * np.angle(middle))[:, None]
    sound = np.ones((sample.size, 1))
    for start, end in distorted:
        sound[(sample >= start) & (sample < end)] = 0
    columns *= sound
    # Integrating through the cavity's own low-pass leaves the noise nearly white.
    low_pass(columns, math.exp(-bandwidth))
    return np.vstack([columns.real * sound, columns.imag * sound])
