"""Forward drift without the command, from a stretch in which the command repeats."""

import cmath
import math
from collections.abc import Sequence

import numpy as np

from llrfdiag.estimator.model import Cavity, ComplexArray

__all__ = ["apart_from_setpoint", "regulated_pickup", "window_mean"]

# Nepers or radians; about half the default limits.
_NOTABLE = 0.009


def window_mean(cavity: Cavity, forward: ComplexArray, window_s: tuple[float, float]) -> complex:
    """The mean of a wave over `open_loop_s`."""
    first, last = map(cavity.sample, window_s)
    return complex(forward[first:last].sum()) / max(1, last - first)


def regulated_pickup(
    cavity: Cavity, pickups: Sequence[ComplexArray], forwards: Sequence[ComplexArray]
) -> complex | None:
    """The pickup's flattop, if these pulses show that feedback holds it while the drive works."""
    flattop = slice(cavity.windows.flattop, cavity.windows.off)
    held, working = (
        np.array([wave[flattop].mean() for wave in waves]) for waves in (pickups, forwards)
    )
    still, moving = (np.std(np.angle(each / each[0])) for each in (held, working))
    # The fewer the pulses, the more that could be chance.
    margin = max(3.0, 30 / max(1, len(held) - 1) ** 1.5)
    return complex(held.mean()) if moving > max(margin * still, 1e-5) else None


def _part(drift: float, setpoint: float, period: float) -> float:
    if abs(setpoint) < max(_NOTABLE / 2, 0.3 * abs(drift)):
        return drift
    # The open-loop command may or may not have followed the setpoint.
    least = min(drift, math.remainder(drift - setpoint, period), key=abs)
    return least if abs(least) < _NOTABLE else math.nan


def apart_from_setpoint(drift: complex, pickup_ratio: complex) -> tuple[float, float]:
    """Gain and phase of a drift, less what a new setpoint explains; NaN if that is unclear.

    Under feedback only a new setpoint moves the pickup, and no drift in any chain does.
    """
    setpoint = cmath.log(pickup_ratio)
    gain = _part(drift.real, setpoint.real, math.inf)
    phase = _part(drift.imag, setpoint.imag, math.tau)
    # At another level the amplifier also has another phase.
    if _NOTABLE < abs(phase) < 0.06 * abs(abs(pickup_ratio) ** 2 - 1):
        phase = math.nan
    return gain, phase
