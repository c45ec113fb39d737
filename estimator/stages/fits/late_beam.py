"""The decay after a cut, with beam that goes on until machine protection stops it at a time T.

    d|x|/dt = -loss |x| + w Re((F - b) conj(u)),   u = x / |x|,   b = 0 after T

Such a beam empties the cavity as a loss would. But it takes the same in each sample, where a loss
takes a share of what is left. The equation holds whatever the detuning does.
"""

import math
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.model import ComplexArray, FloatArray

# So many values of T are tried, evenly spaced in their logarithm.
_STOPS = 64
# The beam has to explain so many times more of the decay's bend than it leaves.
_EXPLAINS = 4.0


class LateBeam(NamedTuple):
    """Beam in a decay. Rates are in radians a sample."""

    # b, and its part along the field as the decay begins, in the field's units.
    voltage: complex
    along: float
    # T, in samples of the decay.
    samples: int
    loss: float
    loss_sigma: float


def _integral(rate: FloatArray) -> FloatArray:
    """By the trapezoid rule, from 0 at the first sample."""
    return np.asarray(np.cumsum(rate) - (rate + rate[0]) / 2)


def late_beam(
    field: ComplexArray, forward: ComplexArray, bandwidth: float, noise: float
) -> LateBeam | None:
    """Least squares on the equation's integral for each T; None unless a beam clearly fits better.

    field, forward [samples] are the decay. `bandwidth` is w in radians a sample, and `noise` the
    pickup's, in the field's units.
    """
    floor = max(tuning.FREE_DECAY * abs(field[0]), tuning.SIGNIFICANCE * noise)
    count = int(np.flatnonzero(np.abs(field) > floor).max(initial=0)) + 1
    if count < tuning.FEWEST_SAMPLES:
        return None
    size = np.abs(field[:count])
    turn = np.exp(1j * np.angle(field[:count] * field[0].conjugate()))
    unit = np.exp(1j * np.angle(field[0]))
    seen = size - bandwidth * _integral((forward[:count] * (turn * unit).conj()).real)
    stops = np.unique(np.geomspace(1, count - 1, _STOPS).round().astype(int))
    until = np.minimum(np.arange(count), stops[:, None])
    # The terms [stop, term, sample] of |x(0)|, the loss, and b along and across the first field.
    terms = np.empty((stops.size, 4, count))
    terms[:, 0], terms[:, 1] = 1.0, -_integral(size)
    terms[:, 2] = -bandwidth * _integral(turn.real)[until]
    terms[:, 3] = -bandwidth * _integral(turn.imag)[until]
    normal, projected = terms @ terms.transpose(0, 2, 1), terms @ seen
    plain = np.linalg.solve(normal[0, :2, :2], projected[0, :2]) @ terms[0, :2]
    # A field that does not turn says nothing of b across it, which is then taken as no larger.
    normal[:, [2, 3], [2, 3]] += (noise / size[0]) ** 2
    fits = np.linalg.solve(normal, projected[..., None])[..., 0]
    squares = np.sum((np.einsum("st,stk->sk", fits, terms) - seen) ** 2, axis=1)
    best = int(squares.argmin())
    explained = float(np.sum((plain - seen) ** 2) - squares[best])
    left = squares[best] - count * noise**2
    if not explained > max(3 * tuning.PENALTY * noise**2, _EXPLAINS * left):
        return None
    variance = max(noise**2, squares[best] / max(1, count - 5))
    _, loss, along, across = fits[best].tolist()
    # Each T that fits about as well has a loss of its own.
    rivals = fits[squares < squares[best] + tuning.COVERAGE**2 * variance, 1]
    sigma = math.hypot(
        math.sqrt(variance * np.linalg.inv(normal[best])[1, 1]),
        float(np.abs(rivals - loss).max()) / tuning.COVERAGE,
    )
    return LateBeam(complex(along, across) * unit, along, int(stops[best]), loss, sigma)
