"""A station's side of the linac: it reports each second and each trip, and answers requests."""

import collections
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.linac.evidence import (
    PULSES_BEFORE,
    Evidence,
    Occasion,
    Why,
    pulse_id,
    pulses_to_save,
)
from llrfdiag.estimator.linac.evidence_log import TAKEN, EvidenceLog
from llrfdiag.estimator.model import Cavity
from llrfdiag.estimator.quantities import NO_LIMIT_DEG, QUANTITIES
from llrfdiag.estimator.result import COLUMN
from llrfdiag.estimator.supervision.health import State
from llrfdiag.estimator.supervision.limits import Limits
from llrfdiag.estimator.trips import Trip
from llrfdiag.formats.captures import CaptureInfo
from llrfdiag.formats.decoding import Decoder
from llrfdiag.formats.postmortems import pack_part
from llrfdiag.ioc.bus import LinacAdvice
from llrfdiag.ioc.inputs.analysed import PulseRun
from llrfdiag.ioc.inputs.events import ReceivedPulse
from llrfdiag.ioc.linac.guard import Guard
from llrfdiag.ioc.linac.messages import (
    Advice,
    Answer,
    Pulses,
    Report,
    Request,
    Requests,
    ToLinac,
    ToStations,
    TripNotice,
)
from llrfdiag.ioc.linac.waits import KEPT_PULSES, SETTLING_PULSES, cascade_gap_s
from llrfdiag.ioc.pvs.linac import ALONG
from llrfdiag.ioc.station import Station
from llrfdiag.ioc.storage.worker import Worker

Send = Callable[[str, ToLinac], object]

_COLUMNS = tuple((it.key, COLUMN[it.key]) for it in ALONG)
# A pulse as it arrived, and what it was analysed with.
_Kept = tuple[ReceivedPulse, Cavity, Analyzer | None, bytes]
# However fast the pulses come, a station keeps no more of them.
_MOST_KEPT = 1000
# A station without pulses reports once in so many seconds.
_RESTING_S = 10
# A station whose pulses are all further than this from the occasion has none for it.
_REACH_NS = 10**10


@dataclass
class _Open:
    """A request that this station has not answered yet."""

    request: Request
    held: list[_Kept] = field(default_factory=list)
    # Whether older pulses had been dropped when it came.
    dropped: bool = False
    # The pulses so far that are later than its occasion.
    later: int = 0


