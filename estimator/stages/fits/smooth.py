"""Least squares beside a smooth curve that is not known, such as the detuning in a pulse.

The last column of a series is modelled as the others, times weights, plus a curve and white noise:

    value[j + 1] = value[j] + h slope[j] + a random step, of variance walk[j + 1]
    slope[j + 1] = slope[j] + h curvature[j] + a random step, of variance kink[j + 2]
    curvature[j + 1] = curvature[j] + a random step, of variance h bend

where h is the distance between two rows. A Kalman filter over those three states turns every column
into independent innovations. Their Gram matrix holds all that the series says about the weights,
with the curve left free. This is a smoothing spline at a cost linear in the rows, and the
likelihood picks its stiffness.
"""

import math
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.compilable import compilable
from llrfdiag.estimator.jit import compiled, inlined
from llrfdiag.estimator.model import FloatArray

# Every roughness that blocks can resolve, against the noise: from a parabola over the whole pulse
# to a curve that follows each block.
BENDS: FloatArray = np.logspace(-11, 3, 15, dtype=np.float64)
WALKS: FloatArray = np.logspace(-3, 4, 8, dtype=np.float64)
# In place of `BENDS`, for a series that has no slope and no curvature.
NO_CURVE = np.zeros(1)
# Simulated noise for a column: the draws of its walk, and of its white part.
UNIT_NOISE = np.random.default_rng(0).standard_normal((2, 1024))
# Stands for an infinite variance, against the noise, within double precision.
_UNKNOWN = 1e7


class SmoothFit(NamedTuple):
    """The Gram matrix [columns, columns] in units of the noise, and the roughness that was found.

    `misfit` is the residual's variance over the noise's. The Gram matrix is already widened by it.
    """

    gram: FloatArray
    misfit: float
    walk: float
    bend: float
    # Minus twice the log likelihood, to compare fits of one series.
    cost: float


@inlined
def eliminate(gram: FloatArray, column: int) -> float:
    """Leave the weight of column c free: G[i, j] -= G[i, c] G[c, j] / G[c, c], in place.

    Returns G[c, c], and sets that row and column to 0.
    """
    pivot = gram[column, column] + 1e-200
    size = len(gram)
    for i in range(size):
        share = gram[i, column] / pivot
        for j in range(size):
            if i != column and j != column:
                gram[i, j] -= share * gram[column, j]
    for i in range(size):
        gram[i, column] = gram[column, i] = 0.0
    return float(pivot)


@inlined
def _filter(
    series: FloatArray,
    white: FloatArray,
    walk: FloatArray,
    widths: FloatArray,
    kinks: FloatArray,
    factor: float,
    bend: float,
    out: FloatArray,
) -> float:
    """Fill `out` [columns, rows] with the innovations, each over its sigma, for `factor` walks.

    Returns the sum of the logarithms of their variances. The arrays are those of `smooth_fit`.
    """
    columns, rows = series.shape
    gains = np.empty((6, rows))
    p00 = _UNKNOWN * (white[0] + factor * walk[0] + bend)
    p11 = p22 = p00 if bend else 0.0
    p01 = p02 = p12 = logs = 0.0
    product = 1.0
    for j in range(rows):
        weight = 1 / (p00 + white[j])
        k0, k1, k2 = p00 * weight, p01 * weight, p02 * weight
        gains[0, j], gains[1, j], gains[2, j], gains[3, j] = k0, k1, k2, math.sqrt(weight)
        p11, p12, p22 = p11 - k1 * p01, p12 - k1 * p02, p22 - k2 * p02
        p00, p01, p02 = k0 * white[j], k1 * white[j], k2 * white[j]
        near, far = min(j + 1, rows - 1), min(j + 2, rows - 1)
        gains[4, j] = h = widths[near]
        gains[5, j] = g = (h + widths[far]) / 2
        p00 += h * (2 * p01 + h * p11) + factor * walk[near]
        p01 += h * p11 + g * (p02 + h * p12)
        p02 += h * p12
        p11 += g * (2 * p12 + g * p22) + kinks[far]
        p12 += g * p22
        p22 += g * bend
        # The first rows only fix the states.
        product *= weight if j > 2 else 1.0
        if not 1e-100 < product < 1e100:
            logs, product = logs - math.log(product), 1.0
    for column in range(columns):
        wave, innovations = series[column], out[column]
        # Starting on the curve through the first rows keeps `_UNKNOWN` large enough.
        value, slope, curvature = wave[0], 0.0, 0.0
        if bend:
            slope = (wave[1] - wave[0]) / widths[1]
            curvature = ((wave[2] - wave[1]) / widths[2] - slope) / gains[5, 0]
        for j in range(rows):
            error = wave[j] - value
            innovations[j] = error * gains[3, j]
            slope += gains[1, j] * error
            curvature += gains[2, j] * error
            value += gains[0, j] * error + gains[4, j] * slope
            slope += gains[5, j] * curvature
    return logs - math.log(product)


