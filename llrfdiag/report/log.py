"""What a station's event log says of a period."""

import math
from collections import Counter, deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.supervision.events import SUDDEN, EventKind
from llrfdiag.estimator.supervision.out_of_service import UNTIL
from llrfdiag.estimator.supervision.wording import LEVELS
from llrfdiag.ioc.history.entries import KEPT_OF_A_KIND, LogEntry
from llrfdiag.report.period import Period

# A station's section lists the latest so many of each kind, so that arcs do not hide a calibration.
_LISTED_OF_A_KIND = 2
# These come every week, and are only counted.
_ROUTINE = (EventKind.RF_OFF, EventKind.RF_ON, EventKind.STARTED, EventKind.STOPPED)
_LEVEL_KINDS = (EventKind.FAULT, EventKind.EASED, EventKind.CLEARED)
# The kind that ends a pause, and the kinds that began it. After a start, the IOC logs anew what is
# still amiss.
_ENDS: Mapping[str, tuple[str, ...]] = {
    EventKind.INPUT_BACK: (EventKind.INPUT_LOST,),
    EventKind.RF_ON: (EventKind.RF_OFF,),
    EventKind.STARTED: (EventKind.STOPPED, EventKind.INPUT_LOST, EventKind.RF_OFF),
}
_PARTS = {part.value: part for part in Location}


class Alarm(NamedTuple):
    """A part's alarm, with the latest event that gave its level."""

    level: int
    since_s: float
    entry: LogEntry


@dataclass
class Log:
    """Its size is bounded by what a history keeps of each kind."""

    # Those that stand at the end of the period.
    alarms: dict[Location, Alarm] = field(default_factory=dict)
    # By part: when each alarm of the period began, for how long they stood, and the latest fault.
    raised_s: dict[Location, list[float]] = field(default_factory=dict)
    stood_s: dict[Location, float] = field(default_factory=dict)
    faults: dict[Location, LogEntry] = field(default_factory=dict)
    # For how long the worst alarm was at each level.
    level_s: list[float] = field(default_factory=lambda: [0.0] * len(LEVELS))
    # When each part's alarm last ended or eased.
    cleared_s: dict[Location | None, float] = field(default_factory=dict)
    rf_off_s: float = 0.0
    no_input_s: float = 0.0
    # By kind: the times of the sudden losses in the period.
    times_s: dict[str, list[float]] = field(default_factory=dict)
    # The time and the number of the cause of each trip in the period.
    trips: list[tuple[float, int]] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    latest: dict[str, deque[LogEntry]] = field(default_factory=dict)
    # By kind: the events that say why nothing is measured at the end of the period.
    pauses: dict[str, LogEntry] = field(default_factory=dict)
    # Since when it is out of service at the end of the period, if it is.
    service_since_s: float | None = None

    @property
    def outage(self) -> LogEntry | None:
        """The event since which the station is blind, if it is."""
        lost = self.pauses.get(EventKind.INPUT_LOST)
        # With a minor alarm of the input, pulses are still diagnosed.
        return self.pauses.get(EventKind.STOPPED) or (lost if lost and lost.severity != 1 else None)

    @property
    def listed(self) -> list[LogEntry]:
        """The events to show, oldest first."""
        return sorted((it for kind in self.latest.values() for it in kind), key=time_of)

    @property
    def losses(self) -> int:
        """How many sudden losses of loaded Q there were."""
        return sum(self.counts[kind] for kind in SUDDEN)

    def is_full(self, kind: str) -> bool:
        """Whether the history may have dropped earlier ones of the period."""
        return self.counts[kind] >= KEPT_OF_A_KIND


def time_of(entry: LogEntry) -> float:
    """In seconds since 1970."""
    return entry.time_ns / 1e9


def parts_of(entry: LogEntry) -> list[Location]:
    """Those that this release knows."""
    return [_PARTS[name] for name in entry.faults if name in _PARTS]


def _level(entry: LogEntry) -> int:
    if entry.kind != EventKind.FAULT:
        return int(entry.kind == EventKind.EASED)
    # A history of version 1 or 2 has the level only in the text.
    return 2 if entry.severity == 2 or entry.text.startswith(LEVELS[2]) else 1


def _pass_time(log: Log, seconds: float) -> None:
    if log.service_since_s is not None:
        return
    if outage := log.outage:
        log.no_input_s += seconds * (outage.kind == EventKind.INPUT_LOST)
    elif EventKind.RF_OFF in log.pauses:
        log.rf_off_s += seconds
    else:
        log.level_s[max((it.level for it in log.alarms.values()), default=0)] += seconds
        for part in log.alarms:
            log.stood_s[part] = log.stood_s.get(part, 0) + seconds


def _take_level(log: Log, entry: LogEntry, inside: bool) -> None:
    level = _level(entry)
    for part in parts_of(entry):
        before = log.alarms.pop(part, None)
        if level:
            log.alarms[part] = Alarm(level, before.since_s if before else time_of(entry), entry)
        if entry.kind == EventKind.FAULT:
            log.faults[part] = entry
            if inside and not before and log.service_since_s is None:
                log.raised_s.setdefault(part, []).append(time_of(entry))
        else:
            log.cleared_s[part] = time_of(entry)


def _take_service(log: Log, entry: LogEntry, inside: bool) -> None:
    """An alarm that began out of service counts only if it outlasts that."""
    since_s = log.service_since_s
    if UNTIL in entry.values:
        log.service_since_s = since_s or time_of(entry)
        return
    log.service_since_s = None
    for part, alarm in log.alarms.items():
        if inside and since_s and alarm.since_s >= since_s:
            log.raised_s.setdefault(part, []).append(time_of(entry))


def _count(log: Log, entry: LogEntry) -> None:
    log.counts[entry.kind] += 1
    if entry.kind not in _ROUTINE:
        log.latest.setdefault(entry.kind, deque(maxlen=_LISTED_OF_A_KIND)).append(entry)
    if entry.kind in SUDDEN:
        log.times_s.setdefault(entry.kind, []).append(time_of(entry))
    elif entry.kind == EventKind.TRIP:
        log.trips.append((time_of(entry), int(entry.values.get("cause", 0))))


def tally(entries: Iterable[LogEntry], period: Period, recorded_until_s: float) -> Log:
    """`entries` are all of a history's, as logged. Alarms are timed up to `recorded_until_s`."""
    log, reached_s = Log(), -math.inf
    for entry in entries:
        if (time_s := time_of(entry)) >= period.until_s:
            continue
        _pass_time(log, period.overlap_s(reached_s, time_s))
        reached_s = max(reached_s, time_s)
        if entry.kind in _LEVEL_KINDS:
            _take_level(log, entry, period.has(time_s))
        elif entry.kind == EventKind.SERVICE:
            _take_service(log, entry, period.has(time_s))
        elif entry.kind in _ENDS[EventKind.STARTED]:
            log.pauses[entry.kind] = entry
        for kind in _ENDS.get(entry.kind, ()):
            log.pauses.pop(kind, None)
        if period.has(time_s):
            _count(log, entry)
    _pass_time(log, period.overlap_s(reached_s, recorded_until_s))
    return log
