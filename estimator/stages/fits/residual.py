"""What is left of the cavity equation when the measured field x and forward wave F are put in.

    remainder = (dx/dt / w + x - F) / x = j dw / w - extra loss - beam / x

Its imaginary part is the detuning and its real part the load, both in half-bandwidths, but for a
beam off crest, which is in both.
"""

import math
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.jit import compiled
from llrfdiag.estimator.model import ComplexArray
from llrfdiag.estimator.phasor import inverse, power, scaled

__all__ = ["Fill", "cavity_residual", "fit_fill", "step_noise"]


class Fill(NamedTuple):
    """The cavity while it fills, against the calibration: both are 1 when nothing has changed.

    A change of the coupler, or of the sample period, moves both. The walls move only the loss.
    """

    coupling: float
    loss: float


@compiled
def cavity_residual(
    field: ComplexArray,
    forward: ComplexArray,
    bandwidth: float,
    lead: float,
    coupling: float,
    on: int,
    block: int,
) -> ComplexArray:
    """Rows of the remainder and of 1 / x, for each step from one block's centre to the next.

    Each is a ratio of two sums with triangular weights, which differentiates little noise and is
    exact for a field of any shape.

    Args:
        field, forward: [samples], in the same units, up to where the steps should end.
        bandwidth: w Ts, in radians.
        lead: by how many samples forward is moved earlier.
        coupling: the factor on forward.
        on, block: the first sample of the first block, and the length of each.
    """
    steps = max(0, (field.size - on - 1) // block - 1)
    result = np.empty((2, steps), np.complex128)
    # Makes the trapezoid rule exact for a drive that is held over each sample.
    slope = 0.5 / math.tanh(bandwidth / 2)
    stored = fed = last_stored = last_rest = 0j
    for j in range(steps + 1 if steps else 0):
        x = f = stored_sum = fed_sum = 0j
        for k in range(on + j * block, on + (j + 1) * block):
            stored_sum += stored + x
            fed_sum += fed + f
            x += field[np.uint64(k)]
            f += forward[np.uint64(k)]
        stored, fed = stored + x, fed + f
        stored_sum += scaled(x, 0.5)
        rest = scaled(x, slope) - scaled(fed_sum + scaled(f, lead), coupling)
        if j:
            per_field = inverse(stored_sum - last_stored)
            result[0, j - 1] = (rest - last_rest) * per_field + 1
            result[1, j - 1] = scaled(per_field, block * block)
        last_stored, last_rest = stored_sum, rest
    return result


def step_noise(
    noise: float, pickup_share: float, bandwidth: float, block: int
) -> tuple[float, float]:
    """The `white` and `walk` variances of the running sum of the remainder, for a field of 1.

    The sum holds log x / w, so the pickup's noise stays white. That of F / x adds up.
    `noise` is the coupler's in each of I and Q of one sample, and `bandwidth` is w Ts.
    """
    return (noise * pickup_share / bandwidth) ** 2 / block**3, noise * noise / block


@compiled
def _fill(
    field: ComplexArray, forward: ComplexArray, bandwidth: float, lead: float
) -> tuple[float, float]:
    keep, slope = math.exp(-bandwidth), 0.5 / math.tanh(bandwidth / 2)
    ff = xx = 0.0
    f = x = y = fx = fy = xy = 0j
    # Each side goes through the cavity's own low-pass, which keeps the slope's noise out.
    for k in range(field.size - 1):
        f = scaled(f, keep) + forward[k] + scaled(forward[k + 1] - forward[k], lead)
        x = scaled(x, keep) + scaled(field[k] + field[k + 1], 0.5)
        y = scaled(y, keep) + scaled(field[k + 1] - field[k], slope)
        ff += power(f)
        xx += power(x)
        fx += f.conjugate() * x
        fy += f.conjugate() * y
        xy += x.conjugate() * y
    coupling = (scaled(fy, xx) - fx * xy).real / (ff * xx - power(fx))
    return coupling, (coupling * fx.real - xy.real) / xx


def fit_fill(field: ComplexArray, forward: ComplexArray, bandwidth: float, lead: float) -> Fill:
    """Fit dx/dt / w = coupling F - (loss - j dw / w) x to a stretch [samples] without beam."""
    return Fill(*_fill(field, forward, bandwidth, lead))