@compiled
def _best(
    series: FloatArray,
    white: FloatArray,
    walk: FloatArray,
    walks: FloatArray,
    bends: FloatArray,
    widths: FloatArray,
    kinks: FloatArray,
    noise: float,
) -> tuple[FloatArray, float, float, float, float]:
    """The fields of a `SmoothFit`, at the walk and bend of the highest likelihood.

    `noise` is the variance of a typical row. The other arguments are those of `smooth_fit`.
    """
    columns, rows = series.shape
    innovations = np.empty((columns, rows))
    square = columns, columns
    gram, rest, best = np.empty(square), np.empty(square), np.zeros(square)
    freedom = max(1, rows - 3 - columns)
    lowest, found = math.inf, (1.0, 1.0, 0.0)
    for factor in walks:
        for bend in bends:
            cost = _filter(series, white, walk, widths, kinks, factor, bend * noise, innovations)
            for a in range(columns):
                for b in range(a + 1):
                    dot = 0.0
                    for j in range(rows):
                        dot += innovations[a, j] * innovations[b, j]
                    gram[a, b] = gram[b, a] = rest[a, b] = rest[b, a] = dot
                # Columns may be zero or alike.
                rest[a, a] *= 1 + 1e-10
            for column in range(columns - 1):
                cost += math.log(1 + abs(eliminate(rest, column)))
            left = abs(rest[-1, -1])
            misfit = max(1.0, left / freedom)
            cost += freedom * math.log(misfit) + left / misfit
            # The noise that adds up cannot be less than it is known to be.
            if walks.size > 1 and factor * misfit < 1:
                continue
            if cost < lowest:
                lowest, found = cost, (misfit, factor, bend)
                for a in range(columns):
                    for b in range(columns):
                        best[a, b] = gram[a, b] / misfit
            elif walks.size == 1:
                break
            if walks.size == 1 and misfit < 2:
                break
    return best, found[0], found[1], found[2], lowest


def smooth_fit(
    series: FloatArray,
    white: FloatArray,
    walk: FloatArray,
    walks: FloatArray,
    bends: FloatArray,
    widths: FloatArray | None = None,
    kinks: FloatArray | None = None,
) -> SmoothFit:
    """Fit at the likeliest roughness.

    Args:
        series: [columns, rows], with the target last and at least three rows.
        white: [rows], the variance of each row's own noise.
        walk: [rows], the variance of the noise that adds up from row to row.
        walks: the multiples of `walk` to try.
        bends: the bends to try, as multiples of a typical row's noise, from stiff to soft. With
            only one walk, the search ends as soon as the misfit is small or the likelihood falls.
        widths: [rows], each row's distance from the one before; 1 by default.
        kinks: [rows], the variance of a sudden change of the slope before each row; 0 by default.
    """
    widths = np.ones(white.size) if widths is None else widths
    kinks = np.zeros(white.size) if kinks is None else kinks
    noise = np.median(white + walk) if walks.size > 1 else (white + walk)[white.size // 2]
    # Any other order in memory would be compiled apart.
    series = np.ascontiguousarray(series)
    return SmoothFit(*_best(series, white, walk, walks, bends, widths, kinks, float(noise)))


@compilable
def evenly_spaced_gram(
    series: FloatArray, white: FloatArray, walk: FloatArray, walks: FloatArray, bends: FloatArray
) -> FloatArray:
    """The `gram` of `smooth_fit`, with its defaults, for a single one of `walks`."""
    rows = white.size
    noise = white[rows // 2] + walk[rows // 2]
    return _best(series, white, walk, walks, bends, np.ones(rows), np.zeros(rows), noise)[0]
