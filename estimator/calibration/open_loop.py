"""What healthy pulses show of the feedback loop, for a station that gives no drive waveform."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import fdtri, ndtr, stdtrit

from llrfdiag.estimator import tuning
from llrfdiag.estimator.model import ComplexArray


def regulated_pickup(pickups: ComplexArray, forwards: ComplexArray) -> complex | None:
    """The pickup, if the flattop means [pulses] show that feedback holds it steady."""
    if len(pickups) < 2:
        return None
    still, moving = (np.var(np.angle(each / each[0])) for each in (pickups, forwards))
    # The fewer the pulses, the more of a difference could be chance.
    freedom = len(pickups) - 1
    chance = fdtri(freedom, freedom, ndtr(tuning.COVERAGE))
    held = moving > max(chance, tuning.COVERAGE**2) * max(still, tuning.LEAST_NOISE**2)
    return complex(pickups.mean()) if held else None


def loop_acts(forwards: ComplexArray, detunings: Sequence[float]) -> bool:
    """Whether the forward wave in a stretch answers to the detuning, as only feedback makes it.

    `forwards` [pulses] are the stretch's means, and `detunings` are in half-bandwidths. A closed
    loop turns the forward wave by minus the detuning, in radians.
    """
    # Two slow wanders correlate by chance, and their changes from pulse to pulse do not.
    phases, changes = np.angle(forwards[1:] / forwards[:-1]), np.diff(detunings)
    if len(phases) < 3 or not (np.ptp(changes) > 0 and np.ptp(phases) > 0):
        return False
    (spread, both), (_, own) = np.cov(changes, phases)
    slope, freedom = both / spread, len(phases) - 2
    sigma = math.sqrt(abs(own - slope * both) / spread / freedom)
    return bool(slope < min(-tuning.LOOP_GAIN, sigma * stdtrit(freedom, ndtr(-tuning.COVERAGE))))
