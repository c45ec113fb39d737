"""The station model (Baker et al., LA-UR-26-22463, section II), with w in rad/s.

forward    F = exp(j fwd) u
field      dx/dt = (-w + j dw) x + w (F - b)
reflected  R = F - kappa x
pickup     y = exp(j rec) x
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from llrfdiag.estimator import tuning

ComplexArray = NDArray[np.complex128]
FloatArray = NDArray[np.float64]
BoolArray = NDArray[np.bool_]
IntArray = NDArray[np.int64]

# The longest record that is taken.
MAX_SAMPLES = 1_000_000
# The rows of y, F, R and u in a pulse's samples. A station need not have u.
PICKUP, FORWARD, REFLECTED, DRIVE = range(4)
# Where a calibration starts. It is right for a superconducting cavity, whose
# fit depends a little on its start. That of a copper cavity ends alike from anywhere.
_USUAL_KAPPA = 2.0


@dataclass(frozen=True)
class Timing:
    """The parts of a pulse, in seconds from sample 0."""

    rf_on: float
    flattop: float
    rf_off: float
    beam_on: float | None = None
    beam_off: float | None = None


class Windows(NamedTuple):
    """The parts of a pulse in samples. Without a beam gate, beam_on equals beam_off."""

    on: int
    flattop: int
    off: int
    beam_on: int
    beam_off: int
    # How long the field takes to decay until little is left.
    tail: int
    # The fits run on means of this many samples, counted from `on`.
    block: int

    @property
    def end(self) -> int:
        """Where the decay is over, or else the longest record."""
        return min(self.off + self.tail, MAX_SAMPLES)

    @property
    def gated(self) -> bool:
        """Whether a beam gate is configured."""
        return self.beam_off > self.beam_on


@dataclass(frozen=True)
class Cavity:
    """What the estimator is told about a station."""

    half_bandwidth_hz: float
    # None if it is not known. A calibration measures it; see `Calibration.measured`.
    coupling_beta: float | None
    sample_period_s: float
    timing_s: Timing
    frequency_hz: float | None = None
    open_loop_s: tuple[float, float] | None = None
    # Without one, the source sends a share of the reflected wave back to the cavity. None if the
    # configuration does not say: one is then assumed, and a check looks for signs of none.
    circulator: bool | None = None

    @property
    def kappa(self) -> float:
        """The share of the field that leaves through the coupler, or a first guess of it."""
        if self.coupling_beta is None:
            return _USUAL_KAPPA
        return 2 * self.coupling_beta / (1 + self.coupling_beta)

    @property
    def radians_per_hz(self) -> float:
        """The phase that 1 Hz gathers in one sample."""
        return 2 * math.pi * self.sample_period_s

    @cached_property
    def bandwidth(self) -> float:
        """The half-bandwidth w Ts, in radians a sample."""
        return self.half_bandwidth_hz * self.radians_per_hz

    def sample(self, time_s: float) -> int:
        """The index of the sample nearest to a time."""
        return round(time_s / self.sample_period_s)

    @cached_property
    def windows(self) -> Windows:
        """The timing in samples."""
        timing = self.timing_s
        on, off = max(0, self.sample(timing.rf_on)), self.sample(timing.rf_off)
        gate = (0, 0)
        if timing.beam_on is not None:
            beam_off = timing.rf_off if timing.beam_off is None else timing.beam_off
            gate = (self.sample(timing.beam_on), self.sample(beam_off))
        # The amplifier takes a few samples to stop, however fast the cavity.
        tail = round(-math.log(tuning.FREE_DECAY) / self.bandwidth) + tuning.FEWEST_SAMPLES
        block = max(1, round((off - on) / tuning.BLOCKS))
        return Windows(on, max(on, self.sample(timing.flattop)), off, *gate, tail, block)
