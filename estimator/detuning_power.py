"""What the detuning costs in forward power, and the tuning that costs least.

The forward wave's part at right angles to the field does no work. It makes up for the detuning and
for a beam off crest. A tuner adds the same to that part all along the flattop, so the best that it
can do is to take its mean away, whatever the beam's shape. What the Lorentz force moves within the
flattop is left, and is a piezo's job. The symbols are those of `stages/fits/`.
"""

import math
from typing import NamedTuple

from llrfdiag.estimator import tuning
from llrfdiag.estimator.compilable import compilable
from llrfdiag.estimator.jit import compiled
from llrfdiag.estimator.model import ComplexArray
from llrfdiag.estimator.phasor import power, root_sum_square, scaled

# A tuner moves the offset by up to 5 % more than its own move, under a loop gain as low as 20.
_SOFT_FEEDBACK = 0.05 / tuning.COVERAGE


class Mistuning(NamedTuple):
    """The flattop against its best tuning."""

    # The detuning less the best one, and its sigma, in half-bandwidths.
    offset: float
    offset_sigma: float
    # The forward power beyond that of the best tuning, as a share of it, and its sigma.
    cost: float
    cost_sigma: float


@compiled
def _moments(steps: ComplexArray, first: int, stop: int) -> tuple[complex, float]:
    """The mean of r over these steps, and its variance."""
    total, square, each = 0j, 0.0, 1 / (stop - first)
    for j in range(first, stop):
        total, square = total + steps[0, j], square + power(steps[0, j])
    mean = scaled(total, each)
    return mean, abs(square * each - power(mean))


@compilable
def mistuning(
    steps: ComplexArray,
    first: int,
    stop: int,
    drive: complex,
    detuning_sigma: float,
    size_sigma: float,
) -> Mistuning:
    """From the flattop's mean `drive`, F / x, and its steps `first` to `stop` of the residual r.

        offset = -Im(drive),    least = Re(drive)^2 + variance(r),    cost = offset^2 / least
        sigma(offset^2) = (2 |offset| + COVERAGE sigma) sigma

    A square is not linear near 0, so its sigma is such that COVERAGE of them hold there too.
    `detuning_sigma` is in half-bandwidths, and `size_sigma` is the forward wave's, as a share.

    A steady field has drive = 1 - mean r. The rest moves the field, as far as feedback allows, and
    another tuning may change all of that.
    """
    stop = min(stop, steps.shape[1])
    if stop <= first:
        return Mistuning(math.nan, math.nan, math.nan, math.nan)
    mean, variance = _moments(steps, first, stop)
    offset, least, moving = -drive.imag, drive.real**2 + variance, drive - 1 + mean
    sigma = root_sum_square(detuning_sigma, moving.imag / tuning.COVERAGE)
    # The steps miss about one block at the flattop's ends.
    size = root_sum_square(
        sigma, moving.real / tuning.COVERAGE, math.sqrt(variance) / (stop - first)
    )
    cost = offset * offset / least
    of_offset = (2 * abs(offset) + tuning.COVERAGE * sigma) * sigma / least
    of_least = 2 * cost * root_sum_square(size / math.sqrt(least), size_sigma)
    sigma = root_sum_square(sigma, _SOFT_FEEDBACK * offset)
    return Mistuning(offset, sigma, cost, root_sum_square(of_offset, of_least))
