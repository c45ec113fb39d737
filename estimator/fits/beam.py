"""The beam phasor: one step in the cavity's balance, beside a smooth detuning.

Off-crest beam and detuning are the same data on a flattop. Only the step at the edges of the
beam gate tells them apart, so the result is as good as the smooth part is extrapolated there.
A Kalman filter does that, and the pulse's own likelihood picks how smooth it may assume.
"""

import math

import numpy as np

from llrfdiag.estimator.jit import brief, inlined
from llrfdiag.estimator.model import ComplexArray
from llrfdiag.estimator.phasor import power, scaled

__all__ = ["find_gate", "fit_beam", "misfit"]

# The lengths, in blocks, over which the detuning may be taken for a straight line.
_SMOOTHNESS = (40.0, 14.0, 6.0, 2.5)
_UNKNOWN = 1e7


@inlined
def _share(gate: tuple[int, int], start: float, block: int) -> float:
    return max(0.0, min(start + block, gate[1]) - max(start, gate[0])) / block


@inlined
def _noise(bandwidth: float, block: int) -> tuple[float, float]:
    """For unit noise, the summed balance's random walk in a step, and its white variance."""
    return 2 / block, 1 / (bandwidth**2 * block**3)


@brief
def fit_beam(
    steps: ComplexArray,
    origin: float,
    block: int,
    bandwidth: float,
    gate: tuple[int, int],
    fall: tuple[int, int],
) -> tuple[complex, float]:
    """The beam phasor and the standard error of each of its parts. `fall` spans RF off."""
    walk, white = _noise(bandwidth, block)
    count = steps.shape[1]
    # Filters smear every edge, so the balance is left free across them, the longer the slower
    # forward is seen to fall.
    guard = 1 + 2.5 * (fall[1] - fall[0])
    free = np.empty(count, np.bool_)
    blind = np.empty(count, np.bool_)
    used = -4
    # What is smeared into one edge of a short gate comes out at the other. There the running sum
    # is only hidden for a while, and its change across the gate is the beam.
    short = gate[1] - gate[0] < 8 * block + 2 * guard
    for j in range(count):
        start = origin + j * block
        low, high = start - guard - block / 2, start + 1.5 * block + 1
        at_edge = low < gate[0] < high or low < gate[1] < high
        free[j] = (at_edge and not short) or low < fall[0] < high
        blind[j] = at_edge and short
        used += not (free[j] or blind[j])
    if used < 8:
        return 0j, math.inf

    scale = walk + white
    best, beam, error = math.inf, 0j, math.inf
    for length in _SMOOTHNESS:
        bend = (walk + 10 * white / length**2) / length**4
        p00 = p11 = p22 = _UNKNOWN * scale
        p01 = p02 = p12 = zz = zz_real = gg = logs = 0.0
        # Each series' states are its error in the running sum, its level and its slope.
        z0 = z1 = z2 = g0 = g1 = g2 = gz = 0j
        product = 1.0
        for j in range(count):
            weak = power(steps[1, j])
            p00 += 2 * p01 + p11 + (_UNKNOWN * scale if free[j] else walk * weak)
            p01 += p11 + p02 + p12
            p02 += p12
            p11 += 2 * p12 + p22
            p12 += p22
            p22 += bend
            z = z0 + steps[0, j] - z1
            g = g0 + scaled(steps[1, j], _share(gate, origin + j * block, block)) - g1
            vague = _UNKNOWN * scale if blind[j] else white * weak
            weight = 1 / (p00 + vague)
            k0, k1, k2 = vague * weight, p01 * weight, p02 * weight
            z0, z1, z2 = scaled(z, k0), z1 + z2 + scaled(z, k1), z2 + scaled(z, k2)
            g0, g1, g2 = scaled(g, k0), g1 + g2 + scaled(g, k1), g2 + scaled(g, k2)
            p11, p12, p22 = p11 - k1 * p01, p12 - k1 * p02, p22 - k2 * p02
            p00, p01, p02 = p00 * k0, p01 * k0, p02 * k0
            zz += z.imag**2 * weight
            zz_real += z.real**2 * weight
            gg += power(g) * weight
            gz += scaled(g.conjugate() * z, weight)
            product *= weight * scale
            if product < 1e-200:
                logs, product = logs + math.log(product), 1.0
        variance = max(zz + zz_real - power(gz) / gg, 1e-30) / (2 * used)
        cost = used * math.log(variance) - logs - math.log(product) + math.log(gg)
        if cost < best:
            best, beam, error = cost, scaled(gz, -1 / gg), math.sqrt(variance / gg)
    return beam, error


@inlined
def _before(steps: ComplexArray, origin: float, block: int, off: int) -> int:
    return max(0, min(steps.shape[1], int((off - origin) / block) - 2))


@brief
def misfit(
    steps: ComplexArray,
    origin: float,
    block: int,
    bandwidth: float,
    gate: tuple[int, int],
    off: int,
    beam: complex,
    extra_loss: float,
    noise: float,
) -> float:
    """How much load this beam leaves unexplained beyond the noise, as a mean over the pulse.

    The losses are constant, so the part of the balance along the field must be flat, and at the
    level of the `extra_loss` that the decay shows.
    """
    count = _before(steps, origin, block, off)
    if count < 4:
        return 0.0
    sums = np.empty(count)
    total = worst = 0.0
    for j in range(count):
        total += steps[0, j].real + (beam * steps[1, j]).real * _share(
            gate, origin + j * block, block
        )
        sums[j] = total
    for j in range(count):
        worst = max(worst, abs(sums[j] - total * (j + 1) / count))
    # The level rests on the decay and the coupling, so it counts for less.
    worst = max(worst, abs(total + count * extra_loss) / (3 + 10 * abs(extra_loss)))
    walk, white = _noise(bandwidth, block)
    return max(0.0, worst - 4 * noise * math.sqrt(walk * count / 4 + 10 * white)) / count


@brief
def find_gate(steps: ComplexArray, origin: float, block: int, off: int) -> tuple[int, int]:
    """The stretch of the pulse that best explains the load along the field as a beam."""
    count = _before(steps, origin, block, off)
    sums = np.zeros(count + 1)
    for j in range(count):
        sums[j + 1] = sums[j] - steps[0, j].real
    best, first, last = 0.0, 0, 0
    for i in range(1, count):
        for j in range(i + 1, count + 1):
            share = (j - i) / count
            excess = sums[j] - sums[i] - share * sums[count]
            score = excess * abs(excess) / (share * (1 - share))
            if score > best:
                best, first, last = score, i, j
    return round(origin + first * block), off if last == count else round(origin + last * block)
