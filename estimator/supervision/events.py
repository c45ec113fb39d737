"""What a supervisor gives. Publishers, the history and captures subscribe to these by type."""

import enum
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.supervision.saved import LastTrip, LossOnset, SavedState
from llrfdiag.estimator.supervision.status import StationStatus
from llrfdiag.estimator.trips import Trip


class EventKind(enum.StrEnum):
    """What happened. docs/reference/ioc.md explains each."""

    FAULT = "fault"
    EASED = "eased"
    CLEARED = "cleared"
    ARC = "arc"
    QUENCH = "quench"
    LOSS = "loss"
    RF_OFF = "rf_off"
    RF_ON = "rf_on"
    INPUT_LOST = "input_lost"
    INPUT_BACK = "input_back"
    CALIBRATION = "calibration"
    LIMIT = "limit"
    REFUSED = "refused"
    RESET = "reset"
    CAPTURE = "capture"
    STARTED = "started"
    STOPPED = "stopped"
    RELOAD = "reload"
    REFERENCE = "reference"
    DAMAGED = "damaged"
    TRIP = "trip"
    LINAC_TRIP = "linac_trip"
    COMMON = "common"
    BEAM_ORIGIN = "beam_origin"
    SHARD_LOST = "shard_lost"
    SHARD_BACK = "shard_back"
    SERVICE = "service"
    ACCEPTED = "accepted"
    RENAMED = "renamed"


# The kinds of a sudden loss of loaded Q. The last is for one that may have been either.
SUDDEN = (EventKind.ARC, EventKind.QUENCH, EventKind.LOSS)


class Event(NamedTuple):
    """Something for the log."""

    station: str
    kind: EventKind
    # The timestamp of the first pulse that showed it, or else the time of the act. POSIX.
    time_ns: int
    text: str
    parts: tuple[Location, ...] = ()
    # 1 for minor and 2 for major.
    severity: int = 0
    # The numbers behind the text, under the keys of results.
    values: Mapping[str, float] = MappingProxyType({})
    # The pulse that confirmed it, if that was a later one. A capture is made around that.
    confirmed_ns: int = 0
    # For an event of the linac: the stations that it is about.
    cavities: tuple[str, ...] = ()


class Trigger(NamedTuple):
    """The pulse just judged has raised a fault, or a sudden loss starts with it."""

    time_ns: int
    parts: tuple[Location, ...]
    severity: int
    # Whether it is the first fault since the reset, and whether it came within a pulse or two.
    first: bool
    sudden: bool
    # The pulse tripped. It may then be one of the last `LENGTH_CYCLE` before the one just judged.
    trip: bool = False


class RfEnded(NamedTuple):
    """When the RF ends in the pulses as they now run, or ended in one that tripped."""

    time_ns: int
    end_s: float
    sigma_s: float


class StatusChange(NamedTuple):
    """`time_ns` is the timestamp of the pulse that changed an alarm, if one did."""

    status: StationStatus
    time_ns: int | None


Output = Event | Trigger | StatusChange | LossOnset | SavedState | Trip | LastTrip | RfEnded
