"""A pulse whose RF was cut short, and what its waveforms showed before that."""

import enum
import math
from typing import NamedTuple


class TripCause(enum.StrEnum):
    """What came before the end of the RF. Its value is its name in JSON."""

    ARC = "arc"
    QUENCH = "quench"
    # A loss of loaded Q that may have been either.
    LOSS = "loss"
    DETUNING = "detuning"
    BEAM_LOST = "beam_lost"
    # Nothing but the end itself: the command was withdrawn, or the forward wave ended under a
    # standing command. Without the drive waveform these two cannot be told apart.
    COMMAND = "command"
    FORWARD = "forward"
    UNKNOWN = "unknown"


# Each cause as a number: in an event's `values`, and as a state of TRIPS:CAUSE. 0 stands for none.
CAUSE_NUMBER = {cause: number for number, cause in enumerate(TripCause, 1)}
LOSSES = (TripCause.ARC, TripCause.QUENCH, TripCause.LOSS)


class Cut(NamedTuple):
    """What one short pulse shows. Times are from its sample 0."""

    cause: TripCause
    rf_end_s: float
    rf_end_sigma_s: float
    # When the cause first showed. It is the end of the RF if nothing earlier could be placed.
    began_s: float
    began_sigma_s: float
    # Just before the end of the RF, if it is the cause.
    detuning_hz: float = math.nan


class Trip(NamedTuple):
    """A short pulse that was not the operators' doing. `time_ns` is its timestamp."""

    time_ns: int
    cut: Cut
