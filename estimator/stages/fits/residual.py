"""The residual of the cavity equation: what is left when the measured x and F are put in.

    r = (dx/dt / w + x - F) / x = j dw / w - extra loss - b / x

Its imaginary part is the detuning and its real part minus the load, both in half-bandwidths, but
for a beam off crest, which is in both.
"""

import math

import numpy as np

from llrfdiag.estimator.compilable import compilable
from llrfdiag.estimator.jit import compiled
from llrfdiag.estimator.model import ComplexArray
from llrfdiag.estimator.phasor import inverse, power, scaled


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
    """r and 1 / x at each step [2, steps]. Functions that take this array call it `steps`.

    Each is a ratio of two sums with triangular weights, which differentiates little noise and is
    exact for a field of any shape.

    field, forward [samples], up to where the steps should end. Forward is moved earlier by `lead`
    samples, and multiplied by `coupling`. The first block starts at sample `on`.
    """
    steps = max(0, (field.size - on - 1) // block - 1)
    result = np.empty((2, steps), np.complex128)
    # Makes the trapezoid rule exact for a drive that is held over each sample.
    slope = 0.5 / math.tanh(bandwidth / 2)
    stored = fed = last_stored = last_rest = 0j
    for j in range(steps + 1 if steps else 0):
        x = f = 0j
        stored_sum, fed_sum = scaled(stored, block), scaled(fed, block)
        for k in range(on + j * block, on + (j + 1) * block):
            stored_sum += x
            fed_sum += f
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


@compilable
def step_noise(
    noise: float, pickup_share: float, bandwidth: float, block: int
) -> tuple[float, float]:
    """The `white` and `walk` variances of the running sum of r, for |x| = 1.

    The sum holds log x / w, so the pickup's share of the noise stays white. That of F / x adds up.
    One step of r has the variance 2 white + walk.
    """
    return (noise * pickup_share / bandwidth) ** 2 / block**3, noise * noise / block


@compiled
def fit_fill(
    field: ComplexArray, forward: ComplexArray, bandwidth: float, lead: float
) -> tuple[float, float]:
    """The real `coupling` and `loss` of dx/dt / w = coupling F - (loss - j dw / w) x.

    field, forward [samples] are a stretch without beam; forward is moved earlier by `lead` samples.
    """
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
