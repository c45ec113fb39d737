"""Complex arithmetic for per-sample loops, with fast paths for the small angles of a drift."""

import math

from llrfdiag.estimator.compilable import compilable
from llrfdiag.estimator.jit import compiled, inlined
from llrfdiag.estimator.lanes import (
    LANES,
    Lanes,
    any_of,
    counting,
    first_of,
    joined,
    summed,
    take,
    take_every,
    where,
)
from llrfdiag.estimator.model import ComplexArray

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


@inlined
def angles(z: Lanes, wanted: Lanes) -> Lanes:
    """The `angle` in each lane that is `wanted`."""
    phases, large = small_angle(z.imag / z.real), wanted & ~(abs(z.imag) < SMALL_TAN * z.real)
    while any_of(large):
        lane = first_of(large)
        here, exact = counting(0, 1) == lane, math.atan2(z.imag[lane], z.real[lane])
        phases, large = where(here, exact, phases), large & ~here
    return phases


@inlined
def turns(phases: Lanes) -> Lanes:
    """The `turn` in each lane."""
    s, large = phases * phases, abs(phases) >= SMALL_TAN
    z = joined(1.0 - s * (1 / 2 - s * (1 / 24)), phases * (1.0 - s * (1 / 6 - s * (1 / 120))))
    while any_of(large):
        lane = first_of(large)
        here, exact = counting(0, 1) == lane, turn(phases[lane])
        z, large = where(here, exact, z), large & ~here
    return z


@inlined
def total(wave: ComplexArray, start: int, count: int) -> complex:
    """The sum of some samples."""
    sums, part = 0j, wave[start : start + count]
    for k in range(0, part.size, LANES):
        sums += take(part, k)
    return complex(summed(sums))


@inlined
def block_sums(wave: ComplexArray, start: int, block: int) -> Lanes:
    """In each lane, the sum of the next `block` samples."""
    sums = 0j
    for k in range(start, start + block):
        sums += take_every(wave, k, block)
    return sums


@inlined
def energy(wave: ComplexArray) -> float:
    """The sum of |wave| squared."""
    result = 0.0
    for k in range(0, wave.size, LANES):
        result += power(take(wave, k))
    return float(summed(result))


@inlined
def overlap(wave: ComplexArray, reference: ComplexArray) -> complex:
    """The sum of wave times the reference's conjugate."""
    result = 0j
    for k in range(0, wave.size, LANES):
        result += take(wave, k) * take(reference, k).conjugate()
    return complex(summed(result))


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