class _Member:
    def __init__(self, station: Station, send: Send, worker: Worker) -> None:
        self.station, self.name = station, station.config.name
        self._send, self._worker = send, worker
        match = station.config.match
        self._id_mask = match.mask if match.by == "pulse_id" else 0
        self._log = EvidenceLog(self._id_mask)
        self._recent = collections.deque[_Kept](maxlen=1)
        self._reported: _Kept | None = None
        self._wall_ns = _wall_ns()
        self.open: dict[int, _Open] = {}
        self._tripped_ns, self.advice = 0, ""
        # The seconds that are left until its next report.
        self.promised_s = 0
        station.path.on_pulses = self._add
        for kind in TAKEN:
            station.bus.subscribe(kind, self._log.take)
        station.bus.subscribe(Trip, self._notice)

    def report(self, process: str, hears: bool, keep_s: float) -> None:
        station, self._wall_ns = self.station, _wall_ns()
        self.promised_s = _RESTING_S if station.resting else 1
        wanted = KEPT_PULSES + math.ceil(keep_s / station.period_s)
        wanted = min(wanted, _MOST_KEPT) if keep_s else 1
        if wanted != self._recent.maxlen:
            self._recent = collections.deque(self._recent, wanted)
        delay_ns, status, values = None, station.bus.status, {}
        if self._recent and (last := self._recent[-1]) is not self._reported:
            self._reported, delay_ns = last, self._arrival_ns(last[0]) - last[0].time_ns
        if means := station.means:
            station.means = None
            for key, column in _COLUMNS:
                limits = _minor_limits(key, status.limits)
                values[key] = (means.values[column], means.sigmas[column], *limits)
        report = Report(
            process=process,
            sent_ns=time.time_ns(),
            next_s=self.promised_s,
            hears=hears,
            measuring=status.measuring,
            out_of_service=station.out_of_service,
            period_s=station.period_s,
            delay_ns=delay_ns,
            calibrated_s=station.zeroed_s,
            values=values,
        )
        self._send(self.name, report)

    def follow(self, request: Request) -> None:
        """Take a new request, or the next stage of one."""
        it = self.open.get(request.id)
        # What is held serves an earlier occasion too, and not a later one.
        if not it or request.occasion.time_ns > it.request.occasion.time_ns:
            dropped = len(self._recent) == self._recent.maxlen
            it = self.open[request.id] = _Open(request, list(self._recent), dropped)
            occasion_ns = request.occasion_of(self.name).time_ns
            it.later = sum(kept[0].time_ns > occasion_ns for kept in it.held)
        it.request = request

    def answer_ready(self) -> None:
        """Answer each request whose pulses have all been judged, or will not come."""
        self.station.path.count_steady()
        silent = self.station.bus.status.condition.state in (State.DISCONNECTED, State.STALE)
        for it in list(self.open.values()):
            if it.request.asked and (silent or it.later >= SETTLING_PULSES):
                self._answer(self.open.pop(it.request.id))

    def _arrival_ns(self, item: ReceivedPulse) -> int:
        return self._wall_ns + int(1e9 * item.received_s)

    def _add(self, run: PulseRun) -> None:
        cavity, analyzer, items, times_ns, memories, judged = run
        each = zip(items, memories, strict=True)
        pulses = [(item, cavity, analyzer, memory) for item, memory in each]
        self._recent.extend(pulses)
        delays_s = [1e-9 * (self._arrival_ns(it) - it.time_ns) for it in items]
        self._log.add(times_ns, delays_s, judged)
        for it in self.open.values():
            occasion_ns = it.request.occasion_of(self.name).time_ns
            for kept, time_ns in zip(pulses, times_ns, strict=True):
                # Once that is past it counts by arrival, so that a clock that steps ends the wait.
                it.later += it.later > 0 or time_ns > occasion_ns
                if it.later <= SETTLING_PULSES and len(it.held) < 2 * _MOST_KEPT:
                    it.held.append(kept)

    def _notice(self, trip: Trip) -> None:
        """Trips in pulse after pulse are one cascade, and the linac hears of the first.

        One out of service begins no cascade. It is still asked about one that others begin.
        """
        if self.station.out_of_service:
            return
        time_ns, before_ns, self._tripped_ns = trip.time_ns, self._tripped_ns, trip.time_ns
        if not 0 <= time_ns - before_ns <= 1e9 * cascade_gap_s(self.station.period_s):
            occasion = Occasion(Why.TRIP, time_ns, self.name, pulse_id(time_ns, self._id_mask))
            self._send(self.name, TripNotice(occasion=occasion, evidence=self._evidence(occasion)))

    def _evidence(self, occasion: Occasion) -> Evidence:
        evidence = self._log.evidence(self.station.config.cavity, occasion)
        return evidence._replace(out_of_service=self.station.out_of_service)

    def _answer(self, it: _Open) -> None:
        request, occasion = it.request, it.request.occasion_of(self.name)
        answer = Answer(request=request.id, evidence=self._evidence(occasion))

        def decline(why: object) -> None:
            self._send(self.name, answer.model_copy(update={"no_pulses": str(why)}))

        def packed(part: bytes | Exception) -> None:
            if isinstance(part, Exception):
                decline(part)
            else:
                self._send(self.name, Pulses(request.id, part))

        if request.most_bytes:
            try:
                self._worker.submit(self._packer(it, occasion), packed)
            except ValueError as error:
                decline(error)
                return
        self._send(self.name, answer)

    def _packer(self, it: _Open, occasion: Occasion) -> Callable[[], bytes]:
        """The work for another thread. Raises ValueError if the station lacks those pulses."""
        times_ns, period_ns = [kept[0].time_ns for kept in it.held], 1e9 * self.station.period_s
        if times_ns and it.dropped and times_ns[0] > occasion.time_ns + period_ns / 2:
            raise ValueError("it heard of the request too late")
        # Pulses that stopped shortly before are what is wanted most.
        reach_ns = max(_REACH_NS, (PULSES_BEFORE + 1) * period_ns)
        if not any(abs(time_ns - occasion.time_ns) <= reach_ns for time_ns in times_ns):
            raise ValueError("it had no pulses then")
        chosen, trigger = pulses_to_save(occasion, times_ns, self._id_mask)
        around = it.held[chosen]
        # All the pulses of a capture share one timing and one calibration.
        _, cavity, analyzer, _ = centre = around[trigger]
        kept = [each for each in around if each[1:3] == (cavity, analyzer)]
        calibration = None
        if analyzer:
            calibration = replace(analyzer.calibration, tracked=analyzer.tracked_in(kept[0][3]))
        trigger = next(k for k, each in enumerate(kept) if each is centre)
        limits = self.station.bus.status.limits
        info = CaptureInfo(self.name, cavity, calibration, limits, "post-mortem", trigger)
        items, inputs = [each[0] for each in kept], self.station.config.inputs
        most_bytes = it.request.most_bytes

        def pack() -> bytes:
            decode = Decoder(inputs)
            pulses = [decode(item.arrays) for item in items]
            return pack_part(info, pulses, [item.time_ns for item in items], most_bytes)

        return pack


