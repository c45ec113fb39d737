"""The residual of the cavity equation: what is left when the measured x and F are put in.

    r = (dx/dt / w + x - F) / x = j dw / w - extra loss - b / x

Its imaginary part is the detuning and its real part minus the load, both in half-bandwidths, but
for a beam off crest, which is in both.
"""

import math

import numpy as np

from llrfdiag.estimator.compilable import compilable
from llrfdiag.estimator.jit import compiled
from llrfdiag.estimator.lanes import LANES, delayed, put, take_every, where
from llrfdiag.estimator.model import ComplexArray
from llrfdiag.estimator.phasor import power, scaled

# A power that is none in any units. r is NaN there, since it would overflow in what follows.
_NO_FIELD = 1e-100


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
    residuals, per_fields = result[0], result[1]
    # A step's weights rise over one block and fall over the next. So each lane sums a block, both
    # plainly and with falling weights, and takes the rest from the block before it.
    last_stored = last_rest = 0j
    for j in range(0, steps + 1 if steps else 0, LANES):
        x = f = x_falling = f_falling = 0j
        for k in range(on + j * block, on + (j + 1) * block):
            x_falling, f_falling = x_falling + x, f_falling + f
            x, f = x + take_every(field, k, block), f + take_every(forward, k, block)
        stored = x_falling + x * 0.5
        rest = x * slope - (f_falling + f * lead) * coupling
        to_next = x * block - stored, rest + f * (block * coupling)
        held = stored + delayed(to_next[0], last_stored, 1)
        per_field = held.conjugate() / where(power(held) > _NO_FIELD, power(held), math.nan)
        put(residuals, j - 1, (rest - delayed(to_next[1], last_rest, 1)) * per_field + 1)
        put(per_fields, j - 1, per_field * (block * block))
        last_stored, last_rest = to_next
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
