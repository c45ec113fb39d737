"""Where in a pulse the beam ended."""

import math

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.jit import compiled
from llrfdiag.estimator.model import ComplexArray, FloatArray

# The RF pulse is cut into so many slices, each of which is one bit of an integer.
SLICES = 62
# The beam is on above the first share of its level, and then off below the second.
ON, OFF = 0.75, 0.25


@compiled
def beam_ends(steps: ComplexArray, extra_loss: float, level: float, stop: int, blocks: int) -> int:
    """A bit for each of the `SLICES` in which the load falls from the beam's `level` to nothing.

    `steps` is the `cavity_residual`, which is read up to the step `stop`. The RF pulse has so many
    `blocks`. The loss and the level are in half-bandwidths.
    """
    ends, on, half, per_level = 0, False, 0, -1 / (3 * level)
    for j in range(1, min(stop, steps.shape[1]) - 1):
        three = (steps[0, j - 1] + steps[0, j] + steps[0, j + 1]).real
        share = (three + 3 * extra_loss) * per_level
        half = j if share > 0.5 else half
        if on and share < OFF:
            ends |= 1 << min(SLICES - 1, (half + 1) * SLICES // blocks)
        on = share > ON or (on and share >= OFF)
    return ends


@compiled
def typical_load(steps: ComplexArray, extra_loss: float, start: int, stop: int) -> float:
    """<load^2> / <load> between two steps: its level while it lasts, in half-bandwidths.

    The square is the product of loads that are three steps apart, which share no noise.
    """
    square = total = 0.0
    for j in range(start + 3, min(stop, steps.shape[1])):
        load = -steps[0, j].real - extra_loss
        square, total = square - load * (steps[0, j - 3].real + extra_loss), total + load
    return square / total if square > 0 and total else 0.0


def charge(field: ComplexArray, forward: ComplexArray, bandwidth: float, lead: float) -> FloatArray:
    """q [samples]: what the beam has taken from the field before each sample, in field x samples.

        dq/dt = Re(b conj(u)) = Re(F conj(u)) - |x| - d|x|/dt / w,   u = x / |x|

    field, forward [samples]; forward is moved earlier by `lead` samples. `bandwidth` is w, in
    radians a sample.
    """
    size, middle = np.abs(field), np.exp(-1j * np.angle(field[1:] + field[:-1]))
    drive = ((forward[:-1] + lead * np.diff(forward)) * middle).real
    rate = drive - (size[1:] + size[:-1]) / 2 - np.diff(size) * 0.5 / math.tanh(bandwidth / 2)
    return np.concatenate(([0.0], np.cumsum(rate)))


def charge_across(
    field: ComplexArray, forward: ComplexArray, bandwidth: float, lead: float, detuning: FloatArray
) -> FloatArray:
    """As `charge`, for the beam's part across the field. `detuning` [samples] is dw / w.

    dq/dt = Im(b conj(u)) = Im(F conj(u)) - |x| (d arg(x)/dt - dw) / w
    """
    middle = (field[1:] + field[:-1]) / 2
    drive = ((forward[:-1] + lead * np.diff(forward)) * np.exp(-1j * np.angle(middle))).imag
    turning = np.angle(field[1:] * field[:-1].conj()) / bandwidth
    return np.concatenate(([0.0], np.cumsum(drive - np.abs(middle) * (turning - detuning[:-1]))))


def last_beam(taken: FloatArray, first: int, last: int) -> tuple[float, float]:
    """The sample T, between `first` and `last`, at which a steady beam ends; and its sigma.

        q(k) = q(T) + rate min(k - T, 0),   by least squares

    `taken` [samples] is q, the `charge`.
    """
    ends = np.linspace(first, last, min(last - first + 1, tuning.BLOCKS))
    shapes = np.minimum(np.arange(taken.size) - ends[:, None], 0)
    shapes -= shapes.mean(axis=1, keepdims=True)
    taken = taken - taken.mean()
    squares = taken @ taken - (shapes @ taken) ** 2 / np.sum(shapes**2, axis=1)
    best = int(squares.argmin())
    rivals = ends[squares <= squares[best] + abs(squares[best]) * tuning.PENALTY / taken.size]
    spread = float(np.abs(rivals - ends[best]).max()) / tuning.COVERAGE
    return float(ends[best]), math.hypot(spread, 1.0)
