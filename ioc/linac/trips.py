"""From a trip or the button to its story and its post-mortem.

A cascade is open until no further station has tripped for a while, and the stations hold their
pulses meanwhile. They are then asked about the pulse in which it began. Its story is told once
each has answered or is missing, and its file is written once their pulses have come too.
"""

import contextlib
import logging
import math
import random
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from llrfdiag.estimator.linac.evidence import Evidence, Occasion, Why
from llrfdiag.estimator.linac.layout import LINAC, Layout
from llrfdiag.estimator.linac.story import tell
from llrfdiag.estimator.supervision.events import Event, EventKind
from llrfdiag.formats.postmortems import PostMortem
from llrfdiag.ioc.clock import AwakeClock
from llrfdiag.ioc.history.entries import LogEntry
from llrfdiag.ioc.history.event_log import EventLog
from llrfdiag.ioc.linac.files import PendingFile, PostMortemFiles
from llrfdiag.ioc.linac.guard import INTERNAL_ERROR
from llrfdiag.ioc.linac.last_trip import LastTrip, Told
from llrfdiag.ioc.linac.messages import Answer, Pulses, Request, Requests, TripNotice
from llrfdiag.ioc.linac.roster import Roster
from llrfdiag.ioc.linac.waits import SETTLING_PULSES, cascade_gap_s
from llrfdiag.ioc.records import Completion

_log = logging.getLogger(__name__)
# How long a station that goes on reporting gets to answer, besides the pulses that it waits for.
_PATIENCE_S = 10.0
# For so long a late station can still add to a story, and a trip that the linac missed is told.
_REVISED_S = 60.0
# A cascade ends after so many of its gaps, even if further stations keep tripping.
_MOST_GAPS = 5
# So many occasions are followed at once.
_MOST_CASES = 8
# The trip PV's time tells its pulse only to within this.
_PV_NS = 400_000_000


def _rank(occasion: Occasion) -> int:
    """A cascade is about its earliest occasion. A station's trip has the surer time."""
    return occasion.time_ns + _PV_NS * (occasion.why is Why.TRIP_PV)


@dataclass(eq=False)
class _Case:
    """One occasion. `first_ns` and `last_ns` span its trips, by the linac's clock."""

    request: Request
    first_ns: int
    last_ns: int
    gap_s: float
    file: PendingFile | None
    # When its present stage ends.
    due_s: float
    # The stations that have tripped in it, and the trip PV.
    sources: set[str] = field(default_factory=set)
    evidence: dict[str, Evidence] = field(default_factory=dict)
    answered: set[str] = field(default_factory=set)
    parts: dict[str, bytes] = field(default_factory=dict)
    no_pulses: dict[str, str] = field(default_factory=dict)
    # Why each station had not answered when the story was told.
    missing: dict[str, str] = field(default_factory=dict)
    story: Told | None = None
    entry: LogEntry | None = None
    # For its event: why it has no file, though files are saved.
    no_file: str = ""
    # Whether evidence has come since, and whether that can only revise the story.
    news: bool = False
    closed: bool = False

    @property
    def is_trip(self) -> bool:
        return self.request.occasion.why is not Why.BUTTON

    @property
    def until_ns(self) -> int:
        return self.last_ns + round(1e9 * self.gap_s)

    def change(self, **keys: object) -> None:
        self.request = self.request.model_copy(update=keys)


