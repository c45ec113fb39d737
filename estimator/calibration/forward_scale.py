"""The complex scale of the forward wave, and its timing against the field.

A wrong scale leaves the sum at the coupler intact and only moves the detuning while RF is on.
What fixes it is that detuning and losses are continuous where the forward wave steps, so the
cavity equation is fitted with a polynomial for each.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from llrfdiag.estimator.calibration.design_matrix import (
    ALWAYS,
    BEAM,
    DETUNING,
    KINKS,
    LOSS,
    MAX_ORDER,
    SHARED,
    TARGET,
    equations,
)
from llrfdiag.estimator.model import ComplexArray, FloatArray, Windows

__all__ = ["fit_forward_scale"]

_ORDERS = (1, 2, 4, 6, 9, 13, 18, MAX_ORDER)
_SMALLEST_BEAM = 0.005
_GOOD_ENOUGH = 0.01


def _best_fit(gram: FloatArray, kept: list[int], free: list[int]) -> FloatArray:
    block = gram[np.ix_(free, free)]
    ridge = np.diag(1e-13 * np.diag(block) + 1e-200)
    return np.asarray(np.linalg.solve(block + ridge, gram[np.ix_(free, kept)]), np.float64)


def _without(gram: FloatArray, kept: list[int], free: list[int]) -> FloatArray:
    """The Gram matrix of some columns after the best fit of others is taken out of them."""
    return gram[np.ix_(kept, kept)] - gram[np.ix_(kept, free)] @ _best_fit(gram, kept, free)


def _residual(table: FloatArray, smooth: list[int]) -> FloatArray:
    free = SHARED[:TARGET] + BEAM + smooth
    return table[:, TARGET] - table[:, free] @ _best_fit(table.T @ table, [TARGET], free)[:, 0]


def _smooth_columns(tables: Sequence[FloatArray]) -> tuple[list[int], float]:
    """As many terms as the data call for, by the Bayesian information criterion.

    Also returns how many of a table's rows count as independent.
    """
    grams, points = [table.T @ table for table in tables], len(tables[0])
    choices = [
        ALWAYS + kinks + DETUNING[: order + 1] + LOSS[: loss + 1]
        for order in _ORDERS
        # The decay has given the loss, so no term at all is among the choices.
        for loss in (-1, 0, *_ORDERS)
        for kinks in ([], KINKS)
        if loss <= order < max(3, points / 16)
    ]
    # On clean hardware the residual is distortion and not noise, and its samples are far from
    # independent. Counting each would buy terms that chase the distortion.
    left = _residual(tables[0], choices[-1])
    whiteness = np.sum(np.diff(left) ** 2) / (4 * np.sum(left**2) + 1e-300)
    independent = max(20.0, points * min(1.0, 2 * whiteness))
    floor = 1e-12 * sum(gram[TARGET, TARGET] for gram in grams)

    def cost(columns: list[int]) -> float:
        free = SHARED[:TARGET] + BEAM + columns
        misfit = sum(_without(gram, [TARGET], free)[0, 0] for gram in grams)
        return independent * math.log(max(misfit, floor, 1e-300)) + len(columns) * math.log(
            independent
        )

    return min(choices, key=cost), independent


def _solve(gram: FloatArray, points: int) -> tuple[FloatArray, complex, float, float]:
    """The columns' weights, and in them the scale, the lead, and the scale's relative error."""
    factor, variance = 1 + 0j, 0.0
    for _ in range(4):
        # The slope's weight is the scale times a real lead, which is within a few samples of 0
        # even where no step of forward is sound enough to show it.
        basis = np.array([[1, 0, 0], [0, 1, 0], [0, 0, factor.real], [0, 0, factor.imag]])
        normal = basis.T @ gram[:TARGET, :TARGET] @ basis + np.diag([0, 0, variance * points / 100])
        inverse = np.linalg.pinv(normal)
        solution = inverse @ basis.T @ gram[:TARGET, TARGET]
        weights = np.append(-basis @ solution, 1.0)
        factor, variance = complex(*solution[:2]) or 1e-9, abs(weights @ gram @ weights) / points
    error = math.sqrt(variance * abs(inverse[0, 0] + inverse[1, 1])) / abs(factor)
    return weights, factor, float(solution[2]), error


def _fit(table: Callable[[int], FloatArray], pulses: int) -> tuple[complex, float, float]:
    examples = [table(k) for k in range(0, pulses, 1 + pulses // 3)]
    (smooth, independent), points = _smooth_columns(examples), len(examples[0])
    grams = [columns.T @ columns for columns in map(table, range(pulses))]
    reduced = [_without(gram, SHARED, BEAM + smooth) for gram in grams]
    weights, factor, lead, error = _solve(np.sum(reduced, axis=0), points * pulses)

    # Beam that ends with the RF hides that step, which pulses without any beam give back.
    for k, gram in enumerate(grams if examples[0][:, BEAM].any() else ()):
        part = _without(gram, SHARED + BEAM[:2], BEAM[2:] + smooth)
        spread = np.linalg.pinv(part[5:, 5:])
        beam = spread @ part[5:, :5] @ weights
        own = math.sqrt(abs(weights @ reduced[k] @ weights * np.trace(spread)) / points)
        if np.hypot(*beam) < max(_SMALLEST_BEAM, 3 * math.hypot(own, error)):
            reduced[k] = _without(gram, SHARED, smooth)
    _, factor, lead, error = _solve(np.sum(reduced, axis=0), points * pulses)
    return factor, lead, error * math.sqrt(max(1.0, points / independent))


def fit_forward_scale(
    fields: Sequence[ComplexArray],
    forwards: Sequence[ComplexArray],
    windows: Windows,
    bandwidth: float,
    distorted: list[tuple[int, int]],
) -> tuple[complex, float, float]:
    """The factor that forward needs, the samples by which it must lead, and the factor's error."""
    level = float(np.abs(fields[0]).max())

    def within(*span: int) -> tuple[complex, float, float]:
        def table(k: int) -> FloatArray:
            waves = fields[k] / level, forwards[k] / level
            return equations(*waves, windows, bandwidth, distorted, (span[0], span[1]))

        return _fit(table, len(fields))

    fits = [within(windows.on, (windows.off + 2 * windows.end) // 3)]
    # Where the detuning rings faster than any polynomial, as on a cavity that its own field
    # shakes, only the samples next to a step are of use.
    if not fits[0][2] < _GOOD_ENOUGH:
        for reach in (12, 100):
            spans = [
                (windows.on, windows.on + 2 * reach),
                (windows.off - reach, windows.off + reach),
            ]
            fits += [
                within(start, stop)
                for start, stop in spans
                if sum(max(0, min(stop, b) - max(start, a)) for a, b in distorted) < reach / 2
            ]
    sound = [fit for fit in fits if fit[2] < math.inf]
    if not sound:
        return fits[0]
    factors, leads, errors = zip(*sound, strict=True)
    weights = 1 / (np.square(errors) + 1e-24)
    factor, lead = np.average(factors, weights=weights), np.average(leads, weights=weights)
    return complex(factor), float(lead), min(errors)
