"""The relation at the coupler: the field is a fixed mix of the forward and reflected waves.

It holds at every sample, whatever the detuning, beam or loaded Q. So its two coefficients give
each monitor's gain and phase against the pickup, and its residual exposes a spoiled pulse.
"""

import math

import numpy as np

from estimator.jit import brief
from estimator.model import FORWARD, PICKUP, REFLECTED, ComplexArray
from estimator.phasor import inverse, power, scaled

__all__ = ["fit_port", "unmix"]


@brief
def fit_port(
    pulse: ComplexArray, start: int, stop: int, block: int
) -> tuple[complex, complex, float, float, float]:
    """Fit pickup = a forward + b reflected on block sums, which keep noise from biasing it.

    Returns a, b, the rms residual and its white part as shares of the pickup, and the standard
    error in radians of the phase of a / b.
    """
    blocks = (min(stop, pulse.shape[1]) - start) // block
    sums = np.empty((3, blocks), np.complex128)
    for channel in range(3):
        for j in range(blocks):
            total = 0j
            for z in pulse[channel, start + j * block : start + (j + 1) * block]:
                total += z
            sums[channel, j] = total
    y, f, r = sums[PICKUP], sums[FORWARD], sums[REFLECTED]
    ff = rr = yy = 0.0
    fr = fy = ry = 0j
    for j in range(blocks):
        ff += power(f[j])
        rr += power(r[j])
        yy += power(y[j])
        fr += f[j].conjugate() * r[j]
        fy += f[j].conjugate() * y[j]
        ry += r[j].conjugate() * y[j]
    determinant = ff * rr - power(fr)
    separable = determinant > 1e-10 * ff * rr
    a, b = scaled(fy, 1 / ff), 0j
    if separable:
        a = scaled(scaled(fy, rr) - fr * ry, 1 / determinant)
        b = scaled(scaled(ry, ff) - fr.conjugate() * fy, 1 / determinant)
    misfit = rough = 0.0
    before = y[0] - a * f[0] - b * r[0]
    for j in range(blocks):
        error = y[j] - a * f[j] - b * r[j]
        misfit += power(error)
        rough += power(error - before) / 2
        before = error
    error_rad = math.inf
    if separable:
        cross = (inverse(a) * fr * inverse(b).conjugate()).real
        spread = (rr / power(a) + ff / power(b) + 2 * cross) / determinant
        error_rad = math.sqrt(rough / blocks * spread / 2)
    return a, b, math.sqrt(misfit / yy), math.sqrt(rough / yy), error_rad


@brief
def unmix(
    pulse: ComplexArray,
    mix: tuple[complex, complex, complex, complex],
    on: int,
    flattop: int,
    off: int,
    waves: ComplexArray,
) -> tuple[int, complex, float]:
    """Fill `waves` with the pickup, the true forward wave and the field at the coupler.

    `mix` weighs raw forward and reflected for the forward wave, and then for the field. All
    three are scaled to a flattop field of 1, and the pickup is turned onto that field.
    Returns the sample at which RF really ended, the pickup over the field, and the field's size.
    """
    samples = pulse.shape[1]
    pickup, forward, port = waves[0], waves[1], waves[2]
    for k in range(samples):
        f, r = pulse[FORWARD, k], pulse[REFLECTED, k]
        forward[k] = mix[0] * f + mix[1] * r
        port[k] = mix[2] * f + mix[3] * r

    off = min(off, samples)
    drive = field = 0.0
    for k in range(on, off):
        drive += power(forward[k])
        field += power(port[k])
    # The fill may take several times the flattop's drive, which is about as large as the field.
    threshold = min(0.16 * drive, 0.25 * field) / (off - on)
    ended = samples
    while ended > on + 2 and min(power(forward[ended - 1]), power(forward[ended - 2])) < threshold:
        ended -= 1

    cross, energy = 0j, 0.0
    start, stop = (flattop, min(ended, off)) if ended > flattop else (on, ended)
    for k in range(start, stop):
        cross += pulse[PICKUP, k] * port[k].conjugate()
        energy += power(port[k])
    receiver, level = scaled(cross, 1 / energy), math.sqrt(energy / (stop - start))
    to_field, shrink = inverse(scaled(receiver, level)), 1 / level
    for k in range(samples):
        pickup[k] = pulse[PICKUP, k] * to_field
        forward[k] = scaled(forward[k], shrink)
        port[k] = scaled(port[k], shrink)
    return ended, receiver, level