class Trips:
    """All of it runs on the event loop. `requests` is what the stations must be told."""

    def __init__(
        self,
        layout: Layout,
        roster: Roster,
        clock: AwakeClock,
        log: EventLog,
        last: LastTrip,
        files: PostMortemFiles,
    ) -> None:
        self._layout, self._roster, self._clock = layout, roster, clock
        self._log, self._last, self._files = log, last, files
        self._cases: list[_Case] = []
        # The trip on show.
        self._shown: _Case | None = None

    @property
    def requests(self) -> Requests:
        """Those that stand."""
        return Requests(requests=tuple(case.request for case in self._cases))

    @property
    def busy(self) -> bool:
        """Whether a story or a file is still being gathered."""
        return not all(case.closed for case in self._cases)

    def follow(self, layout: Layout) -> None:
        """Go on with other stations or groups. No earlier story is revised after this."""
        self.finish("the configuration was reloaded")
        self._layout, self._cases, self._files.stations = layout, [], len(layout.cavities)
        self._last.follow(layout.cavities)

    def notice(self, name: str, notice: TripNotice, *, stored: bool) -> None:
        """A station has tripped. A `stored` notice is from before the linac connected to it."""
        evidence, now_ns = self._roster.on_own_clock(name, notice.evidence), time.time_ns()
        known = math.isfinite(evidence.delay_s)
        at_ns = notice.occasion.time_ns + round(1e9 * evidence.delay_s) if known else now_ns
        told = at_ns <= self._last.until_ns or at_ns < now_ns - 1e9 * _REVISED_S
        if stored and told and not self._case_at(at_ns):
            return
        # The occasion is by the clock of most stations.
        time_ns = notice.occasion.time_ns - self._roster.clocks()[1].get(name, 0)
        case = self._trip(notice.occasion._replace(time_ns=time_ns), at_ns, name)
        if name not in case.evidence:
            case.evidence[name], case.news = evidence, True

    def signal(self, pv: str, stamp_ns: int, arrived_s: float) -> None:
        """The trip PV has turned non-zero. Its stamp counts if it suits its monotonic arrival."""
        at_ns = time.time_ns() - round(1e9 * (time.monotonic() - arrived_s))
        time_ns = at_ns + self._roster.clocks()[0]
        time_ns = stamp_ns if 0 <= time_ns - stamp_ns <= _PV_NS else time_ns
        self._trip(Occasion(Why.TRIP_PV, time_ns, pv), at_ns, "")

    def press(self, who: str) -> Completion:
        """Save a post-mortem now. Raises ValueError if it will not be saved."""
        file, at_ns = self._files.reserve(Why.BUTTON), time.time_ns()
        occasion = Occasion(Why.BUTTON, at_ns + self._roster.clocks()[0], who)
        self._ask(self._open(occasion, at_ns, 0.0, file))
        return file.done

    def take(self, name: str, message: Answer | Pulses) -> None:
        """Take a station's answer to a request."""
        case = next((it for it in self._cases if it.request.id == message.request), None)
        if case and isinstance(message, Pulses) and case.file:
            case.parts[name] = message.part
        elif case and isinstance(message, Answer):
            if message.no_pulses:
                case.no_pulses[name] = message.no_pulses
            # A shard that lost the trip's pulse while it stood still, or that has started anew, has
            # nothing to add to "is late".
            time_ns = case.request.occasion_of(name).time_ns
            apart_s = (1e-9 * abs(it - time_ns) for it, _ in message.evidence.pulses)
            saw_it = min(apart_s, default=math.inf) <= self._roster.period_s(name) / 2
            if name not in case.answered and (saw_it or not case.story):
                case.evidence[name] = self._roster.on_own_clock(name, message.evidence)
                case.news = True
                case.answered.add(name)

    def tick(self) -> None:
        """Call it ten times a second."""
        for case in [it for it in self._cases if not it.closed]:
            with self._dropped_on_error(case):
                if case.request.asked:
                    self._gather(case, self._roster.missing())
                elif self._clock.now_s >= case.due_s:
                    self._ask(case)

    def close_second(self) -> None:
        """Revise the stories that late stations have added to, and forget the old ones."""
        for case in self._cases:
            if case.news and case.story and case.is_trip:
                with self._dropped_on_error(case):
                    self._tell(case, case.missing)
        closed = [case for case in self._cases if case.closed]
        old = closed[: max(0, len(self._cases) - _MOST_CASES)]
        old += [case for case in closed if self._clock.now_s > case.due_s]
        self._cases = [case for case in self._cases if case not in old]

    def finish(self, why: str) -> None:
        """Tell and save what there is, and say why the rest is missing."""
        missing = dict.fromkeys(self._layout.cavities, why)
        for case in [it for it in self._cases if not it.closed]:
            with self._dropped_on_error(case):
                if not case.story:
                    self._tell(case, missing)
                self._close(case, missing)

    @contextlib.contextmanager
    def _dropped_on_error(self, case: _Case) -> Iterator[None]:
        """It would otherwise fail in every tick, and hold up those after it."""
        try:
            yield
        except Exception:
            _log.exception("%s: internal error; %s is given up", LINAC, case.request.occasion)
            self._cases = [it for it in self._cases if it is not case]
            if case.file:
                self._files.abandon(case.file, INTERNAL_ERROR)

    def _gather(self, case: _Case, missing: dict[str, str]) -> None:
        everyone = set(self._layout.cavities) if self._clock.now_s < case.due_s else set()
        awaited = everyone - missing.keys()
        if not case.story and awaited <= case.answered:
            self._tell(case, missing)
        # On a host that stalls, every station is late. A trip's only pulses are worth the wait.
        awaited = everyone if case.is_trip and not case.parts else awaited
        if case.story and not (case.file and awaited - {*case.parts, *case.no_pulses}):
            self._close(case, missing)

    def _case_at(self, at_ns: int) -> _Case | None:
        for case in reversed(self._cases):
            if case.is_trip and case.first_ns - 1e9 * case.gap_s <= at_ns <= case.until_ns:
                return case
        return None

    def _trip(self, occasion: Occasion, at_ns: int, station: str) -> _Case:
        """Add it to its cascade, or begin one. `station` is "" for the trip PV."""
        # The trip PV waits for the slowest station, which tells of its trip only a pulse later.
        names = [station] if station else filter(self._roster.is_measuring, self._layout.cavities)
        gap_s = cascade_gap_s(max(map(self._roster.period_s, names), default=0.0))
        if not (case := self._case_at(at_ns)):
            try:
                file, refusal = self._files.reserve(occasion.why), ""
            except ValueError as error:
                file, refusal = None, str(error) * self._files.is_on
            case = self._open(occasion, at_ns, gap_s, file)
            case.no_file = refusal
        if not case.request.asked and station not in case.sources:
            case.sources.add(station)
            case.gap_s = max(case.gap_s, gap_s)
            if at_ns <= case.first_ns + 1e9 * _MOST_GAPS * case.gap_s:
                case.last_ns, case.due_s = max(case.last_ns, at_ns), self._clock.now_s + case.gap_s
            case.first_ns = min(case.first_ns, at_ns)
            if _rank(occasion) < _rank(case.request.occasion):
                case.change(occasion=occasion)
        return case

    def _open(
        self, occasion: Occasion, at_ns: int, gap_s: float, file: PendingFile | None
    ) -> _Case:
        request = Request(
            # It must differ from those of the process before this one, too.
            id=random.SystemRandom().getrandbits(31),
            occasion=occasion,
            ahead_ns=self._roster.clocks()[1],
            most_bytes=file.most_bytes if file else 0,
        )
        self._cases.append(_Case(request, at_ns, at_ns, gap_s, file, self._clock.now_s + gap_s))
        return self._cases[-1]

    def _ask(self, case: _Case) -> None:
        case.change(asked=True)
        pulses_s = SETTLING_PULSES * max(map(self._roster.period_s, self._layout.cavities))
        case.due_s = self._clock.now_s + min(_PATIENCE_S + pulses_s, _REVISED_S)

    def _tell(self, case: _Case, missing: dict[str, str]) -> None:
        occasion, before, case.news = case.request.occasion, case.story, False
        unseen = (name for name in self._layout.cavities if name not in case.evidence)
        case.missing = {name: missing.get(name, "no answer in time") for name in unseen}
        try:
            story = tell(self._layout, case.evidence, occasion, case.missing)
            case.story = Told(story.first, story.event, story.along)
        except Exception:
            # The trip is still logged, and its pulses are saved for an analysis by hand.
            _log.exception("%s: internal error in the story of %s", LINAC, occasion)
            text = f"The order of the stations is not known: {INTERNAL_ERROR}."
            event = Event(LINAC, EventKind.LINAC_TRIP, occasion.time_ns, text, severity=2)
            case.story = before or Told("Unknown", event, {})
        self._keep_entry(case)
        # A late shard may tell of an older trip. One in the future is from a clock that was wrong.
        older = self._shown and case.first_ns < self._shown.first_ns < time.time_ns()
        if case.is_trip and not older:
            self._shown = case
            self._last.show(case.story, case.until_ns, revised=before is not None)

    def _keep_entry(self, case: _Case) -> None:
        assert case.story
        occasion, event = case.request.occasion, case.story.event
        if not case.is_trip:
            text = f"Post-mortem asked for by {occasion.source}. {event.text}"
            event = Event(LINAC, EventKind.CAPTURE, occasion.time_ns, text)
        if case.no_file:
            event = event._replace(text=f"{event.text} Post-mortem: {case.no_file.rstrip('.')}.")
        if case.entry:
            case.entry = case.entry._replace(
                time_ns=event.time_ns, text=event.text, values=event.values, cavities=event.cavities
            )
            self._log.revise(case.entry)
        else:
            case.entry = self._log.add(event)

    def _close(self, case: _Case, missing: dict[str, str]) -> None:
        """A trip's request stands for a while yet, for the evidence of stations that are late."""
        case.closed, case.due_s = True, self._clock.now_s + _REVISED_S * case.is_trip
        case.change(most_bytes=0)
        if not (file := case.file):
            return
        if case.news and case.is_trip:
            self._tell(case, case.missing)
        assert case.story
        parts, case.parts = case.parts, {}
        lacking = {
            name: case.no_pulses.get(name) or missing.get(name) or "no answer in time"
            for name in self._layout.cavities
            if name not in parts
        }

        def saved(path: Path) -> None:
            assert case.entry
            case.entry = case.entry._replace(capture=path.name)
            self._log.revise(case.entry)
            if case is self._shown or not case.is_trip:
                self._last.show_file(path)

        def lost(why: str) -> None:
            case.no_file = why
            self._keep_entry(case)

        file.on_saved, file.on_lost = saved, lost
        occasion, evidence = case.request.occasion, dict(case.evidence)
        content = PostMortem(self._layout, occasion, evidence, lacking, case.story.event.text)
        case.file = None
        self._files.save(file, content, parts)
