"""Half-bandwidth and detuning from the free decay after RF off."""

import math

import numpy as np

from llrfdiag.estimator.jit import brief
from llrfdiag.estimator.model import ComplexArray
from llrfdiag.estimator.phasor import angle, inverse, power, scaled

__all__ = ["fit_decay"]

_POINTS = 32


@brief
def fit_decay(
    field: ComplexArray,
    forward: ComplexArray,
    off: int,
    bandwidth: float,
    lead: float,
    noise: float,
) -> tuple[float, float, float, float, int]:
    """Fit a line to the complex logarithm of the field, over about one time constant.

    `noise` is the field's per sample. Returns the loss and the detuning in radians a sample, the
    loss's standard error, how far in nepers the decay is from an exponential beyond its noise,
    and the first sample used. All but the last are NaN if too little decay was recorded.
    """
    samples = field.size
    window = max(24, round(1 / bandwidth))
    start = off + 1
    for k in range(off, min(samples, off + max(8, round(1 / bandwidth)))):
        if power(field[k]) < 0.05**2 * power(field[off]):
            break
        if power(forward[k]) < 0.05**2 * power(field[k]):
            start = k + (k > off)
            break
    window = min(window, samples - start)
    block = max(1, window // _POINTS)
    points = max(0, window // block)
    logs = np.empty(points, np.complex128)
    weights = np.empty(points)

    count = 0
    first = 0.0
    before = push = total = 0j
    driven = True
    for j in range(points):
        x = f = 0j
        for k in range(start + j * block, start + (j + 1) * block):
            x += field[k]
            f += forward[k]
        if j == 0:
            first = power(x)
        else:
            if not power(x) > max(4e-4 * first, 25 * noise**2 * block):
                break
            ratio = x * inverse(before + push)
            total += complex(0.5 * math.log(power(ratio)), angle(ratio))
        # The amplifier's tail still drives the cavity for a moment.
        driven &= power(f) > 0.003**2 * power(x) and j * block * bandwidth < 2 and block == 1
        change = forward[min(start + j + 1, samples - 1)] - f
        push = scaled(f + scaled(change, min(lead, 1.0)), math.expm1(bandwidth)) if driven else 0j
        before = x
        logs[j], weights[j] = total, min(1.0, power(x) / (0.3 * first))
        count += 1
    if count < 3:
        return math.nan, math.nan, math.nan, math.nan, start

    weight = centre = spread = misfit = 0.0
    mean = slope = 0j
    for j in range(count):
        weight += weights[j]
        centre += weights[j] * j
        mean += scaled(logs[j], weights[j])
    centre, mean = centre / weight, scaled(mean, 1 / weight)
    for j in range(count):
        spread += weights[j] * (j - centre) ** 2
        slope += scaled(logs[j], weights[j] * (j - centre))
    slope = scaled(slope, 1 / spread)
    for j in range(count):
        misfit += weights[j] * (logs[j].real - mean.real - slope.real * (j - centre)) ** 2
    expected = noise**2 * block / (0.3 * first)
    error = math.sqrt(max(misfit / (count - 2), expected / 3) / spread) / block
    bent = math.sqrt(max(0.0, misfit - 3 * expected * count) / weight)
    return -slope.real / block, slope.imag / block, error, bent, start
