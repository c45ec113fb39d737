"""What the stages that examine a cut pulse take and give."""

import math
from typing import NamedTuple

from llrfdiag.estimator import tuning
from llrfdiag.estimator.compilable import compilable
from llrfdiag.estimator.model import ComplexArray
from llrfdiag.estimator.reasons import Code
from llrfdiag.estimator.stages.fits.decay import DecayFit
from llrfdiag.estimator.stages.onset.finder import (
    Onset,
)
from llrfdiag.estimator.stages.rf_end import RfEnd
from llrfdiag.estimator.stages.waves import Span, Waves
from llrfdiag.estimator.trips import CAUSE_NUMBER, LOSSES, TripCause

CUT_DECAY = Code(
    "cut_decay", "the RF was cut, and beam or a weak field would explain the decay as well"
)()
# Two edges that one interlock made are this close, beyond their known delays and sigmas.
TOGETHER = 2.0


class Sign(NamedTuple):
    """What came before the cut, as numbers for compiled code."""

    # A `CAUSE_NUMBER`, or 0 for a pulse that was not cut.
    cause: float
    began: float
    began_sigma: float
    detuning: float
    # The sigma that the missing part of the flattop leaves in its mean detuning.
    partial_sigma: float


class Shown(NamedTuple):
    """What the other stages have found in a pulse."""

    waves: Waves
    span: Span
    end: RfEnd
    # The coupler's.
    noise: float
    # The raw drive [samples], which is empty if it is not known.
    command: ComplexArray
    decay: DecayFit
    onset: Onset
    # As for `BeamFitter.fit`.
    turn: float


class CutBeam(NamedTuple):
    """The beam of a cut pulse: its `Usual.beam_of`, and two fields of its `BeamFit`."""

    phasor: complex
    tan_variance: float
    gate_off: int

    @property
    def steep(self) -> bool:
        """Whether it lies so far across the field that its load does not show it."""
        return abs(self.phasor.imag) > tuning.STEEP_TAN_PHASE * abs(self.phasor.real)


NO_SIGN = Sign(0.0, math.nan, math.nan, math.nan, 0.0)
_DRIVEN_HARD = tuple(
    float(CAUSE_NUMBER[it]) for it in (*LOSSES, TripCause.DETUNING, TripCause.BEAM_LOST)
)
DISTURBED_DRIVE = Code("disturbed_drive", "what tripped the RF has moved the drive as well")()


@compilable
def moves_drive(sign: Sign) -> bool:
    """Whether feedback has fought the cause, and so taken the amplifier out of its usual range."""
    return sign.cause in _DRIVEN_HARD


def sign_of(cause: TripCause, end: RfEnd) -> Sign:
    """For a cause that has no time but that of the cut."""
    return Sign(CAUSE_NUMBER[cause], end.time, end.sigma, math.nan, 0.0)
