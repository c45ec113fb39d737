"""The linac's trips, and which trips are a station's own."""

import enum
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.linac.order import FINDING_NUMBER, Finding
from llrfdiag.estimator.supervision.events import EventKind
from llrfdiag.estimator.trips import CAUSE_NUMBER, TripCause
from llrfdiag.ioc.history.entries import LogEntry
from llrfdiag.report.log import time_of
from llrfdiag.report.period import Period

# A station's trip belongs to a trip of the linac that lists it and is this near. A cascade takes a
# few pulses, and the stations' clocks may differ.
_SAME_TRIP_S = 10.0
_CAUSES = {number: cause for cause, number in CAUSE_NUMBER.items()}
_FINDINGS = {number: finding for finding, number in FINDING_NUMBER.items()}


class Role(enum.Enum):
    """A station's part in a trip."""

    FIRST = enum.auto()
    # The linac has no record of it, so nothing says that another went first.
    UNORDERED = enum.auto()
    # Or it tied, or the clocks hid the order.
    FOLLOWED = enum.auto()


class LinacTrip(NamedTuple):
    """`cavities` are those that failed, in order. `finding` is None for one of a later release."""

    time_s: float
    finding: Finding | None
    cavities: tuple[str, ...]
    text: str

    @property
    def first(self) -> str:
        """The station that went first, or ""."""
        return self.cavities[0] if self.finding is Finding.STATION else ""


class StationTrip(NamedTuple):
    """`cause` is None if the station did not log a cut pulse."""

    time_s: float
    role: Role
    cause: TripCause | None


def linac_trips(entries: Iterable[LogEntry], period: Period) -> list[LinacTrip]:
    """Oldest first. A post-mortem that was asked for, and in which nothing failed, is no trip."""
    trips = (
        LinacTrip(
            time_of(it), _FINDINGS.get(int(it.values.get("finding", 0))), it.cavities, it.text
        )
        for it in entries
        if it.kind == EventKind.LINAC_TRIP and it.severity and period.has(time_of(it))
    )
    return sorted(trips, key=lambda it: it.time_s)


def station_trips(
    name: str, logged: Sequence[tuple[float, int]], linac: Sequence[LinacTrip]
) -> list[StationTrip]:
    """Join what a station logged, as times and numbers of causes, to what the linac did."""
    involved = [it for it in linac if name in it.cavities]
    times_s = np.array([it.time_s for it in involved])
    causes: dict[int, TripCause | None] = {}
    trips = []
    for time_s, number in logged:
        cause, apart_s = _CAUSES.get(number), np.abs(times_s - time_s)
        if involved and apart_s.min() <= _SAME_TRIP_S:
            causes.setdefault(int(apart_s.argmin()), cause)
        else:
            role = Role.FOLLOWED if cause is TripCause.BEAM_LOST else Role.UNORDERED
            trips.append(StationTrip(time_s, role, cause))
    for at, it in enumerate(involved):
        role = Role.FIRST if it.first == name else Role.FOLLOWED
        trips.append(StationTrip(it.time_s, role, causes.get(at)))
    return sorted(trips, key=lambda it: it.time_s)


def usual_cause(trips: Iterable[StationTrip]) -> tuple[TripCause, int]:
    """The most frequent cause, and how often it was."""
    causes = Counter(it.cause for it in trips if it.cause)
    return causes.most_common(1)[0] if causes else (TripCause.UNKNOWN, 0)
