"""Complex arithmetic for per-sample loops, with fast paths for the small angles of a drift."""

import math

from llrfdiag.estimator.compilable import compilable
from llrfdiag.estimator.jit import compiled, inlined, inlined_in_order
from llrfdiag.estimator.model import ComplexArray
from llrfdiag.estimator.pairs import pair, squares, summed, twice

SMALL_TAN = 0.12


@inlined
def power(z: complex) -> float:
    """|z| squared."""
    return z.real * z.real + z.imag * z.imag


@inlined
def scaled(z: complex, factor: float) -> complex:
    """z times a real number; numba's own product would make the factor complex first."""
    return complex(z.real * factor, z.imag * factor)


@inlined
def inverse(z: complex) -> complex:
    """1 / z, which is NaN for zero where numba's division would raise."""
    return scaled(z.conjugate(), 1.0 / power(z))


@inlined
def hypot(a: float, b: float, c: float) -> float:
    """Three sigmas added in quadrature; numba's own takes only two."""
    return math.sqrt(a * a + b * b + c * c)


@inlined
def imbalance_sigma(wave: complex, usual: complex, image_sigma: float) -> float:
    """2 image_sigma |sin(turn)|: what IQ imbalance leaves in a wave turned from `usual`, in rad."""
    turned = wave * usual.conjugate()
    return 2 * image_sigma * abs(turned.imag) / math.sqrt(power(turned)) if turned else 0.0


@inlined
def small_angle(tan: float) -> float:
    """atan(tan), to 1e-9 rad below SMALL_TAN."""
    s = tan * tan
    return tan * (1.0 - s * (1 / 3 - s * (1 / 5 - s * (1 / 7))))


@inlined
def angle(z: complex) -> float:
    """The phase of z, to 1e-9 rad."""
    if abs(z.imag) < SMALL_TAN * z.real:
        return small_angle(z.imag / z.real)
    return math.atan2(z.imag, z.real)


@inlined
def turn(phase: float) -> complex:
    """exp(j phase), to 1e-8."""
    if abs(phase) < SMALL_TAN:
        s = phase * phase
        cos = 1.0 - s * (1 / 2 - s * (1 / 24))
        return complex(cos, phase * (1.0 - s * (1 / 6 - s * (1 / 120))))
    return complex(math.cos(phase), math.sin(phase))


@inlined_in_order
def total(wave: ComplexArray, start: int, count: int) -> complex:
    """The sum of a few samples."""
    sums, k, last = twice(0j), start, start + count - 1
    while k < last:
        sums, k = sums + pair(wave, k), k + 2
    return summed(sums) + wave[k] if k == last else summed(sums)


@inlined_in_order
def total_power(wave: ComplexArray, start: int, count: int) -> float:
    """The sum of |wave| squared over a few samples."""
    sums, k, last = twice(0j), start, start + count - 1
    while k < last:
        sums, k = sums + squares(pair(wave, k)), k + 2
    parts = summed(sums)
    return parts.real + parts.imag + (power(wave[k]) if k == last else 0.0)


@inlined
def energy(wave: ComplexArray) -> float:
    """The sum of |wave| squared."""
    result = 0.0
    for k in range(wave.size):
        result += power(wave[k])
    return result


@inlined
def overlap(wave: ComplexArray, reference: ComplexArray) -> complex:
    """The sum of wave times the reference's conjugate."""
    real = imag = 0.0
    for k in range(wave.size):
        real += wave[k].real * reference[k].real + wave[k].imag * reference[k].imag
        imag += wave[k].imag * reference[k].real - wave[k].real * reference[k].imag
    return complex(real, imag)


@compilable
def root_sum_square(*sigmas: float) -> float:
    """Sigmas added in quadrature. All must be floats."""
    total = 0.0
    for sigma in sigmas:
        total += sigma * sigma
    return math.sqrt(total)


@compilable
def wrapped(value: float, period: float) -> float:
    """Within half a `period` of 0. The period may be infinite."""
    if not period / 2 < abs(value) < math.inf:
        return value
    return value - period * math.floor(value / period + 0.5)


@compilable
def log(z: complex) -> complex:
    """The logarithm of a ratio: its size in nepers, and its phase in radians."""
    return complex(math.log(abs(z)), math.atan2(z.imag, z.real))


@compiled
def wave_sum(wave: ComplexArray) -> complex:
    """The sum of all its samples, the same from Python and from compiled code."""
    return total(wave, 0, wave.size)
