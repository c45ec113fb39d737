"""The coupler's cross-talk into the forward channel, from the decay, where the true wave is zero.

    forward channel = leak field + offset + the amplifier's tail

All are in raw units.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibration.regression import correlated, white_noise
from llrfdiag.estimator.model import ComplexArray


class CrossTalk(NamedTuple):
    """`leak` and its sigma are forward over field, and `offset` is in forward's units."""

    leak: complex
    sigma: float
    offset: complex
    # The samples after RF off that it took the amplifier's tail to go.
    tail: int


def _fit(
    forward: ComplexArray, field: ComplexArray, other: ComplexArray, noise: float
) -> tuple[float, complex, float, complex]:
    """forward = leak field + weight other, all [samples]. Each variance, then its weight."""
    xx, oo = np.vdot(field, field).real, np.vdot(other, other).real + 1e-150
    xo, xf, of = np.vdot(field, other), np.vdot(field, forward), np.vdot(other, forward)
    determinant = xx * oo - abs(xo) ** 2
    if not determinant > 1e-10 * xx * oo:
        return math.inf, 0j, math.inf, 0j
    leak, weight = (oo * xf - xo * of) / determinant, (xx * of - xo.conjugate() * xf) / determinant
    residual = forward - leak * field - weight * other
    square = np.vdot(residual, residual).real / (2 * max(1, field.size - 2))
    variance = max(noise**2, square) * correlated(residual)
    spread = float(variance * (xx * oo / determinant))
    return spread / float(xx), complex(leak), spread / float(oo), complex(weight)


def fit_cross_talk(
    forward: ComplexArray,
    field: ComplexArray,
    bandwidth: float,
    offset_sigma: float,
    longest_tail: float,
) -> CrossTalk:
    """From the mean forward channel and pickup [samples] from RF off on; `bandwidth` is w Ts.

    `offset_sigma` is the offset that forward may still have, in its own units, and `longest_tail`
    is in samples.

    Waiting for the tail to go costs signal on a fast cavity, and fitting it costs a free weight. So
    does a leak that creeps, as from a neighbouring cavity; it is then taken as at RF off. Every
    choice is tried, and the most precise one wins.
    """
    size, fewest = forward.size, tuning.FEWEST_SAMPLES // 2
    noise = max(white_noise(forward), tuning.LEAST_NOISE * float(np.abs(forward).max()))
    decayed = min(size, round(-math.log(tuning.FREE_DECAY) / bandwidth) + size // 4)
    starts = sorted(
        {0, *(round(1.5**k) for k in range(20) if 1.5**k < min(longest_tail, decayed - fewest))}
    )

    trials = [_fit(forward[k:], field[k:], np.ones(size - k, np.complex128), noise) for k in starts]
    _, _, variance, constant = min(trials, key=lambda trial: trial[2])
    offset = constant * offset_sigma**2 / (offset_sigma**2 + variance + 1e-300)

    def best(others: Callable[[int], Iterable[ComplexArray]]) -> CrossTalk:
        found = CrossTalk(0j, math.inf, offset, 0)
        for start in starts:
            rows = slice(start, decayed)
            for other in others(start):
                variance, leak, _, _ = _fit(
                    forward[rows] - offset, field[rows], other[: decayed - start], noise
                )
                if variance < found.sigma**2:
                    found = CrossTalk(leak, math.sqrt(variance), offset, start)
        return found

    time = np.arange(size) + 0j
    waited = best(lambda _: [0 * time])
    creeping = best(lambda start: [(field * time)[start:]])
    if creeping.sigma < tuning.BETTER_READING * waited.sigma:
        return creeping
    if bandwidth * tuning.BLOCKS < 1:
        return waited
    # A tail as slow as the cavity could not be told from the leak, and not every tail is
    # exponential. So this must agree with waiting.
    tails = [ratio**time for ratio in np.linspace(0, math.exp(-2 * bandwidth), 8)[1:-1]]
    fitted = best(lambda _: tails)
    better = fitted.sigma < waited.sigma > abs(fitted.leak - waited.leak) / tuning.COVERAGE
    return fitted._replace(tail=waited.tail) if better else waited
