"""Half-bandwidth and detuning from the free decay after RF off.

    log x(t) = log x(0) + (-w + j dw) t

Only the pickup enters, but for the few samples in which the amplifier still drives the cavity.
"""

import math
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibration.record import NoiseModel
from llrfdiag.estimator.jit import brief
from llrfdiag.estimator.model import Cavity, ComplexArray, Windows
from llrfdiag.estimator.phasor import angle, inverse, power, scaled, total

__all__ = ["DecayFit", "fit_decay"]


class DecayFit(NamedTuple):
    """Rates in radians a sample, or NaN with the reason."""

    loss: float
    detuning: float
    loss_sigma: float
    # The rms distance from an exponential, in nepers.
    bend: float
    why_unknown: str = ""


@brief
def _fit_line(
    field: ComplexArray,
    forward: ComplexArray,
    end: int,
    bandwidth: float,
    lead: float,
    window: int,
    points: int,
    share: float,
    floor: float,
) -> tuple[complex, float, float, float, float]:
    """A weighted line through at most `points` block means of the logarithm of the field.

    It starts where forward is under `share` of the field, and ends after `window` samples, or when
    the field is under `share` of its start, or under `floor`, the noise of a sample times a margin.
    Returns the slope a sample; the rms time and the rms residual; and for unit noise, the slope's
    sigma and the rms residual. All are NaN for fewer than three points.
    """
    samples = field.size
    start = end + 1
    for k in range(end, min(samples, end + window)):
        if power(field[k]) < share**2 * power(field[end]):
            break
        if power(forward[k]) < share**2 * power(field[k]):
            start = k + (k > end)
            break
    window = min(window, samples - start)
    block = max(1, window // points)
    logs = np.empty(max(0, window // block), np.complex128)
    weights = np.empty(logs.size)

    count = 0
    before = push = logarithm = 0j
    tail = math.inf
    for j in range(logs.size):
        x = total(field, start + j * block, block)
        if j:
            if not power(x) > max(share**2 * weights[0] * block / 4, floor**2 * block):
                break
            ratio = x * inverse(before + push)
            logarithm += complex(0.5 * math.log(power(ratio)), angle(ratio))
        # The amplifier's tail drives the cavity for as long as it is seen to fall.
        f, push = forward[start + j], 0j
        tail = power(f) if block == 1 and floor**2 / 4 < power(f) < tail else 0.0
        if tail:
            change = forward[min(start + j + 1, samples - 1)] - f
            push = scaled(f + scaled(change, min(lead, 1.0)), math.expm1(bandwidth))
        before, logs[j], weights[j] = x, logarithm, power(x) / block
        count += 1
    if count < 3:
        return complex(math.nan, math.nan), math.nan, math.nan, math.nan, math.nan

    weight = centre = spread = square = 0.0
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
        square += weights[j] * (logs[j].real - mean.real - slope.real * (j - centre)) ** 2
    return (
        scaled(slope, 1 / block),
        block * math.sqrt(spread / weight),
        math.sqrt(square / weight),
        1 / (block * math.sqrt(spread)),
        math.sqrt(count / weight),
    )


def _collapse(
    field: ComplexArray, forward: ComplexArray, end: int, bandwidth: float, windows: Windows
) -> DecayFit | None:
    """An arc leaves no decay to fit, but the drive that held the field before it gives the loss."""
    stop = end - tuning.FEWEST_SAMPLES // 2
    last = slice(max(windows.on, stop - max(windows.block, tuning.FEWEST_SAMPLES)), max(1, stop))
    held = complex(field[last].sum())
    later = field[min(field.size - 1, end + round(1 / bandwidth)) :][: last.stop - last.start]
    # A healthy field falls to 1 / e in that time.
    if not (held and abs(later.mean()) * (last.stop - last.start) < abs(held) / math.e**2):
        return None
    loss = bandwidth * (complex(forward[last].sum()) / held).real
    # Beam could account for up to one half-bandwidth of it.
    why = "the field collapsed before RF off"
    return (
        DecayFit(loss, math.nan, bandwidth / tuning.COVERAGE, math.nan, why) if loss > 0 else None
    )


def fit_decay(
    field: ComplexArray,
    forward: ComplexArray,
    end: int,
    cavity: Cavity,
    lead: float,
    noise: float,
    healthy: NoiseModel,
) -> DecayFit:
    """Fit about one time constant of the decay, or more where that is only a few samples.

    Args:
        field, forward: [samples], in the same units.
        end: the sample at which RF ended.
        cavity: with the calibrated half-bandwidth.
        lead: `Calibration.lead_samples`.
        noise: of the field, in each of I and Q of one sample.
        healthy: how healthy decays scatter and bend.
    """
    z, unknown, bandwidth = tuning.SIGNIFICANCE, (math.nan,) * 4, cavity.bandwidth
    if end + tuning.FEWEST_SAMPLES > field.size:
        return DecayFit(*unknown, "the record holds no decay after RF off")
    points = tuning.BLOCKS // 4
    window = max(points, round(1 / bandwidth))
    slope, time, bend, slope_error, scatter = _fit_line(
        field, forward, end, bandwidth, lead, window, points, tuning.FREE_DECAY, z * noise
    )
    if not slope.real < 0:
        collapsed = _collapse(field, forward, end, bandwidth, cavity.windows)
        return collapsed or DecayFit(*unknown, "the decay after RF off is too short or too noisy")
    # Beam that outlasts the RF passes for a loss, but for the bend that it leaves.
    usual = max(healthy.decay_bend.mean + z * healthy.decay_bend.sigma, 2 * noise * scatter)
    bias = math.sqrt(max(0.0, bend * bend - usual * usual)) / time / tuning.MISFIT_SHARE
    error = max(max(noise, bend / scatter) * slope_error, healthy.loss_sigma * bandwidth)
    return DecayFit(-slope.real, slope.imag, math.hypot(error, bias), bend)
