"""The relation at the coupler: the field is a fixed mix of the forward and reflected waves.

Neither detuning, beam nor wall losses enter it. So its two coefficients give
each monitor's gain and phase against the pickup, and its residual exposes a spoiled pulse.
"""

import math

import numpy as np

from llrfdiag.estimator.jit import brief, inlined
from llrfdiag.estimator.model import FORWARD, PICKUP, REFLECTED, ComplexArray
from llrfdiag.estimator.phasor import energy, inverse, overlap, power, scaled, total

__all__ = ["PortFit", "first_sample", "fit_port", "unmix"]

PortFit = tuple[complex, complex, float, float, float]


@brief
def first_sample(pulse: ComplexArray, on: int, flattop: int) -> int:
    """Where every channel has begun. A delayed one starts with zeros, which are no data."""
    start = on
    for channel in range(pulse.shape[0]):
        k = on
        while k < (on + flattop) // 2 and pulse[channel, k] == 0:
            k += 1
        # A field does start from nothing, and a delay by a fraction spoils one sample more.
        if k > on + (channel == PICKUP):
            start = max(start, k + 1)
    return start


@inlined
def _remove_slow_drift(y: ComplexArray, f: ComplexArray, r: ComplexArray) -> None:
    """Take out of f and r what a receiver that drifts as a parabola in time would put there."""
    m0 = m1 = m2 = m3 = 0.0
    for j in range(y.size):
        weight = power(y[j])
        m0 += weight
        m1 += weight * j
    centre = m1 / m0
    for j in range(y.size):
        m2 += power(y[j]) * (j - centre) ** 2
        m3 += power(y[j]) * (j - centre) ** 3
    # With these, line and parabola are orthogonal to each other and to the pickup itself.
    skew, offset = m3 / m2, m2 / m0
    m4 = 0.0
    f1 = f2 = r1 = r2 = 0j
    for j in range(y.size):
        line = j - centre
        bow = line * (line - skew) - offset
        m4 += power(y[j]) * bow * bow
        along_f, along_r = f[j] * y[j].conjugate(), r[j] * y[j].conjugate()
        f1, f2 = f1 + scaled(along_f, line), f2 + scaled(along_f, bow)
        r1, r2 = r1 + scaled(along_r, line), r2 + scaled(along_r, bow)
    for j in range(y.size):
        line = j - centre
        bow = (line * (line - skew) - offset) / m4
        f[j] -= y[j] * (scaled(f1, line / m2) + scaled(f2, bow))
        r[j] -= y[j] * (scaled(r1, line / m2) + scaled(r2, bow))


@brief
def fit_port(pulse: ComplexArray, start: int, stop: int, block: int) -> PortFit:
    """Fit pickup = a forward + b reflected on block sums, which keep noise from biasing it.

    Returns a, b, the rms residual and its white part as shares of the pickup, and the leverage:
    the most that a disturbance of the pickup, as a share of it, can move log(a / b).
    """
    blocks = (min(stop, pulse.shape[1]) - start) // block
    sums = np.empty((3, blocks), np.complex128)
    for channel in range(3):
        wave = pulse[channel]
        for j in range(blocks):
            sums[channel, j] = total(wave, start + j * block, block)
    y, f, r = sums[PICKUP], sums[FORWARD], sums[REFLECTED]
    _remove_slow_drift(y, f, r)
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
    changes = np.empty(blocks)
    before = y[-1] - a * f[-1] - b * r[-1]
    for j in range(blocks):
        error = y[j] - a * f[j] - b * r[j]
        misfit += power(error)
        changes[j] = power(error - before) / 2
        rough += changes[j]
        before = error
    # A few bad blocks must not pass for noise, so the largest changes are capped.
    for _ in range(3):
        cap, rough = 4 * rough / blocks, 0.0
        for change in changes:
            rough += min(change, cap)
    leverage = math.inf
    if separable:
        cross = (inverse(a) * fr * inverse(b).conjugate()).real
        leverage = math.sqrt(yy * (rr / power(a) + ff / power(b) + 2 * cross) / determinant)
    return a, b, math.sqrt(misfit / yy), math.sqrt(rough / yy), leverage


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
    raw_pickup, f, r = pulse[PICKUP], pulse[FORWARD], pulse[REFLECTED]
    for k in range(samples):
        forward[k] = mix[0] * f[k] + mix[1] * r[k]
    for k in range(samples):
        port[k] = mix[2] * f[k] + mix[3] * r[k]

    off = min(off, samples)
    # The fill may take several times the flattop's drive, which is about as large as the field.
    drive, field = energy(forward[on:off]), energy(port[on:off])
    threshold = min(0.16 * drive, 0.25 * field) / (off - on)
    ended = samples
    while ended > on + 2 and min(power(forward[ended - 1]), power(forward[ended - 2])) < threshold:
        ended -= 1

    start, stop = (flattop, min(ended, off)) if ended > flattop else (on, ended)
    stored = energy(port[start:stop])
    receiver = scaled(overlap(raw_pickup[start:stop], port[start:stop]), 1 / stored)
    level = math.sqrt(stored / (stop - start))
    to_field, shrink = inverse(scaled(receiver, level)), 1 / level
    for k in range(samples):
        pickup[k] = raw_pickup[k] * to_field
    parts = waves[1:3].reshape(-1).view(np.float64)
    for k in range(parts.size):
        parts[k] *= shrink
    return ended, receiver, level
