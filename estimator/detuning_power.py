"""What the detuning costs in forward power, and the tuning that costs least.

To hold the field steady, the forward wave has to be F / x = 1 - r, where r is the residual of the
cavity equation, which holds the beam and the detuning at every step. A tuner adds the same to Im(r)
all along the flattop. So the best that it can do is to take the mean of Im(r) away, whatever the
beam's shape. What the Lorentz force moves within the flattop is left, and is a piezo's job.
"""

import math
from typing import NamedTuple

from llrfdiag.estimator import tuning
from llrfdiag.estimator.compilable import compilable
from llrfdiag.estimator.jit import compiled
from llrfdiag.estimator.model import ComplexArray
from llrfdiag.estimator.phasor import root_sum_square


class Mistuning(NamedTuple):
    """The flattop against its best tuning."""

    # The detuning less the best one, and its sigma, in half-bandwidths.
    offset: float
    offset_sigma: float
    # The forward power beyond that of the best tuning, as a share of it, and its sigma.
    cost: float
    cost_sigma: float


@compiled
def _moments(steps: ComplexArray, first: int, stop: int) -> tuple[complex, float, float]:
    """The mean of r over these steps, and the variances of its real and imaginary parts."""
    mean, real, imag, count = 0j, 0.0, 0.0, stop - first
    for j in range(first, stop):
        r = steps[0, j]
        mean, real, imag = mean + r, real + r.real * r.real, imag + r.imag * r.imag
    mean = complex(mean.real / count, mean.imag / count)
    return mean, abs(real / count - mean.real**2), abs(imag / count - mean.imag**2)


@compilable
def mistuning(
    steps: ComplexArray,
    first: int,
    stop: int,
    drive: complex,
    detuning_sigma: float,
    size_sigma: float,
) -> Mistuning:
    """From the `cavity_residual`, whose steps from `first` to `stop` lie on the flattop.

        offset = mean Im(r),    least = mean |1 - r|^2 - offset^2,    cost = offset^2 / least
        sigma(offset^2) = (2 |offset| + COVERAGE sigma) sigma

    A square is not linear near 0, so its sigma is such that COVERAGE of them hold there too.
    `detuning_sigma` is in half-bandwidths, and `size_sigma` is the forward wave's, as a share.
    `drive` is the flattop's mean F / x. It differs from 1 - r as far as feedback lets the field
    move, and the real power then differs from a steady field's, which widens the sigmas.
    """
    stop = min(stop, steps.shape[1])
    if stop <= first:
        return Mistuning(math.nan, math.nan, math.nan, math.nan)
    mean, along, across = _moments(steps, first, stop)
    offset, least = mean.imag, (1 - mean.real) ** 2 + along + across
    # The steps miss about one block at the flattop's ends, where r may be far from its mean.
    missed = tuning.COVERAGE / (stop - first)
    sigma = root_sum_square(detuning_sigma, missed * math.sqrt(across) / 2)
    size = root_sum_square(sigma, missed * math.sqrt(along) / 2) / math.sqrt(least)
    moving = drive - 1 + mean
    sigma += abs(moving.imag) / tuning.COVERAGE
    size += abs(moving.real) / tuning.COVERAGE
    cost = offset * offset / least
    of_offset = (2 * abs(offset) + tuning.COVERAGE * sigma) * sigma / least
    of_least = 2 * cost * root_sum_square(size, size_sigma)
    return Mistuning(offset, sigma, cost, root_sum_square(of_offset, of_least))
