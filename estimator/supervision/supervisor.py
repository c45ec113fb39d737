"""The one place where a station is judged. The IOC and offline analysis share it."""

import math
from collections.abc import Collection, Mapping, Sequence

from llrfdiag.estimator.quantities import QUANTITIES, Location
from llrfdiag.estimator.result import COLUMN, Diagnosis, Status
from llrfdiag.estimator.rows import RowRange
from llrfdiag.estimator.supervision.advice import describe
from llrfdiag.estimator.supervision.alerts import Alert
from llrfdiag.estimator.supervision.averages import Pulses
from llrfdiag.estimator.supervision.events import Event, EventKind, Output, StatusChange, Trigger
from llrfdiag.estimator.supervision.faults import LOADED_Q, LimitAlarms, Verdict
from llrfdiag.estimator.supervision.health import Circumstances, State
from llrfdiag.estimator.supervision.input_alarm import InputAlarm
from llrfdiag.estimator.supervision.lengths import PulseLengths
from llrfdiag.estimator.supervision.limits import Band, Limits, faults
from llrfdiag.estimator.supervision.losses import (
    Losses,
    Outcome,
    SuddenLoss,
    has_onset,
    loss_began,
    with_onset_of,
)
from llrfdiag.estimator.supervision.out_of_service import ServiceChange, expired
from llrfdiag.estimator.supervision.parts import PartAlarm
from llrfdiag.estimator.supervision.saved import (
    LastTrip,
    Latch,
    LossOnset,
    SavedState,
    Service,
    Standing,
)
from llrfdiag.estimator.supervision.state import StateTracker
from llrfdiag.estimator.supervision.status import StationStatus
from llrfdiag.estimator.supervision.steady import steady_range
from llrfdiag.estimator.supervision.trip_log import TRIP_LEVEL, ShownEnd, cut_in_words, word_trip
from llrfdiag.estimator.supervision.wording import (
    LEVELS,
    Worded,
    loss_name,
    part_names,
    word_loss,
    word_part,
    zeroed_in_words,
)
from llrfdiag.estimator.trips import Trip

# How long an alert outlasts its cause, how long the inputs may take to connect at the start, and
# how long pulses may arrive with none diagnosed.
_HOLD_S = 10.0
# The advice follows the last of so many parts of each second.
_ADVISED_PART = 10
_NOTHING = Diagnosis(Status.BAD_INPUT)
_Q, _OK = Location.LOADED_Q, Status.OK
_RF_END, _PERCENT, _TRIP = COLUMN["rf_end_s"], COLUMN[LOADED_Q], "Trip"


