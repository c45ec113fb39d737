"""Which stations answer, what each last reported, and how their clocks compare."""

import collections
import math
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence

from llrfdiag.estimator.linac.evidence import Evidence
from llrfdiag.estimator.linac.layout import LINAC
from llrfdiag.estimator.linac.listing import in_words
from llrfdiag.estimator.supervision.events import Event, EventKind
from llrfdiag.ioc.clock import AwakeClock
from llrfdiag.ioc.linac.messages import Report
from llrfdiag.ioc.linac.waits import LATE_S

# A delay is the least of so many reports', which is that of one that waited in no queue.
_REPORTS = 10
# Timestamps that are further from the others' than any digitiser's delay explains.
_OFF_NS = 250_000_000
# After a start, and after a shard's return, they get this long to find each other.
_FINDING_S = 10.0
_DEAF = "cannot find the linac's PVs: check its address list"


class _Entry:
    def __init__(self, now_s: float) -> None:
        self.report: Report | None = None
        # When it will be late, and when it last was as it should be or began to report.
        self.late_s, self.since_s = math.inf, now_s
        # From its host's time to this one's, and from its timestamps to its host's time.
        self.host_ns = collections.deque[int](maxlen=_REPORTS)
        self.delays_ns = collections.deque[int](maxlen=_REPORTS)


class Roster:
    """`problem` says why nothing can come from a station, or gives ""."""

    def __init__(
        self, names: Sequence[str], clock: AwakeClock, problem: Callable[[str], str]
    ) -> None:
        self._clock, self._problem = clock, problem
        self._entries = {name: _Entry(clock.now_s) for name in names}
        # The stations that the log has as lost, and those that were a second ago.
        self._logged: set[str] = set()
        self._lost: set[str] = set()

    def __contains__(self, name: str) -> bool:
        return name in self._entries

    def follow(self, names: Sequence[str]) -> None:
        """Expect just these from now on."""
        self._entries = {it: self._entries.get(it) or _Entry(self._clock.now_s) for it in names}
        self._logged.intersection_update(names)

    def take(self, name: str, report: Report, arrived_s: float | None) -> None:
        """`arrived_s` is monotonic, or None for a report of unknown age."""
        entry, now_s = self._entries[name], self._clock.now_s
        if not entry.report or now_s > entry.late_s or report.hears:
            entry.since_s = now_s
        entry.report, entry.late_s = report, now_s + report.next_s + LATE_S
        if arrived_s is not None:
            arrived_ns = time.time_ns() - int(1e9 * (time.monotonic() - arrived_s))
            entry.host_ns.append(arrived_ns - report.sent_ns)
        if report.delay_ns is not None:
            entry.delays_ns.append(report.delay_ns)

    def is_measuring(self, name: str) -> bool:
        """Whether its last values still hold."""
        report = self._entries[name].report
        return bool(report and report.measuring and not self._silence(name))

    def period_s(self, name: str) -> float:
        """From pulse to pulse, or 0 if that is not known."""
        return report.period_s if (report := self._entries[name].report) else 0.0

    def missing(self) -> dict[str, str]:
        """For each station that would not answer now, why, as in "SHARD2 on rf1 is late"."""
        return {name: why for name in self._entries if (why := self._why_missing(name))}

    def on_own_clock(self, name: str, evidence: Evidence) -> Evidence:
        """With the delay of its pulses by this host's clock, so that the stations' compare."""
        host_ns = min(self._entries[name].host_ns, default=0)
        return evidence._replace(delay_s=evidence.delay_s + 1e-9 * host_ns)

    def clocks(self) -> tuple[int, dict[str, int]]:
        """How far most timestamps are ahead of this host's clock, and each station's of those.

        What a delay on the way can explain is taken as none.
        """
        delays_ns = {
            name: min(entry.delays_ns) + min(entry.host_ns, default=0)
            for name, entry in self._entries.items()
            if entry.delays_ns
        }
        usual_ns = statistics.median_low(delays_ns.values()) if delays_ns else 0
        ahead_ns = {name: usual_ns - delay_ns for name, delay_ns in delays_ns.items()}
        most_ns = 0 if 0 <= usual_ns <= _OFF_NS else -usual_ns
        return most_ns, {name: it for name, it in ahead_ns.items() if abs(it) > _OFF_NS}

    def events(self, missing: Mapping[str, str]) -> list[Event]:
        """Call it once a second. A change waits for one, so that a shard is one event."""
        now_s, entries = self._clock.now_s, self._entries
        lost = {
            name
            for name in missing
            if name in self._logged
            or (entries[name].report and self._silence(name))
            or now_s > entries[name].since_s + _FINDING_S
        }
        steady, self._lost, events = lost == self._lost, lost, []
        if not steady:
            return []
        if gone := [name for name in entries if name in lost - self._logged]:
            text = missing_in_words({name: missing[name] for name in gone})
            events.append(_event(EventKind.SHARD_LOST, text, 1, gone))
        if back := [name for name in entries if name in self._logged - lost]:
            text = missing_in_words({name: f"{self._process(name)} is back" for name in back})
            events.append(_event(EventKind.SHARD_BACK, text, 0, back))
        self._logged = lost
        return events

    def _process(self, name: str) -> str:
        return report.process if (report := self._entries[name].report) else "its IOC"

    def _silence(self, name: str) -> str:
        entry = self._entries[name]
        if problem := self._problem(name):
            return problem
        return "is late" if self._clock.now_s > entry.late_s else ""

    def _why_missing(self, name: str) -> str:
        report, silence = self._entries[name].report, self._silence(name)
        if not report:
            return f"its IOC {silence or 'has not reported yet'}"
        why = silence or ("" if report.hears else _DEAF)
        return why and f"{report.process} {why}"


def _event(kind: EventKind, text: str, severity: int, cavities: Iterable[str]) -> Event:
    return Event(LINAC, kind, time.time_ns(), text, severity=severity, cavities=tuple(cavities))


def missing_in_words(missing: Mapping[str, str]) -> str:
    """As in "CAV02 and CAV04: SHARD2 on rf1 is down."."""
    alike = collections.defaultdict[str, list[str]](list)
    for name, why in missing.items():
        alike[why].append(name)
    return " ".join(f"{in_words(names)}: {why}." for why, names in alike.items())
