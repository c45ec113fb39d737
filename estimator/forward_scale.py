"""The complex scale of the forward wave, and its timing against the field.

A wrong scale leaves the sum at the coupler intact and only moves the detuning while RF is on.
What fixes it is that detuning and losses are continuous where the forward wave steps, so the
cavity equation is fitted over the whole pulse with a polynomial for each.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial.legendre import legvander

from estimator.jit import brief
from estimator.model import ComplexArray, FloatArray, Windows

__all__ = ["fit_forward_scale", "low_pass"]

_ORDERS = (1, 2, 4, 6, 9, 13, 18, 24)
_TERMS = _ORDERS[-1] + 1
# Filters smear the beam's edges; what is left of each is a sum of tails with these ratios.
_TAILS = (0.0, 0.4, 0.7)
# The real columns, in order: forward and its slope (two each) and the target; the beam and its
# edges; the first sample; kinks in the detuning at RF off; the two polynomials.
_SHARED, _TARGET = list(range(5)), 4
_BEAM = list(range(5, 7 + 4 * len(_TAILS)))
_START = [_BEAM[-1] + 1, _BEAM[-1] + 2]
_KINKS = [_START[-1] + n for n in (1, 2, 3)]
_DETUNING = _KINKS[-1] + 1
_LOSS = _DETUNING + _TERMS
_SMALLEST_BEAM = 0.005


@brief
def low_pass(columns: ComplexArray, keep: float) -> None:
    """Put each column through y[k] = keep y[k - 1] + x[k], in place."""
    for k in range(1, columns.shape[0]):
        for j in range(columns.shape[1]):
            columns[k, j] += keep * columns[k - 1, j]


def _columns(
    field: ComplexArray, forward: ComplexArray, windows: Windows, bandwidth: float
) -> FloatArray:
    """One pulse's equations: the real parts of all samples, and then the imaginary parts."""
    stop = min(field.size, (windows.off + 2 * windows.end) // 3)
    sample = np.arange(windows.on + 1, stop - 1)
    middle = (field[sample] + field[sample + 1]) / 2
    target = (field[sample + 1] - field[sample]) * 0.5 / math.tanh(bandwidth / 2) + middle
    gate = (sample >= windows.beam_on) & (sample < windows.beam_off)
    tails = [
        gate.any() * (sample >= edge) * ratio ** np.clip(sample - edge, 0, 200)
        for edge in (windows.beam_on, windows.beam_off)
        for ratio in _TAILS
    ]
    # The Lorentz force follows the field, so the detuning may change its course at RF off.
    since_off = np.maximum(0, (sample - windows.off + 1) / (stop - windows.off))
    kinks = [1j * middle * since_off**n for n in (1, 2, 3)]
    smooth = middle[:, None] * legvander(np.linspace(-1, 1, sample.size), _TERMS - 1)

    def both(*waves: np.ndarray) -> list[ComplexArray]:
        return [unit * wave for wave in waves for unit in (1 + 0j, 1j)]

    shared = [*both(forward[sample], forward[sample + 1] - forward[sample]), target]
    own = both(gate, *tails, sample == sample[0])
    columns = np.column_stack([*shared, *own, *kinks, 1j * smooth, smooth])
    # Integrating through the cavity's own low-pass leaves the noise nearly white.
    low_pass(columns, math.exp(-bandwidth))
    return np.vstack([columns.real, columns.imag])


def _best_fit(gram: FloatArray, kept: list[int], free: list[int]) -> FloatArray:
    block = gram[np.ix_(free, free)]
    ridge = np.diag(1e-13 * np.diag(block) + 1e-200)
    return np.asarray(np.linalg.solve(block + ridge, gram[np.ix_(free, kept)]), np.float64)


def _without(gram: FloatArray, kept: list[int], free: list[int]) -> FloatArray:
    """The Gram matrix of some columns after the best fit of others is taken out of them."""
    return gram[np.ix_(kept, kept)] - gram[np.ix_(kept, free)] @ _best_fit(gram, kept, free)


def _smooth_columns(tables: Sequence[FloatArray]) -> list[int]:
    """As many terms as the data call for, by the Bayesian information criterion."""
    grams = [table.T @ table for table in tables]
    points, common = len(tables[0]), _SHARED[:_TARGET] + _BEAM
    choices = [
        [*_START, *kinks, *range(_DETUNING, _DETUNING + order + 1), *range(_LOSS, _LOSS + loss + 1)]
        for order in _ORDERS
        for loss in (0, *_ORDERS)
        for kinks in ([], _KINKS)
        if loss <= order < max(2, points / 16)
    ]
    # On clean hardware the residual is distortion and not noise, and its samples are far from
    # independent. Counting each would buy terms that chase the distortion at the edges.
    free = common + choices[-1]
    left = tables[0][:, _TARGET] - tables[0][:, free] @ _best_fit(grams[0], [_TARGET], free)[:, 0]
    whiteness = np.sum(np.diff(left) ** 2) / (4 * np.sum(left**2) + 1e-300)
    independent = max(20.0, points * min(1.0, 2 * whiteness))
    floor = 1e-12 * sum(gram[_TARGET, _TARGET] for gram in grams)

    def cost(columns: list[int]) -> float:
        misfit = sum(_without(gram, [_TARGET], common + columns)[0, 0] for gram in grams)
        return independent * math.log(max(misfit, floor)) + len(columns) * math.log(independent)

    return min(choices, key=cost)


def _solve(gram: FloatArray, points: int) -> tuple[FloatArray, complex, float, float]:
    """The columns' weights, and in them the scale, the lead, and the scale's relative error."""
    factor = 1 + 0j
    for _ in range(4):
        # The slope's weight is the scale times a real lead.
        basis = np.array([[1, 0, 0], [0, 1, 0], [0, 0, factor.real], [0, 0, factor.imag]])
        inverse = np.linalg.pinv(basis.T @ gram[:_TARGET, :_TARGET] @ basis)
        solution = inverse @ basis.T @ gram[:_TARGET, _TARGET]
        factor = complex(*solution[:2]) or 1e-9
    weights = np.append(-basis @ solution, 1.0)
    variance = abs(weights @ gram @ weights * (inverse[0, 0] + inverse[1, 1])) / points
    return weights, factor, float(solution[2]), math.sqrt(variance) / abs(factor)


def fit_forward_scale(
    fields: Sequence[ComplexArray],
    forwards: Sequence[ComplexArray],
    windows: Windows,
    bandwidth: float,
) -> tuple[complex, float, float]:
    """The factor that forward needs, the samples by which it must lead, and the factor's error."""
    level = float(np.abs(fields[0]).max())

    def table(index: int) -> FloatArray:
        return _columns(fields[index] / level, forwards[index] / level, windows, bandwidth)

    examples = [table(index) for index in range(0, len(fields), 1 + len(fields) // 3)]
    smooth, points = _smooth_columns(examples), len(examples[0])
    grams = [columns.T @ columns for columns in map(table, range(len(fields)))]
    reduced = [_without(gram, _SHARED, _BEAM + smooth) for gram in grams]
    weights, factor, lead, error = _solve(np.sum(reduced, axis=0), points * len(grams))
    if windows.beam_off <= windows.beam_on:
        return factor, lead, error

    # Beam that ends with the RF hides that step, which pulses without any beam give back.
    for index, gram in enumerate(grams):
        part = _without(gram, _SHARED + _BEAM[:2], _BEAM[2:] + smooth)
        spread = np.linalg.pinv(part[5:, 5:])
        beam = spread @ part[5:, :5] @ weights
        own = math.sqrt(abs(weights @ reduced[index] @ weights * np.trace(spread)) / points)
        if np.hypot(*beam) < max(_SMALLEST_BEAM, 3 * math.hypot(own, error)):
            reduced[index] = _without(gram, _SHARED, smooth)
    return _solve(np.sum(reduced, axis=0), points * len(grams))[1:]