def _minor_limits(key: str, limits: Limits) -> tuple[float, float]:
    """They are infinite for a value that raises no alarm."""
    band = limits.get(key)
    if band and not (QUANTITIES[key].unit == "deg" and band.high - band.low >= 2 * NO_LIMIT_DEG):
        return band.low, band.high
    return -math.inf, math.inf


def _wall_ns() -> int:
    """What makes a monotonic time a POSIX one."""
    return time.time_ns() - int(1e9 * time.monotonic())


class Members:
    """The stations of one process, which `process` names. They send from the event loop."""

    def __init__(
        self, stations: Sequence[Station], process: str, send: Send, worker: Worker
    ) -> None:
        self._send, self._worker = send, worker
        self._members = [_Member(station, send, worker) for station in stations]
        self._process, self._hears, self._guard = process, False, Guard()
        # What the linac said last, and the stations that still have a request open.
        self._requests, self._advice = Requests(), Advice()
        self._busy: list[_Member] = []

    def add(self, station: Station) -> None:
        """One that starts later than the others. It hears what stands."""
        member = _Member(station, self._send, self._worker)
        for request in self._requests.requests:
            member.follow(request)
        self._members = self._busy = [*self._members, member]
        self.take(self._advice)

    def remove(self, station: Station) -> None:
        """One that has stopped."""
        self._members = self._busy = [it for it in self._members if it.station is not station]

    def report(self, *, hears: bool, keep_s: float) -> None:
        """Call it once a second. The pulses of `keep_s` are kept for a request that comes late."""
        changed, self._hears = hears != self._hears, hears
        for member in self._members:
            member.promised_s -= 1
            if changed or member.promised_s <= 0 or not member.station.resting:
                with self._guard:
                    member.report(self._process, hears, keep_s)

    def take(self, message: ToStations) -> None:
        """Take what the linac has to say. It replaces what it said before."""
        if isinstance(message, Advice):
            self._advice = message
            for member in self._members:
                if (text := message.sentences.get(member.name, "")) != member.advice:
                    member.advice = text
                    with self._guard:
                        member.station.bus.publish([LinacAdvice(text)])
            return
        known, standing = ({it.id for it in each.requests} for each in (self._requests, message))
        for member in self._members:
            member.open = {key: it for key, it in member.open.items() if key in standing}
            for request in message.requests:
                if request.id in member.open or request.id not in known:
                    member.follow(request)
        self._requests, self._busy = message, self._members

    def tick(self) -> None:
        """Call it ten times a second."""
        for member in self._busy:
            with self._guard:
                member.answer_ready()
        self._busy = [member for member in self._busy if member.open]
