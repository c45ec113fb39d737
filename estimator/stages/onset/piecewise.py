"""The beam of least cost that explains a load, found by dynamic programming.

The load is cut into pieces. In each, load[j] = (level + slope j) u[j], where u is the load of a
steady beam: no beam, a steady one or a ramping one. Between two pieces, two points may be skipped
as an edge or a glitch.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrfdiag.estimator.jit import inlined
from llrfdiag.estimator.model import FloatArray

# The rows of a table [rows, points]. The first four are a `LoadSeries`'. `BEAM` is the load of
# a steady beam, `WEIGHT` is 1 / sigma^2, and `EDGE` is the penalty for starting a piece at a point.
TIME, REACH, LOAD, ACROSS, BEAM, WEIGHT, EDGE = range(7)
# The points at which a piece may start, in order, and then the number of points.
Cuts = NDArray[np.int64]


@inlined
def _running_sums(table: FloatArray, load: FloatArray, cuts: Cuts, weighting: float) -> FloatArray:
    """Up to each cut [cuts, 6], the weighted products of the load y, the beam u and v = j u."""
    sums = np.zeros((cuts.size, 6))
    yy = yu = yv = uu = uv = vv = 0.0
    for i in range(1, cuts.size):
        for j in range(cuts[i - 1], cuts[i]):
            w, y, u = weighting * table[WEIGHT, j], load[j], table[BEAM, j]
            v = u * j
            yy, yu, yv = yy + w * y * y, yu + w * y * u, yv + w * y * v
            uu, uv, vv = uu + w * u * u, uv + w * u * v, vv + w * v * v
        sums[i, 0], sums[i, 1], sums[i, 2] = yy, yu, yv
        sums[i, 3], sums[i, 4], sums[i, 5] = uu, uv, vv
    return sums


@inlined
def _piece(
    s: Any, sums: FloatArray, k: int, i: int, first: int, stop: int, expected: bool
) -> tuple[float, float, float, float]:
    """The beam of least cost from cut k to cut i, which are these two points.

    Returns its cost, its level and slope, and the least chi-square that any beam leaves.
    """
    yy, yu, uu = sums[i, 0] - sums[k, 0], sums[i, 1] - sums[k, 1], sums[i, 3] - sums[k, 3] + 1e-300
    mean = yu / uu
    left = yy - mean * yu
    # Beam seldom outlasts the RF, and seldom feeds the cavity. An unsteady loss may look like both.
    unlikely = s.penalty * (first < s.unsteady)
    excess = max(0.0, mean - s.heaviest)
    steady = left + s.penalty + unlikely * (excess + (stop > s.beam_end) + 2 * (mean < -s.slack))
    cost, level, slope = (yy, 0.0, 0.0) if yy <= steady else (steady, mean, 0.0)
    if stop - first < 3:
        return cost, level, slope, 0.0
    middle = (sums[i, 4] - sums[k, 4]) / uu
    along = sums[i, 2] - sums[k, 2] - middle * yu
    rate = along / (abs(sums[i, 5] - sums[k, 5] - middle * middle * uu) + 1e-300)
    left -= rate * along
    begins, ends = mean + rate * (first - middle), mean + rate * (stop - 1 - middle)
    # A ramp up from nothing, as the gate opens, assumes only its slope.
    numbers = 1 if expected and abs(begins) < min(s.slack + rate, ends / 2) else 2
    # Beam seldom fades. If that cost little, any step could be beam that gives way to a quench.
    odd = 2 * (min(begins, ends) < -s.slack) + max(0.0, (begins - ends) / s.slack - 1)
    ramping = left + s.penalty * numbers + unlikely * (excess + odd)
    if ramping < cost and (stop <= s.beam_end or not unlikely):
        return ramping, mean - rate * middle, rate, left
    return cost, level, slope, left


@inlined
def least_cost(
    s: Any, table: FloatArray, load: FloatArray, cuts: Cuts, weighting: float
) -> tuple[float, FloatArray]:
    """The least cost of `load` [points], with every weight times `weighting`, and its pieces.

    `s` holds the `penalty` for a parameter; `beam_end`, the point by which beam should end;
    `slack`, how far below 0 a beam may seem to be; the `heaviest` beam that is plausible; and
    `unsteady`, the point from which the pieces may also be the ups and downs of a loss.

    For each cut [cuts, 4] the pieces hold: the cut before any points that are skipped there,
    and of the piece that ends there, its first cut, level and slope.
    """
    sums, pieces = _running_sums(table, load, cuts, weighting), np.zeros((cuts.size, 4))
    # The least cost up to each cut: if a piece ends there, and if points may be skipped too.
    whole, best = np.zeros(cuts.size), np.zeros(cuts.size)
    for i in range(1, cuts.size):
        lowest = math.inf
        for k in range(i - 1, -1, -1):
            edge = table[EDGE, cuts[k]]
            cost, level, slope, left = _piece(s, sums, k, i, cuts[k], cuts[i], edge == 0)
            cost += best[k] + edge
            if cost < lowest:
                lowest, pieces[i, 1], pieces[i, 2], pieces[i, 3] = cost, k, level, slope
            # A longer piece would fit worse than this one by more than it could save.
            if best[k] + left > lowest + 5 * s.penalty:
                break
        whole[i], pieces[i, 0], passed = lowest, i, 0.0
        for k in range(i - 1, max(-1, i - 3), -1):
            feeds = load[cuts[k]] < -s.slack and cuts[k] < s.unsteady
            passed += s.penalty * (1.0 if feeds else 0.3)
            if cuts[i] - cuts[k] == i - k and whole[k] + passed < lowest:
                lowest, pieces[i, 0] = whole[k] + passed, k
        best[i] = lowest
    return float(best[-1]), pieces
