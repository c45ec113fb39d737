"""What a supervisor must know again after a restart. Its fields are the history's `facts`."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from llrfdiag.estimator.result import Diagnosis

_Level = Literal[0, 1, 2]
# An EPICS timestamp has 32 bits of seconds.
_Time = Annotated[int, Field(ge=0, lt=2**32 * 10**9)]
# A station is out of service for a shift unless told otherwise, and for a month at most.
_SERVICE_HOURS, MOST_SERVICE_HOURS = 8.0, 720


class _Fact(BaseModel):
    # Strict, since SQLite does not notice damage within a row. Names that a later release has
    # added are passed over.
    model_config = ConfigDict(frozen=True, strict=True)


class Latch(_Fact):
    """A fault that is kept until the reset: its state of FAULT, and what was said of it."""

    fault: str = "None"
    level: _Level = 0
    time_ns: _Time = 0
    advice: str = ""
    # As in `StationStatus`. Without them, `fault` is its only name.
    names: list[str] = []


class LossOnset(_Fact):
    """A loss of loaded Q that began within a pulse, `onset_s` after sample 0."""

    time_ns: _Time
    onset_s: float
    sigma_s: float
    kind: str

    @staticmethod
    def of(pulse: Diagnosis, time_ns: int) -> "LossOnset":
        """From a pulse that has an onset."""
        onset_s, sigma_s = pulse.loss_onset_s, pulse.loss_onset_sigma_s
        return LossOnset(time_ns=time_ns, onset_s=onset_s, sigma_s=sigma_s, kind=pulse.loss_kind)


class LastTrip(_Fact):
    """The latest trip: its number, its `TripCause`, and the text of its event."""

    time_ns: _Time
    number: int
    cause: str
    text: str


class Service(_Fact):
    """Who has taken the station out of service, why and until when. `until_ns` is 0 in service.

    `text` and `hours` may be given beforehand.
    """

    until_ns: _Time = 0
    who: str = ""
    text: str = ""
    hours: Annotated[float, Field(gt=0, le=MOST_SERVICE_HOURS)] = _SERVICE_HOURS

    @property
    def is_out(self) -> bool:
        """Whether the station is out of service."""
        return self.until_ns > 0


class Standing(_Fact):
    """The alarms and the state, as in `StationStatus`. `since_ns` is by part."""

    sides: dict[str, Literal[-2, -1, 1, 2]]
    since_ns: dict[str, _Time]
    advice: str
    state: str
    state_since_ns: _Time
    # The name of the loss that raised the alarm of loaded Q, if one did.
    loss: str = ""
    # Whether the last pulse with RF was a trip.
    tripped: bool = False


class SavedState(_Fact):
    """A history of version 1 or 2 has neither `standing` nor the latches."""

    # By part: the level that the log last gave, and that of the alert.
    faults: dict[str, _Level] = {}
    alerts: dict[str, _Level] = {}
    # The level of the input's alert.
    input: _Level = 0
    arcs: int = 0
    quenches: int = 0
    losses: int = 0
    trips: int = 0
    trip: LastTrip | None = None
    onset: LossOnset | None = None
    standing: Standing | None = None
    first: Latch = Latch()
    recent: Latch = Latch()
    service: Service = Service()
