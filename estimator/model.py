"""The station model (Baker et al., LA-UR-26-22463, section II), with w in rad/s.

    forward    F = exp(j fwd) u
    field      dx/dt = (-w + j dw) x + w (F - b)
    reflected  R = F - kappa x
    pickup     y = exp(j rec) x

A pulse is a C-contiguous complex128 array [channel, sample] with the rows of `CHANNELS`.
The last row, the commanded drive, is optional.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

__all__ = ["CHANNELS", "Cavity", "ComplexArray", "FloatArray", "Timing"]

ComplexArray = NDArray[np.complex128]
FloatArray = NDArray[np.float64]

CHANNELS = ("pickup", "forward", "reflected", "drive")
PICKUP, FORWARD, REFLECTED, DRIVE = range(4)


@dataclass(frozen=True)
class Timing:
    """The parts of a pulse, in seconds from sample 0."""

    rf_on: float
    flattop: float
    rf_off: float
    beam_on: float | None = None
    beam_off: float | None = None


@dataclass(frozen=True)
class Cavity:
    """What the estimator is told about a station."""

    half_bandwidth_hz: float
    coupling_beta: float
    sample_period_s: float
    timing_s: Timing
    frequency_hz: float | None = None
    open_loop_s: tuple[float, float] | None = None

    @property
    def kappa(self) -> float:
        """The share of the field that leaves through the coupler."""
        return 2 * self.coupling_beta / (1 + self.coupling_beta)

    @property
    def radians_per_hz(self) -> float:
        """The phase that 1 Hz gathers in one sample."""
        return 2 * math.pi * self.sample_period_s

    def sample(self, time_s: float) -> int:
        """The index of the sample nearest to a time."""
        return round(time_s / self.sample_period_s)
