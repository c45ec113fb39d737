"""An interlock that cuts the RF within a pulse, and the failures that set it off.

Times are in seconds from a pulse's sample 0, and may lie between samples.
"""

import math
from dataclasses import dataclass

import numpy as np

from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.trips import TripCause
from llrfdiag.hwsim.program import Program
from llrfdiag.hwsim.settings import RfSwitch

# A time this close to a sample is that sample's, whatever the division made of it.
_SAMPLE_DIGITS = 6


@dataclass(frozen=True)
class Interlock:
    """How the RF is cut. It ends at once, without the soft edge of an ordinary RF off."""

    # None withdraws the command. Behind a switch the command stands until the pulse was to end,
    # or for the switch's `overrun_samples`.
    switch: RfSwitch | None = None
    # The pulses without RF that follow the cut one. None: all until the station's `reset`.
    # They have no command either, unless it winds up behind a switch.
    off_pulses: int | None = None
    # How long the beam goes on after the cut, until machine protection stops it.
    beam_delay_s: float = 10e-6

    def __post_init__(self) -> None:
        if (self.off_pulses or 0) < 0 or not self.beam_delay_s >= 0:
            raise ValueError("an interlock's off_pulses and beam_delay_s must be 0 or more")


LATCHING = Interlock()


@dataclass(frozen=True)
class Failure:
    """What goes wrong at `at_s`, and the cut that follows `delay_s` later.

    With the causes COMMAND and FORWARD nothing precedes the cut, which comes at `at_s`: the first
    withdraws the command, and the second opens a switch. Without an `interlock` the RF stays on.
    """

    cause: TripCause
    at_s: float
    delay_s: float = 20e-6
    interlock: Interlock | None = LATCHING
    # The size of an arc or a quench, and the time in which a quench or a detuning reaches its size.
    loaded_q_change_percent: float = -60.0
    growth_s: float = 200e-6
    # In half-bandwidths, so that it suits any cavity.
    detuning: float = 1.0

    def __post_init__(self) -> None:
        if self.cause in (TripCause.LOSS, TripCause.UNKNOWN):
            raise ValueError(f"'{self.cause}' is a diagnosis, and nothing that can be simulated")
        if self.cause in (TripCause.COMMAND, TripCause.FORWARD) and not self.interlock:
            raise ValueError(f"a failure by '{self.cause}' is only a cut, so it needs an interlock")
        if not (self.at_s >= 0 and self.delay_s >= 0 and self.growth_s >= 0):
            raise ValueError("a failure's at_s, delay_s and growth_s must be 0 or more")

    @property
    def cut_s(self) -> float:
        """When the interlock acts, or would."""
        is_cut = self.cause in (TripCause.COMMAND, TripCause.FORWARD)
        return self.at_s if is_cut else self.at_s + self.delay_s


def in_samples(time_s: float, sample_period_s: float) -> float:
    """A time as a number of samples, with its fraction."""
    return round(time_s / sample_period_s, _SAMPLE_DIGITS)


def share_before(end: float, samples: int) -> FloatArray:
    """The share of each interval from k to k + 1 that lies before `end`, which is in samples."""
    return np.asarray(np.clip(end - np.arange(samples), 0.0, 1.0), np.float64)


def cut_short(program: Program, end: float, switch: RfSwitch | None) -> Program:
    """The program whose RF ends at `end`, in samples. Its beam is left as it was."""
    rf_off, overrun = max(math.ceil(end), program.rf_on), 0
    # A command that is only held needs a last value.
    if switch and (switch.windup or rf_off > program.rf_on):
        overrun = switch.overrun_samples or program.rf_off + program.overrun - rf_off
    gate = program.rf_gate.copy()
    gate[rf_off:] = 0
    windup = bool(switch and switch.windup)
    return program._replace(rf_off=rf_off, fall=0, rf_gate=gate, overrun=overrun, windup=windup)
