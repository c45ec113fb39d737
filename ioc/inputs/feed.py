"""One cavity's inputs: a bounded queue between the protocols' threads and the one that polls."""

import contextlib
import logging
import math
import time
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from llrfdiag.config.inputs import auxiliary_of
from llrfdiag.ioc.inputs.activity import Activity
from llrfdiag.ioc.inputs.events import Cause, Matching, PulseLoss, ReceivedPulse
from llrfdiag.ioc.inputs.link import Parcel, ready, unpack
from llrfdiag.ioc.inputs.matcher import Matcher
from llrfdiag.ioc.inputs.network import Network
from llrfdiag.ioc.inputs.search import PvSearch
from llrfdiag.ioc.inputs.stamps import Stamper

log = logging.getLogger(__name__)

_QUEUE_S, _QUEUE_PULSES, _FEWEST_PULSES = 1.0, 16, 4
_SHED_STAMPS = 8192
_HOUSEKEEPING_S = 0.1
_NO_SAMPLES = np.empty(0)


class Feed:
    """Made by `InputReceiver.add`."""

    def __init__(
        self,
        network: Network,
        sources: Sequence[str],
        matching: Matching,
        repetition_hz: float | None,
        wake: Callable[[], object] | None,
        activity: Activity,
    ) -> None:
        self.links = network.links(sources, self._deliver, pulsed=True, id_mask=matching.mask or 0)
        self.activity = activity
        for link in self.links:
            link.on_change = activity.note
        self._required = [link for link in self.links if not auxiliary_of(link.name)]
        self.room_bytes = 0
        self.search = PvSearch(self.links)
        self._matcher = Matcher(sources, matching, repetition_hz)
        self._queue: deque[Parcel] = deque()
        # What overflows keeps its timestamp, so that the pulses dropped are counted exactly.
        self._shed: deque[Parcel] = deque(maxlen=_SHED_STAMPS)
        # A static value is not sent again, so the latest one that overflows is kept whole.
        self._shed_static: dict[int, Parcel] = {}
        self._static = [(n, link) for n, link in enumerate(self.links) if link.static]
        self._fewest = len(sources) * _FEWEST_PULSES
        self._most = len(sources) * max(_QUEUE_PULSES, _QUEUE_S * (repetition_hz or 120))
        self._wake = wake
        self._wake_at = self._matcher.lacking if wake else math.inf
        self._housekeeping_s = time.monotonic()
        self._stamper = Stamper(time.time_ns())
        self._clock_reported = False
        # Why one of the PVs is of no use, if a link knows.
        self._problem = ""

    @property
    def backlog(self) -> bool:
        """Whether another poll has something to do."""
        return bool(self._queue)

    @property
    def at_rest(self) -> bool:
        """Whether `search` is all that needs attention, until there is `activity`."""
        return not (self._queue or self._problem) and self._matcher.at_rest

    @property
    def disconnected(self) -> list[str]:
        """The PVs that a pulse needs and are not connected, unless `poll` says more of why."""
        return [link.name for link in self._required if not (link.connected or link.problem)]

    @property
    def incomplete(self) -> dict[str, str]:
        """Each auxiliary channel that the pulses come without, and why."""
        why = {name: it.complaint for name, it in self._matcher.optional.items() if it.complaint}
        for link in reversed(self.links if why else ()):
            problem = link.problem or ("" if link.connected else "is not connected")
            if problem and (channel := auxiliary_of(link.name)) in why:
                why[channel] = f"{link.name} {problem}"
        return why

    @property
    def period_s(self) -> float:
        """The mean period that the pulses really have; one second while it is unknown."""
        return self._matcher.timeline.rhythm.expected_s

    @property
    def longest_gap_s(self) -> float:
        """The longest wait for a pulse that is no sign of trouble, such as that between bursts."""
        return self._matcher.timeline.rhythm.longest_gap_s

    def poll(self, limit: int = 8) -> list[ReceivedPulse | PulseLoss]:
        """What has become of the next `limit` pulses, and of any that were dropped."""
        now_s, matcher = time.monotonic(), self._matcher
        waveforms = limit * len(self.links)
        for index, link in self._static:
            if link.problem or not link.connected:
                matcher.static.forget(index)
        while waveforms and (self._shed or self._queue):
            while self._shed_static:
                update = unpack(self._shed_static.popitem()[1])
                matcher.static.hold(update.source, update.arrived_s, update.samples, update.invalid)
            shed = bool(self._shed)
            # Only this thread empties either queue: `_deliver` leaves at least `_fewest`.
            parcel = (self._shed if shed else self._queue).popleft()
            index, data, decode, _, arrived_s, stored = parcel
            stamp_ns, invalid, samples = decode(data)
            if stored:
                matcher.connect(index, stamp_ns, arrived_s, samples, invalid)
                for joiner in matcher.optional.values() if index < len(self._required) else ():
                    joiner.restart(arrived_s)
            else:
                matcher.add(index, stamp_ns, arrived_s, None if shed else samples, invalid)
            waveforms -= not shed
        if now_s > self._housekeeping_s:
            self._housekeeping_s = now_s + _HOUSEKEEPING_S
            if waveforms:
                matcher.idle(now_s)
            self.search.step(now_s)
            self._note_problem()
        if self._wake:
            self._wake_at = matcher.lacking
        if not matcher.events:
            return []
        events, epoch_ns = matcher.events.copy(), time.time_ns() - time.monotonic_ns()
        matcher.events.clear()
        for place, event in enumerate(events):
            if isinstance(event, ReceivedPulse):
                arrived_ns = epoch_ns + int(event.received_s * 1e9)
                if self._stamper.stamp(event.time_ns, arrived_ns) != event.time_ns:
                    events[place] = self._restamp(event, arrived_ns)
        return list(map(self._explain, events)) if self._problem else events

    def _note_problem(self) -> None:
        troubled = [f"{link.name} {link.problem}" for link in self._required if link.problem]
        self._problem = troubled[0] if troubled else ""
        if self._problem:
            self._matcher.events.append(PulseLoss(Cause.INCOMPLETE, self._problem))

    def _explain(self, event: ReceivedPulse | PulseLoss) -> ReceivedPulse | PulseLoss:
        """The matcher sees only that a waveform is missing, and not why."""
        if isinstance(event, PulseLoss) and event.cause is Cause.INCOMPLETE:
            return event._replace(reason=self._problem)
        return event

    def _deliver(self, parcel: Parcel) -> None:
        queue = self._queue
        queue.append(parcel)
        if not self.activity.seen:
            self.activity.note()
        size = len(queue)
        if size > self._fewest and (size > self._most or size * parcel[3] > self.room_bytes):
            with contextlib.suppress(IndexError):
                self._drop(queue.popleft())
        if size >= self._wake_at and self._wake:
            self._wake_at = math.inf
            self._wake()

    def _drop(self, parcel: Parcel) -> None:
        index, stamp_ns, invalid, _, arrived_s, stored = unpack(parcel)
        if self.links[index].static:
            self._shed_static[index] = parcel
        else:
            self._shed.append(ready(index, (stamp_ns, invalid, _NO_SAMPLES), arrived_s, stored))

    def _restamp(self, pulse: ReceivedPulse, arrived_ns: int) -> ReceivedPulse:
        if not self._clock_reported:
            self._clock_reported = True
            name, error_s = self.links[0].name, (pulse.time_ns - arrived_ns) * 1e-9
            log.warning("%s is stamped %+.0f s off this host's time, used instead", name, error_s)
        return pulse._replace(time_ns=arrived_ns)
