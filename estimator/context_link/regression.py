"""The fit of a value to a context PV, for every lag and every spectrum of what is left."""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.special

from llrfdiag.estimator.context_link.modes import Modes
from llrfdiag.estimator.model import FloatArray

# After this many time constants a low-pass has forgotten its input.
_FORGOTTEN = 15
# Added to a Gram matrix's diagonal, as a share of it, since neighbouring lags are nearly alike.
_RIDGE = 1e-11


def low_passed(context: FloatArray, lags: FloatArray) -> FloatArray:
    """A row u for each time constant in `lags`, in steps of the grid:  lag du/dt = x - u.

    x is `context`, taken as straight between its points and across its gaps. u starts from x.
    """
    known = np.flatnonzero(np.isfinite(context))
    start = context[known[0]]
    filled = np.interp(np.arange(context.size), known, context[known]) - start
    size = scipy.fft.next_fast_len(context.size + int(_FORGOTTEN * lags.max()) + 1, real=True)
    lag = np.maximum(lags, np.finfo(float).eps)[:, None]
    keep, delay = np.exp(-1 / lag), np.exp(-2j * np.pi * np.fft.rfftfreq(size))
    earlier = lag * (1 - keep)
    response = (1 - earlier + (earlier - keep) * delay) / (1 - keep * delay)
    passed = np.fft.irfft(response * np.fft.rfft(filled, size), size)
    return np.asarray(start + passed[:, : context.size])


class Fit(NamedTuple):
    """Arrays with a row for each spectrum and a column for each lag."""

    probability: FloatArray
    coefficient: FloatArray
    variance: FloatArray
    freedom: float

    @property
    def best(self) -> tuple[int, int]:
        """The likeliest spectrum and lag."""
        return divmod(int(self.probability.argmax()), len(self.probability[0]))

    def mean(self, of: FloatArray) -> float:
        return float(np.sum(self.probability * of))

    def sigma(self, inflation: float = 1.0) -> float:
        """Of the coefficient, with the lag and the spectrum unknown."""
        spread = (self.coefficient - self.mean(self.coefficient)) ** 2
        return math.sqrt(self.mean(inflation * self.variance + spread))

    def significance(self, inflation: float = 1.0) -> float:
        """In sigmas of a normal distribution: how improbable the coefficient's other sign is."""
        t_squared = self.coefficient**2 / (inflation * self.variance)
        sigmas = np.sqrt((self.freedom - 0.5) * np.log1p(t_squared / self.freedom))
        sign = math.copysign(1, self.mean(self.coefficient)) * np.sign(self.coefficient)
        return -float(scipy.special.ndtri(self.mean(scipy.special.ndtr(-sign * sigmas))))


def fit(modes: Modes, value: FloatArray, lagged: FloatArray, others: FloatArray) -> Fit:
    """Generalised least squares for  value = coefficient lagged[j] + a . others + wander.

    All three are modes. Each lag j and spectrum S of the wander gets its restricted likelihood,
    (det S det G)^(-1/2) R^(-f/2), where G is the regressors' weighted Gram matrix, R the weighted
    sum of squared residuals and f their degrees of freedom. The likeliest spectrum alone would
    not do: a PV that takes up a slow wander by chance makes what is left look white.
    """
    rows = np.vstack([others, lagged, value])
    count, size = len(others), len(rows)
    grams = np.array([rows[:, band] @ rows[:, band].T for band in modes.bands])
    grams *= 1 + _RIDGE * np.eye(size)
    factor = np.linalg.cholesky(
        (modes.weights @ grams.reshape(len(grams), -1)).reshape(-1, size, size)
    )
    # The rows of `left` have the products of the lags and the value, with `others` fitted out.
    left = factor[:, count:, count:]
    squares = np.einsum("mij,mij->mi", left, left)
    xx, yy = squares[:, :-1], squares[:, -1:]
    xy = np.einsum("mij,mj->mi", left[:, :-1], left[:, -1])
    residual = yy - xy**2 / xx
    freedom = float(modes.freedom.sum()) - count - 1
    of_spectrum = np.log(modes.weights) @ modes.freedom
    of_spectrum -= 2 * np.log(np.einsum("mii->mi", factor)[:, :count]).sum(axis=1)
    # Beforehand each lag is as likely as another to explain a given share of the value.
    scaled = xx / np.sum(lagged**2, axis=1)
    likelihood = (of_spectrum[:, None] - np.log(scaled) - freedom * np.log(residual)) / 2
    probability = np.exp(likelihood - likelihood.max())
    return Fit(probability / probability.sum(), xy / xx, residual / xx / (freedom - 2), freedom)


class Evidence(NamedTuple):
    """What the likeliest fit rests on."""

    # By how much the coefficient's variance is larger than the spectrum says. It is at least 1.
    inflation: float
    # The fit's significance if each moment counts only by its own size. One coincidence gives 1.
    repetition: float
    # The most by which the sensor's own noise can have lowered the coefficient, as a share of it.
    attenuation: float


def weigh_evidence(
    modes: Modes, found: Fit, value: FloatArray, lagged: FloatArray, others: FloatArray
) -> Evidence:
    """With x, y and e the whitened PV, value and residual, less what `others` explain:

    inflation = sum(x^2 e^2) / (sum(x^2) mean(e^2)), over the moments or over the modes, whichever
    is larger, and  repetition = |sum(x y)| / sqrt(sum(x^2 y^2))  over the moments.
    """
    spectrum, lag = found.best
    whitening = np.sqrt(np.repeat(modes.weights[spectrum], modes.widths))
    basis = np.linalg.qr((others * whitening).T)[0]
    pair = np.array([lagged[lag], value]) * whitening
    x, y = pair - pair @ basis @ basis.T
    coefficient = x @ y / (x @ x)
    e = y - coefficient * x
    x_t, y_t, e_t = modes.in_time(np.array([x, y, e]))
    over_moments = np.sum(x_t**2 * e_t**2, axis=1).max() / (e @ e / e.size)
    over_modes = x**2 @ e**2 / (e @ e / found.freedom)
    # White noise of the sensor is in the fastest modes of the PV, and in those of the residual.
    fast = slice(e.size // 2, None)
    floors = np.array([x[fast], e[fast] / coefficient]) / whitening[fast]
    floor = np.sum(floors**2, axis=1).min() / modes.mode_freedom[fast].sum()
    return Evidence(
        max(1.0, over_moments / (x @ x), over_modes / (x @ x)),
        abs(x @ y) / math.sqrt(np.sum(x_t**2 * y_t**2, axis=1).max()),
        floor * (whitening**2 @ modes.mode_freedom) / (x @ x),
    )
