"""One line of a cavity's event log, and the order of the lines."""

import itertools
from collections.abc import Iterable, Mapping
from operator import attrgetter
from types import MappingProxyType
from typing import NamedTuple

from llrfdiag.estimator.supervision.events import SUDDEN, EventKind

# The bound is for each kind and part, so that a night of arcs or of a restless detuning cannot
# push out last month's calibration or another part's fault.
KEPT_OF_A_KIND = 2000
TROUBLE = (EventKind.FAULT, *SUDDEN, EventKind.TRIP)
# These have the time of their first pulse, and are logged once later ones have confirmed them.
_OF_PULSES = (
    *TROUBLE,
    EventKind.EASED,
    EventKind.CLEARED,
    EventKind.RF_OFF,
    EventKind.RF_ON,
    EventKind.INPUT_LOST,
    EventKind.INPUT_BACK,
    EventKind.CAPTURE,
)


class LogEntry(NamedTuple):
    """An `Event` as it is stored. Times are nanoseconds since 1970."""

    # When it was logged, on the IOC's clock, but always later than the entry before. So it names
    # the entry and gives the order, also where that clock has been set back.
    logged_ns: int
    time_ns: int
    # An `EventKind`, or a kind that a later release has added.
    kind: str
    # The parts that it is about, as the values of `Location`.
    faults: tuple[str, ...]
    text: str
    # The name of a file in the cavity's folder of captures, or "".
    capture: str = ""
    # None in what a history of version 1 or 2 held.
    severity: int | None = None
    values: Mapping[str, float] = MappingProxyType({})
    # For an event of the linac: the stations that it is about.
    cavities: tuple[str, ...] = ()


def in_order(logged: Iterable[LogEntry]) -> list[LogEntry]:
    """Entries in the order in which they happened, from that in which they were logged.

    Only the pulses' own events change places, and none passes a step back of the clock, after which
    each entry is logged 1 ns after the one before.
    """
    ordered: list[LogEntry] = []
    run: list[LogEntry] = []
    for before, entry in itertools.pairwise(itertools.chain([None], logged)):
        assert entry is not None
        if before and not (
            before.kind in _OF_PULSES
            and entry.kind in _OF_PULSES
            and entry.logged_ns > before.logged_ns + 1
        ):
            ordered += sorted(run, key=attrgetter("time_ns"))
            run = []
        run.append(entry)
    return ordered + sorted(run, key=attrgetter("time_ns"))
