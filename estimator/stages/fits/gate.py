"""Where a beam near 90 degrees ends, which need not be where its configured gate closes."""

import numpy as np

from llrfdiag.estimator.jit import compiled, inlined
from llrfdiag.estimator.model import ComplexArray, FloatArray

# The level on each side of an edge is the mean of so many steps.
EDGE_STEPS = 4
# A beam that rises slowly has arrived at this share of its level.
_RISEN = 0.9
# What stays across the field once the beam has ended is within this share of the beam.
_ENDED = 0.35
# The edge puts at least this many times more across the field than along it.
_STEEP = 2.0


@inlined
def _mean(steps: ComplexArray, pattern: FloatArray, start: int, stop: int) -> complex:
    """Of r less the usual detuning."""
    total = 0j
    for j in range(start, stop):
        total += steps[0, j] - complex(0.0, pattern[min(j, pattern.size - 1)])
    return total * (1 / (stop - start))


@compiled
def early_closing(
    steps: ComplexArray, pattern: FloatArray, gate: FloatArray, stop: int, least: float
) -> float:
    """The step, with its fraction, at which Im(r) undoes its jump at the gate's opening; or inf.

        share = (Im r - Im r before the gate) / the jump

    The beam ends where the running sum of share - 1/2 is largest, if the share falls there at once
    and stays down. `steps` is the `cavity_residual`, which is read up to the step `stop`. `pattern`
    and `gate` are the `TanPhaseFitter`'s. A jump below `least` half-bandwidths is no beam.
    """
    stop, opens = min(stop, steps.shape[1], gate.size), 0
    while opens < stop and not gate[opens] > 0:
        opens += 1
    risen = opens
    while risen < stop and gate[risen] < _RISEN:
        risen += 1
    # The gate's time may be off by a block.
    opens, risen = opens - 1, risen + 1
    if opens < 1 or risen + EDGE_STEPS >= stop:
        return np.inf
    before = _mean(steps, pattern, max(0, opens - EDGE_STEPS), opens)
    jump = _mean(steps, pattern, risen, risen + EDGE_STEPS) - before
    if not abs(jump.imag) > max(least, _STEEP * abs(jump.real)):
        return np.inf
    total, most, last = 0.0, 0.0, risen
    for j in range(risen, stop):
        total += (_mean(steps, pattern, j, j + 1) - before).imag / jump.imag - 0.5
        if total > most:
            most, last = total, j
    if last == stop - 1:
        return np.inf
    off = min(last + 2, stop - 1)
    high = _mean(steps, pattern, max(risen, last - EDGE_STEPS), max(risen + 1, last)).imag
    low = _mean(steps, pattern, off, min(off + EDGE_STEPS, stop)).imag
    rest = _mean(steps, pattern, off, stop).imag
    fall = (high - low) / jump.imag
    if not (abs(fall - 1) < 0.5 and abs((high - rest) / jump.imag - 1) < _ENDED):
        return np.inf
    edge = 2 * (_mean(steps, pattern, last, last + 2).imag - low) / (high - low)
    return float(last - 0.5 + min(2.0, max(0.0, edge)))