class Supervisor:
    """Takes diagnoses, ticks and the operators' acts, and gives what follows from each.

    It reads no clock and keeps no record or file. `now_s` is monotonic, and `time_ns` is POSIX: a
    pulse's timestamp, or else the present time. The caller keeps `around` up to date, tells
    `health` of pulses that have no diagnosis, and ticks several times a second.
    """

    def __init__(
        self,
        station: str,
        limits: Limits,
        confirm_pulses: int,
        channels: Collection[str],
        around: Circumstances,
    ) -> None:
        self._state = state = StateTracker(around.period_s, confirm_pulses, channels)
        self.around, self.health, self._coverage = around, state.health, state.coverage
        self._station, self._confirm_pulses = station, confirm_pulses
        self._alarms = LimitAlarms(limits, confirm_pulses)
        self._coverage.follow(limits)
        self._parts = {part: PartAlarm(part) for part in Location}
        self._losses = Losses(self._alarms.alarms[LOADED_Q], confirm_pulses)
        self._input, self._storage = InputAlarm(), Alert()
        # The last pulse that was OK, also once the pulses have stopped.
        self._latest = _NOTHING
        # The advice as it stands, and as it was at the last change of an alarm.
        self._advice = self._first_advice = ""
        # The pulse whose loss raised the alarm of loaded Q, and the level that it raised.
        self._lossy: tuple[Diagnosis, int] | None = None
        self._first = self._recent = Latch()
        self._counts = {EventKind.ARC: 0, EventKind.QUENCH: 0, EventKind.LOSS: 0}
        self._onset: LossOnset | None = None
        self._lengths, self._shown_end = PulseLengths(), ShownEnd()
        self._trips = 0
        self._last_trip: LastTrip | None = None
        # A trip whose cause waits for its pulse's search, and the pulse of the last trigger.
        self._unsearched: Trip | None = None
        self._triggered_ns = 0
        # The values whose alarm is from before the restart, and which no pulse has given since.
        self._restored: list[str] = []
        # Until then, pulses may still show that those alarms ended while the IOC was down.
        self._rechecked_s = -math.inf
        # Whether the last pulse with RF was a trip from before the restart.
        self._tripped_before = False
        self.service = Service()
        self._next_second_s = -math.inf
        self._status: StationStatus | None = None
        self._saved = SavedState()
        self._range: RowRange | None = None
        self._range_changes = (-1, -1)

    @property
    def limits(self) -> Limits:
        """The limits in force."""
        return self._alarms.limits

    @property
    def at_rest(self) -> bool:
        """Whether no pulse arrives, and ticks would change nothing.

        They can then be left out, but for one before anything else happens.
        """
        status = self._status
        return (
            status is not None
            and status.condition.state in (State.DISCONNECTED, State.STALE)
            and self._input.at_rest
            and not self._lengths.waiting
            and self._storage.level == self.around.unstored
            and all(it.alert.level == it.level for it in self._parts.values())
        )

    def judge(self, diagnosis: Diagnosis) -> Diagnosis:
        """As `judge` of limits.py, by the limits in force."""
        return self._alarms.judge(diagnosis)

    def is_news(self, diagnosis: Diagnosis) -> bool:
        """Whether this pulse would count towards any change of an alarm, or tell of a loss."""
        return self._alarms.is_news(diagnosis)

    def is_steady(self, judged: Diagnosis) -> bool:
        """Whether `step` would only count this pulse. Nearly all are so, and nothing waits on them.

        So they may be gathered for `count_steady`, which must come before any other step or tick.
        """
        return (
            judged.status is _OK
            and self._is_calm()
            and not (judged.cut or judged.values[_PERCENT] <= self.limits[LOADED_Q].lolo)
            and not (self._alarms.is_news(judged) or self._coverage.is_news(judged))
        )

    def steady_range(self) -> RowRange | None:
        """Rows that `judge` would leave as they are, and that are sure to be steady.

        Their `decay_jump` is no disagreement. It holds until anything but `count_steady` is called.
        """
        if not self._is_calm():
            return None
        if (changes := (self._alarms.changes, self._coverage.changes)) != self._range_changes:
            self._range_changes, self._range = changes, steady_range(self._alarms, self._coverage)
        return self._range

    def _is_calm(self) -> bool:
        waiting = self._lengths.waiting or self._restored or self._losses.following
        return self._state.measuring and not waiting

    def count_steady(self, judged: Pulses, now_s: float, times_ns: Sequence[int]) -> None:
        """As `step` for each of these pulses, which are steady and so have no output."""
        self._state.add(judged, now_s, times_ns)
        self._latest, self._tripped_before = judged.last or self._latest, False
        self._losses.count_steady(judged)
        self._lengths.count(judged.values("rf_end_s"), now_s)

    def step(self, judged: Diagnosis, now_s: float, time_ns: int) -> list[Output]:
        """Take the next pulse, as `judge` gives it."""
        out: list[Output] = []
        if judged.status is _OK:
            out = self._judge(judged, now_s, time_ns)
        elif judged.status is Status.RF_OFF:
            self.health.rf_off(now_s, time_ns, judged.reason)
            return self._take_trips(self._lengths.rf_off(), now_s, time_ns)
        else:
            self.health.reject(now_s, time_ns, judged.reason)
        if trips := self._lengths.add(judged.cut, judged.values[_RF_END], now_s, time_ns):
            out += self._take_trips(trips, now_s, time_ns)
        return out

    def _judge(self, judged: Diagnosis, now_s: float, time_ns: int) -> list[Output]:
        sides, verdict = self._alarms.sides, self._alarms.verdict
        self._state.add(Pulses(judged), now_s, (time_ns,))
        self._latest, self._tripped_before = judged, False
        if self._restored:
            self._restored = [key for key in self._restored if math.isnan(getattr(judged, key))]
        changed = self._alarms.update(judged, time_ns)
        out: list[Output] = []
        if loss_began(judged):
            out += self._keep_onset(judged, time_ns)
            # An arc is annunciated also if its size is within the limits, or is not known.
            self._parts[_Q].alert.hold(1, now_s + self._hold_s)
        if loss := self._losses.update(judged, time_ns):
            out.append(self._count(loss))
        fell = self._losses.fall.pulse is judged
        if not (changed or fell) and self._state.measuring:
            return out
        # What was healthy before, or an arc on top of a lesser change of loaded Q.
        raised = [part for part in self._alarms.verdict.levels if part not in verdict.levels]
        raised += [_Q] * (abs(sides.get(LOADED_Q, 0)) == 1 < self._alarms.alarms[LOADED_Q].level)
        latched = bool(changed) and self._take_change(changed, judged)
        triggers = (
            [self._trigger(raised or [_Q], judged, time_ns, latched)] if raised or fell else []
        )
        return [*out, *self._review(now_s, time_ns, by_pulse=bool(changed)), *triggers]

    def await_search(self, time_ns: int) -> None:
        """The next pulse will be `searched` later. Only the events of its loss and trip wait."""
        self._losses.awaited_ns = time_ns

    def searched(self, before: Diagnosis, found: Diagnosis, now_s: float) -> list[Output]:
        """The awaited pulse, as `step` took it and as `judge` gives it after its search."""
        time_ns = self._losses.awaited_ns or 0
        loss, advice = self._losses.searched(found), describe([_Q], found, self.limits)
        if self._lossy and self._lossy[0] is before:
            self._lossy = (found, self._lossy[1])
            self._first_advice = self._advise(found)
        is_latest = before is self._latest
        if is_latest and has_onset(found) and math.isnan(before.loaded_q_change_percent):
            # A quench bends the decay, whose loaded Q is then decided only once the onset is known.
            alone = Diagnosis(Status.OK, loaded_q_change_percent=found.loaded_q_change_percent)
            if changed := self._alarms.update(with_onset_of(found, alone), time_ns):
                self._take_change(changed, found)
        names = part_names({_Q: 1}, loss_name(found))
        if (self._first.time_ns, self._first.fault) == (time_ns, _Q.label):
            self._first = self._first.model_copy(update={"advice": advice, "names": names})
        if (self._recent.time_ns, self._recent.fault) == (time_ns, _Q.label):
            fault = found.loss_kind.title() or _Q.label
            self._recent = Latch(fault=fault, time_ns=time_ns, advice=advice, names=names)
        latest = not self._onset or self._onset.time_ns < time_ns
        out = self._keep_onset(found, time_ns) if latest else []
        out += [self._count(loss)] if loss else []
        if trip := self._unsearched:
            self._unsearched = None
            out += self._log_trip(trip._replace(cut=found.cut or trip.cut))
        return [*out, *self._review(now_s, time_ns, by_pulse=True), *self._save()]

    def tick(self, now_s: float, time_ns: int) -> list[Output]:
        """Take the passing of time, and any change of `around`."""
        lengths, around, out = self._lengths, self.around, list[Output]()
        if around.starting and self._restored:
            self._rechecked_s = now_s + self._hold_s
        rechecking = now_s < self._rechecked_s and self._alarms.verdict.levels
        if self.service.is_out and time_ns >= self.service.until_ns and not rechecking:
            out += self.set_service(expired(self.service), self.service.until_ns)
        if not around.withheld and lengths.is_overdue(now_s, around.period_s, around.longest_gap_s):
            out += self._take_trips(lengths.stop(), now_s, time_ns)
        if self._state.measuring and not (lengths.waiting or lengths.ends_in_trip):
            out += self._shown_end.update(self._latest, now_s, self.health.latest_ns)
        if now_s < self._next_second_s:
            return out + self._review(now_s, time_ns)
        self._next_second_s = now_s // 1 + 1
        if (pulses := self._coverage.close_second()) and self._state.measuring:
            self._coverage.note_blind(pulses)
            if standing := self._alarms.verdict.levels:
                latest = Pulses()
                latest.extend(pulses, len(pulses) - math.ceil(len(pulses) / _ADVISED_PART))
                recent = latest.mean()
                if set(faults(recent, self.limits)) >= set(standing):
                    self._advise(recent)
        out += self._review(now_s, time_ns)
        return out if self._onset is self._saved.onset else [*out, *self._save()]

    def set_limits(self, key: str, band: Band) -> None:
        """Judge one value by other limits, from the next pulse."""
        self._alarms.set_band(key, band)
        self._coverage.follow(self.limits)

    def limit_edited(self, part: Location, text: str, time_ns: int) -> list[Output]:
        """An operator has changed a limit of that part."""
        self._parts[part].expect_clearing("an edit of a limit")
        return [self._event(Worded(EventKind.LIMIT, text, (part,)), time_ns)]

    def calibrated(
        self, text: str, zeroed: Mapping[str, float] | None, time_ns: int
    ) -> list[Output]:
        """A calibration has been put in force. `zeroed` is None unless it replaces another anew."""
        if zeroed is not None:
            text += f". {zeroed_in_words(zeroed, self.limits)}"
        if earlier := self._earlier():
            text += f". Last seen: {earlier}"
        for part in set(Location) - {Location.DETUNING}:
            self._parts[part].expect_clearing("a calibration")
        return [self._event(Worded(EventKind.CALIBRATION, text, values=zeroed or {}), time_ns)]

    def accepted(
        self, part: Location, text: str, zeroed: Mapping[str, float], time_ns: int
    ) -> list[Output]:
        """One part has a new zero. Its values that are not in `zeroed` have theirs moved by 0."""
        self._parts[part].expect_clearing("its acceptance")
        text += f". {zeroed_in_words(zeroed, self.limits)}"
        values = dict.fromkeys(self._parts[part].keys, 0.0) | dict(zeroed)
        return [self._event(Worded(EventKind.ACCEPTED, text, (part,), values=values), time_ns)]

    def reset(self, who: str, time_ns: int) -> list[Output]:
        """FAULT:RESET, which also gives up on an alarm that a restart has left out of sight."""
        self._give_up(self._restored, "a reset", time_ns)
        verdict = self._alarms.verdict
        self._first = self._recent = Latch()
        if verdict.levels:
            self._first = self._recent = self._latch(time_ns)
        return [
            self._event(Worded(EventKind.RESET, f"The first fault was reset by {who}"), time_ns)
        ]

    def set_service(self, change: ServiceChange, time_ns: int) -> list[Output]:
        """Take the station out of service or back. The next tick shows it."""
        if self.service.is_out and not change.service.is_out:
            # Only what still stands is annunciated, and not what was mended a moment ago.
            self._input.alert, self._storage = Alert(), Alert()
            for alarm in self._parts.values():
                alarm.alert = Alert()
        self.service = change.service
        return [self._event(change.news, time_ns)] if change.news else []

    def break_down(self, now_s: float) -> None:
        """After an error of ours no pulse is being diagnosed, and the status is shown anew."""
        self._input.alert.hold(2, now_s + self._hold_s)
        self._status = self._state.last = None

    def restore(self, saved: SavedState, now_s: float, time_ns: int) -> None:
        """Take up what it gave before the restart."""
        self._saved, self._onset, standing = saved, saved.onset, saved.standing
        self._first, self._recent = saved.first, saved.recent
        self._counts = dict(
            zip(self._counts, (saved.arcs, saved.quenches, saved.losses), strict=True)
        )
        self._trips, self._last_trip = saved.trips, saved.trip
        self.service = saved.service
        self._tripped_before = bool(standing and standing.tripped) and self._latest is _NOTHING
        self._input.restore(saved)
        # An older history has only each part's level, which its first value then stands for.
        levels = saved.faults | saved.alerts
        sides: Mapping[str, int] = {it.keys[0]: levels.get(at, 0) for at, it in self._parts.items()}
        if standing:
            sides, self._advice, self._first_advice = standing.sides, *[standing.advice] * 2
        # A history that was locked opens late, when this run may have alarms of its own.
        own = self._alarms.sides
        self._restored = [key for key in self._alarms.alarms if sides.get(key) and key not in own]
        self._alarms.force({key: sides[key] for key in self._restored})
        for part, alarm in self._parts.items():
            alarm.take(self._alarms.sides, (standing and standing.since_ns.get(part)) or time_ns)
            alarm.restore(saved.faults.get(part, 0), exactly=bool(standing))
            alarm.alert.hold(saved.alerts.get(part, 0), now_s + self._hold_s)
        if self._parts[_Q].level > self._parts[_Q].logged:
            self._losses.resume(self._parts[_Q].since_ns)
        removed = [it for it in self._restored if QUANTITIES[it] not in self._coverage.quantities]
        self._give_up(removed, "its input was removed", time_ns)
        if self._alarms.verdict.levels and not self._first.level:
            self._first = self._recent = self._latch(self._fault_since_ns())

    def close(self) -> list[Output]:
        """The IOC stops, or the recording ends. A last loss or trip is still counted."""
        loss = self._losses.close(Outcome.NOT_FOLLOWED)
        trips = [it for trip in self._lengths.stop() for it in self._log_trip(trip)]
        return [*([self._count(loss)] if loss else []), *trips, *self._save()]

    def _save(self) -> list[Output]:
        """What the next start must know, if that has changed."""
        (state, state_since_ns), parts = self._input.to_save, self._parts.values()
        arcs, quenches, losses = self._counts.values()
        alerting = () if self.service.is_out else parts
        saved = SavedState.model_construct(
            faults={it.part.value: it.logged for it in parts if it.logged},
            alerts={it.part.value: it.alert.level for it in alerting if it.alert.level},
            input=0 if self.service.is_out else self._input.alert.level,
            arcs=arcs,
            quenches=quenches,
            losses=losses,
            trips=self._trips,
            trip=self._last_trip,
            onset=self._onset,
            standing=Standing.model_construct(
                sides=self._alarms.sides,
                since_ns={it.part.value: it.since_ns for it in parts if it.level},
                advice=self._first_advice,
                state=state,
                state_since_ns=state_since_ns,
                loss=self._standing_loss(),
                tripped=self._tripped,
            ),
            first=self._first,
            recent=self._recent,
            service=self.service,
        )
        before, self._saved = self._saved, saved
        return [] if saved == before else [saved]

    @property
    def _tripped(self) -> bool:
        return self._lengths.ends_in_trip or self._tripped_before

    @property
    def _hold_s(self) -> float:
        # On a slow machine, a fault needs longer than that to be confirmed again.
        return max(_HOLD_S, (self._confirm_pulses + 2) * self.health.period_s)

    def _event(self, worded: Worded, time_ns: int, confirmed_ns: int = 0) -> Event:
        return Event(self._station, time_ns=time_ns, confirmed_ns=confirmed_ns, **worded._asdict())

    def _keep_onset(self, pulse: Diagnosis, time_ns: int) -> list[Output]:
        if not has_onset(pulse):
            return []
        self._onset = LossOnset.of(pulse, time_ns)
        return [self._onset]

    def _count(self, loss: SuddenLoss) -> Event:
        kind = EventKind(loss.kind)
        self._counts[kind] += 1
        return self._event(word_loss(loss, self._counts[kind], self.limits), loss.time_ns)

    def _take_trips(self, trips: list[Trip], now_s: float, time_ns: int) -> list[Output]:
        if not trips:
            return []
        out: list[Output] = []
        for trip in trips:
            out += [trip, self._shown_end.trip(trip.cut, trip.time_ns, now_s + self._hold_s)]
            first = self._latch_trip(trip)
            if first or trip.time_ns != self._triggered_ns:
                out.append(Trigger(trip.time_ns, (), TRIP_LEVEL, first, sudden=True, trip=True))
            if trip.time_ns == self._losses.awaited_ns:
                self._unsearched = trip
            else:
                out += self._log_trip(trip)
        return [*out, *self._review(now_s, time_ns), *self._save()]

    def _latch_trip(self, trip: Trip) -> bool:
        """Unless its own loss is latched. Returns whether it is the first fault."""
        advice = f"Trip: {cut_in_words(trip.cut)}"
        latch = Latch(fault=_TRIP, level=TRIP_LEVEL, time_ns=trip.time_ns, advice=advice)
        if self._recent.time_ns <= trip.time_ns != self._triggered_ns:
            self._recent = latch
        if first := not self._first.level or trip.time_ns < self._first.time_ns:
            self._first = latch
        return first

    def _log_trip(self, trip: Trip) -> list[Output]:
        self._trips += 1
        worded, time_ns = word_trip(trip.cut, self._trips), trip.time_ns
        self._last_trip = LastTrip(
            time_ns=time_ns, number=self._trips, cause=trip.cut.cause.value, text=worded.text
        )
        if (self._first.time_ns, self._first.fault) == (time_ns, _TRIP):
            self._first = self._first.model_copy(update={"advice": worded.text})
        if (self._recent.time_ns, self._recent.fault) == (time_ns, _TRIP):
            self._recent = self._recent.model_copy(update={"advice": worded.text})
        return [self._last_trip, self._event(worded, time_ns)]

    def _take_change(self, keys: Collection[str], pulse: Diagnosis) -> bool:
        """These values' alarms have changed. Returns whether that has latched a first fault."""
        for alarm in self._parts.values():
            if times_ns := [
                self._alarms.alarms[key].changed_ns for key in alarm.keys if key in keys
            ]:
                alarm.take(self._alarms.sides, min(times_ns))
        level = self._parts[_Q].level
        if level and loss_began(pulse):
            self._lossy = (pulse, level)
        elif self._lossy and level < self._lossy[1]:
            self._lossy = None
        self._first_advice = self._advise(pulse)
        if latched := bool(self._alarms.verdict.levels) and not self._first.level:
            self._first = self._latch(self._fault_since_ns())
        return latched

    def _latch(self, time_ns: int) -> Latch:
        fault, level = self._alarms.verdict.fault, self._alarms.verdict.level
        advice = self._advice or self._earlier()
        return Latch.model_construct(
            fault=fault, level=level, time_ns=time_ns, advice=advice, names=self._names()
        )

    def _names(self) -> list[str]:
        return part_names(self._alarms.verdict.levels, self._standing_loss())

    def _standing_loss(self) -> str:
        if LOADED_Q in self._restored and self._saved.standing:
            return self._saved.standing.loss
        return loss_name(self._lossy[0]) if self._lossy else ""

    def _fault_since_ns(self) -> int:
        return min((it.since_ns for it in self._parts.values() if it.level), default=0)

    def _advise(self, pulse: Diagnosis) -> str:
        if self._lossy and not has_onset(pulse):
            # The later pulses of a loss that lasts no longer show how it began.
            pulse = with_onset_of(self._lossy[0], pulse)
        self._advice = describe(self._alarms.verdict.levels, pulse, self.limits)
        return self._advice

    def _trigger(
        self, parts: list[Location], pulse: Diagnosis, time_ns: int, first: bool
    ) -> Trigger:
        alarms = [self._parts[part] for part in parts]
        sudden = loss_began(pulse) or (_Q in parts and self._parts[_Q].level == 2)
        loss = pulse.loss_kind.title() if _Q in parts else ""
        self._recent = Latch(
            fault=loss or Verdict(dict.fromkeys(parts, 1)).fault,
            time_ns=time_ns if sudden else min(it.changed_ns for it in alarms) or time_ns,
            advice=describe(parts, pulse, self.limits),
            names=part_names({it.part: it.level for it in alarms}, loss_name(pulse)),
        )
        severity, self._triggered_ns = max(1, *(it.level for it in alarms)), time_ns
        return Trigger(time_ns, tuple(parts), severity, first, sudden)

    def _give_up(self, keys: list[str], cause: str, time_ns: int) -> None:
        """End these alarms from before the restart."""
        self._alarms.force(dict.fromkeys(keys, 0))
        for alarm in self._parts.values():
            if set(alarm.keys).intersection(keys):
                alarm.expect_clearing(cause)
                alarm.take(self._alarms.sides, time_ns)
                alarm.alert, alarm.returning = Alert(), False
                self._first_advice = self._advise(self._state.last or _NOTHING)
        self._restored = [key for key in self._restored if key not in keys]

    def _earlier(self) -> str:
        if not self._restored:
            return ""
        parts = [it for it in self._parts.values() if set(it.keys).intersection(self._restored)]
        faults = ", ".join(f"{LEVELS[it.level]} {it.part.label}" for it in parts)
        return f"{faults}, before the IOC's restart"

    def _review(self, now_s: float, time_ns: int, *, by_pulse: bool = False) -> list[Output]:
        """Bring the state, the alerts and the log up to date. `by_pulse` if one moved an alarm."""
        hold_s, around, out = self._hold_s, self.around, list[Output]()
        condition, first_ns = self._state.update(around, now_s, time_ns, hold_s)
        if not self._state.measuring:
            outcome = Outcome.RF_OFF if condition.state is State.RF_OFF else Outcome.PULSES_STOPPED
            if loss := self._losses.close(outcome):
                out.append(self._count(loss))
        for alarm in self._parts.values():
            if not alarm.at_rest:
                out += self._review_part(alarm, now_s, time_ns if by_pulse else 0)
        started, tripped = not around.starting, self._tripped
        news = self._input.update(
            condition, first_ns, now_s, hold_s, started=started, tripped=tripped
        )
        out += [self._event(worded, first_ns) for worded in news]
        self._storage.update(int(around.unstored), now_s, hold_s)
        alerts = {part.pv: alarm.alert.level for part, alarm in self._parts.items()}
        alerts |= {"INPUT": self._input.alert.level, "STORAGE": self._storage.level}
        off_after_trip = tripped and not (self._state.measuring or self._unsearched)
        status = StationStatus(
            condition=condition,
            state_since_ns=self._input.since_ns,
            measuring=self._state.measuring,
            parts=self._coverage.parts,
            blind=self._coverage.blind,
            limits=self.limits,
            sides=self._alarms.sides,
            verdict=self._alarms.verdict,
            names=self._names(),
            fault_since_ns=self._fault_since_ns(),
            advice=self._advice,
            earlier=self._earlier(),
            first=self._first,
            recent=self._recent,
            alerts=dict.fromkeys(alerts, 0) if self.service.is_out else alerts,
            problem=around.problem,
            service=self.service,
            trip=self._last_trip if off_after_trip else None,
        )
        if status != self._status:
            self._status = status
            out.insert(0, StatusChange(status, time_ns if by_pulse else None))
        return out and [*out, *self._save()]

    def _review_part(self, alarm: PartAlarm, now_s: float, confirmed_ns: int) -> list[Event]:
        before, hold_s = alarm.alert.level, self._hold_s
        alarm.alert.update(alarm.level, now_s, hold_s)
        measured = self._state.measuring and alarm.part not in self._coverage.blind
        alarm.age_cause(now_s, hold_s, measured=measured)
        # A loss that does not last is logged as an arc, and not as a fault too.
        if (alarm.part is _Q and self._losses.explain_alarm) or not alarm.is_due(before):
            return []
        pulse = self._state.last or _NOTHING
        if alarm.part is _Q and alarm.level > alarm.logged and self._lossy:
            # Pulses without a loaded Q keep a loss's alarm standing after the loss has gone.
            gone = self.limits[LOADED_Q].level(pulse.loaded_q_change_percent) < alarm.level
            pulse = self._lossy[0] if gone else pulse
        worded, first_ns = word_part(alarm, pulse, self.limits), alarm.changed_ns
        if alarm.part is _Q and alarm.level > alarm.logged and self._losses.lasts:
            first_ns = max(self._losses.fall.time_ns, alarm.since_ns)
        alarm.note_logged()
        return [self._event(worded, first_ns, confirmed_ns)]
