"""What is left of the cavity equation when the measured field and forward wave are put in.

In units of the half-bandwidth, what is left is j detuning - extra loss - beam / field.
"""

import math

import numpy as np

from llrfdiag.estimator.jit import brief
from llrfdiag.estimator.model import ComplexArray
from llrfdiag.estimator.phasor import inverse, power, scaled

__all__ = ["balance", "fit_coupling"]


@brief
def balance(
    waves: ComplexArray,
    bandwidth: float,
    lead: float,
    coupling: float,
    on: int,
    end: int,
    block: int,
) -> tuple[ComplexArray, float]:
    """The remainder and 1 / field, for each step from one block's centre to the next.

    Also returns the first centre, in samples. Steps where the field is small are cut off.
    """
    field, forward = waves[0], waves[1]
    end = min(end, field.size)
    while on < end and power(field[on]) < 0.3**2:
        on += 1
    while end > on and power(field[end - 1]) < 0.3**2:
        end -= 1
    steps = max(0, (end - on - 1) // block - 1)
    result = np.empty((2, steps), np.complex128)
    # Makes the trapezoid rule exact for a drive that is held over each sample.
    slope = 0.5 / math.tanh(bandwidth / 2)
    stored = fed = last_stored = last_rest = 0j
    for j in range(steps + 1 if steps else 0):
        x = f = stored_sum = fed_sum = 0j
        for k in range(on + j * block, on + (j + 1) * block):
            stored_sum += stored
            fed_sum += fed
            stored += field[k]
            fed += forward[k]
            x += field[k]
            f += forward[k]
        stored_sum += scaled(x, 0.5)
        rest = scaled(x, slope) - scaled(fed_sum + scaled(f, lead), coupling)
        if j:
            per_field = inverse(stored_sum - last_stored)
            result[0, j - 1] = (rest - last_rest) * per_field + 1
            result[1, j - 1] = scaled(per_field, block * block)
        last_stored, last_rest = stored_sum, rest
    return result, on + (block - 1) / 2


@brief
def fit_coupling(waves: ComplexArray, bandwidth: float, lead: float, on: int, stop: int) -> float:
    """How strongly the forward wave drives the field during the fill, against the calibration.

    A change in the coupler alters this; a change in the wall losses does not.
    """
    field, forward = waves[0], waves[1]
    keep = math.exp(-bandwidth)
    ff = xx = 0.0
    f = x = y = fx = fy = xy = 0j
    # Each side goes through the cavity's own low-pass, which keeps the slope's noise out.
    for k in range(on, min(stop, field.size - 1)):
        f = scaled(f, keep) + forward[k] + scaled(forward[k + 1] - forward[k], lead)
        x = scaled(x, keep) + scaled(field[k] + field[k + 1], 0.5)
        y = scaled(y, keep) + scaled(field[k + 1] - field[k], 0.5 / math.tanh(bandwidth / 2))
        ff += power(f)
        xx += power(x)
        fx += f.conjugate() * x
        fy += f.conjugate() * y
        xy += x.conjugate() * y
    return (scaled(fy, xx) - fx * xy).real / (ff * xx - power(fx))
