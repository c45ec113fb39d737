"""The load on the flattop, which is the beam's once the losses are known.

    load = -Re(r) - extra loss,    detuning = Im(r) + tan(p) load

Both are in half-bandwidths. `steps` is the `cavity_residual`, and `start` and `stop` count steps.
"""

import math

import numpy as np

from llrfdiag.estimator.jit import compiled, inlined
from llrfdiag.estimator.lanes import (
    LANES,
    counting,
    delayed,
    largest,
    put,
    summed,
    take,
    take_every,
    where,
)
from llrfdiag.estimator.model import ComplexArray, FloatArray


@compiled
def gate_shares(steps: int, on: int, block: int, gate_on: int, gate_off: int) -> FloatArray:
    """The share [steps] of each step's triangular weights that lies within a gate of samples."""
    shares = np.zeros(steps)
    for j in range(steps):
        for edge, sign in ((gate_on, 1.0), (gate_off, -1.0)):
            x = min(1.0, max(-1.0, (on + (j + 1) * block - 0.5 - edge) / block))
            shares[j] += sign * (x - 0.5 * x * abs(x))
    return shares


def rising(gate: FloatArray, widths: FloatArray | float, rise: float) -> FloatArray:
    """gate (1 - exp(-t / rise)): a beam [steps] that rises from the opening of its `gate_shares`.

    `rise` and the steps' `widths` are in blocks.
    """
    return gate * -np.expm1(-np.cumsum(gate * widths) / rise) if rise else gate


@inlined
def measure_load(
    steps: ComplexArray, extra_loss: float, start: int, stop: int
) -> tuple[float, float, float, float]:
    """The mean load, and its level while the beam lasts, which is about <load^2> / <load>.

    Then, of the means of three steps, the largest size and the scatter.
    """
    size = max(0, min(stop, steps.shape[1]) - start)
    residuals, loads = steps[0], np.empty(size)
    for j in range(0, size, LANES):
        put(loads, j, -take(residuals, start + j).real - extra_loss)
    totals = products = levels = counts = peaks = scatters = 0.0
    for j in range(0, size, LANES):
        totals += take(loads, j)
        # Steps that are three apart share no noise.
        products += take(loads, j) * take(loads, j - 3)
    total = summed(totals)
    typical = max(1.0, summed(products) * size / (total * total + 1e-300)) * total / size
    last_three = 0.0
    for j in range(1, size - 1, LANES):
        before, load, after = take(loads, j - 1), take(loads, j), take(loads, j + 1)
        step = counting(j, 1)
        three = where(step < size - 1, (before + load + after) / 3, 0.0)
        change, last_three = abs(three - delayed(three, last_three, 3)), three
        peaks = np.maximum(peaks, abs(three))
        scatters += where((step > 3) & (step < size - 1), change, 0.0)
        # Only steps that are clear of the beam's edges give its level.
        clear = 4 * np.minimum(before * typical, after * typical) > 3 * typical * typical
        levels, counts = levels + where(clear, load, 0.0), counts + where(clear, 1.0, 0.0)
    level = summed(levels) / summed(counts) if summed(counts) else typical
    return total / size, level, largest(peaks), summed(scatters) / max(1, size - 5)


@inlined
def coarse_test(
    steps: ComplexArray,
    start: int,
    stop: int,
    tan_phase: float,
    pattern: FloatArray,
    gate: FloatArray,
) -> tuple[float, float]:
    """With the right tan(p), the detuning less its usual `pattern` does not step with the beam.

    Its changes over three steps are regressed on the load's, and on those of the `gate` [steps].
    Returns the larger slope in sigmas, and the variance to which the load's fixes tan(p).
    """
    ees = lls = ggs = els = egs = 0.0
    residuals, last = steps[0], min(stop, steps.shape[1], gate.size)
    for j in range(max(3, start), last, LANES):
        within = counting(j, 1) < last
        change = where(within, take(residuals, j) - take(residuals, j - 3), 0.0)
        usual = where(within, take_every(pattern, j, 1) - take_every(pattern, j - 3, 1), 0.0)
        gated = where(within, take(gate, j) - take(gate, j - 3), 0.0)
        error = change.imag - tan_phase * change.real - usual
        ees, lls, ggs = ees + error * error, lls + change.real * change.real, ggs + gated * gated
        els, egs = els + error * change.real, egs + error * gated
    ee, ll, gg, el, eg = summed(ees), summed(lls), summed(ggs), summed(els), summed(egs)
    explained = max(el * el / (ll + 1e-300), eg * eg / (gg + 1e-300))
    variance = abs(ee - explained) / max(1, stop - start) + 1e-300
    return math.sqrt(explained / variance), variance / (ll + 1e-300)


@inlined
def largest_jump(
    steps: ComplexArray, start: int, stop: int, tan_phase: float, usual: FloatArray, z: float
) -> float:
    """The largest abrupt change of the detuning that stands `z` sigmas out, or 0.

        jump = |5 d(2) - 2 d(5)| / 3,    d(n) = detuning[j + n] - detuning[j - n]

    No cavity detunes abruptly. It is the edge of a beam of another phase, and the flattop's mean
    may be off by as much. `usual` [steps] is the detuning without beam, as far as it is known.
    """
    start, stop = max(5, start), min(stop, steps.shape[1] - 5)
    jumps = np.empty(max(0, stop - start))
    largest = mean = 0.0
    for j in range(start, stop):
        near, far = steps[0, j + 2] - steps[0, j - 2], steps[0, j + 5] - steps[0, j - 5]
        short, long = near.imag - tan_phase * near.real, far.imag - tan_phase * far.real
        if j + 5 < usual.size:
            short, long = short - usual[j + 2] + usual[j - 2], long - usual[j + 5] + usual[j - 5]
        # This cancels a slope, and a spike is in only one of the two.
        jumps[j - start] = jump = abs(5 * short - 2 * long) / 3
        mean += jump / jumps.size
        largest = max(largest, min(jump, abs(short), abs(long)))
    # The sizes below their mean hold no edge. For Gaussian noise they average 3/8 of a sigma.
    total = count = 0.0
    for jump in jumps:
        total, count = total + jump * (jump <= mean), count + (jump <= mean)
    return largest if 3 * largest * count > 8 * z * total else 0.0
