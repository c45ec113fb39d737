"""Posting what the operator reads first: STATE, FAULT, the alarms and the alerts."""

import functools
import time

from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.supervision.events import StatusChange
from llrfdiag.estimator.supervision.health import State
from llrfdiag.estimator.supervision.saved import Latch
from llrfdiag.estimator.supervision.status import StationStatus
from llrfdiag.ioc.bus import Bus, LinacAdvice
from llrfdiag.ioc.publish.summary import (
    age_in_words,
    dated,
    displaced,
    earlier_text,
    fault_text,
    latch_name,
    latch_text,
    summarise,
)
from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.kinds import Kind
from llrfdiag.ioc.pvs.records import Records
from llrfdiag.ioc.pvs.status import INPUT_OF
from llrfdiag.ioc.records import AlarmStatus, Severity

# The status that goes with INVALID in each state.
INVALID_STATUS = {
    State.DISCONNECTED: AlarmStatus.COMM,
    State.STALE: AlarmStatus.TIMEOUT,
    State.RF_OFF: AlarmStatus.DISABLE,
    State.CALIBRATING: AlarmStatus.UDF,
    State.RUNNING: AlarmStatus.UDF,
    State.BAD_INPUT: AlarmStatus.READ,
}
# An alarm server would latch an INVALID alert, and ALERT:INPUT tells of the error. The others are
# not about the present pulses.
_OUTLAST_AN_ERROR = (
    "ALERT:",
    *INPUT_OF.values(),
    "LOSS_KIND",
    "TRIPS:",
    "FAULT:RECENT",
    "FAULT:SUDDEN",
    "FAULT:LEVEL",
)


def _gist_of_state(status: StationStatus) -> object:
    state, reason, level = status.condition
    # Only this state's reason holds no numbers, and it tells a start from a lost input.
    return state, level, state is State.DISCONNECTED and reason, status.problem


def _gist_of_fault(status: StationStatus) -> object:
    state, _, input_level = status.condition
    return state, input_level, status.measuring, status.verdict, status.trip


class StatusPvs:
    """Posts only the records that change, so that each one's timestamp says when it did."""

    def __init__(self, records: Records, bus: Bus) -> None:
        self._records = records
        self._posted: StationStatus | None = None
        self._from_linac = ""
        self._recent = self._displaced = Latch()
        # By the suffix of each age: the time that it counts from, or 0.
        self._since_ns: dict[str, int] = {}
        bus.subscribe(StatusChange, self._post)
        bus.subscribe(LinacAdvice, self._take_advice)

    def post_ages(self) -> None:
        """Call it several times a minute."""
        for suffix, since_ns in self._since_ns.items():
            age = age_in_words(time.time() - since_ns / 1e9) if since_ns else ""
            self._put(None, suffix, age)

    def break_down(self, reason: str, level: int) -> None:
        """After an error of ours: show that nothing holds, by the simplest means.

        `level` is the one to annunciate.
        """
        self._posted = None
        self._records["STATE:TEXT"].post(reason, Severity.MAJOR, AlarmStatus.SOFT)
        for suffix, pv in CAVITY_PVS.items():
            if (pv.value or pv.kind is Kind.ENUM) and not suffix.startswith(_OUTLAST_AN_ERROR):
                self._records[suffix].post_alarm(Severity.INVALID, AlarmStatus.SOFT)
        self._put(None, "ALERT:INPUT", level, level)

    def _post(self, change: StatusChange) -> None:
        status, before, self._posted = change.status, self._posted, change.status
        (state, reason, input_level), verdict = status.condition, status.verdict
        no_data = not status.measuring and state is not State.RF_OFF
        invalid, put = (
            (Severity.INVALID, INVALID_STATUS[state]),
            functools.partial(self._put, change.time_ns),
        )
        # Texts go first, so that a client that sees an enum change finds its explanation there.
        # The numbers in a text may change each second. The archiver gets it when its gist does.
        text = ". ".join(part.rstrip(".") for part in (reason, status.problem) if part)
        news = not before or _gist_of_state(before) != _gist_of_state(status)
        put("STATE:TEXT", text or "Pulses are being diagnosed", int(bool(status.problem)), log=news)
        news = not before or _gist_of_fault(before) != _gist_of_fault(status)
        self._post_advice(status, change.time_ns, log=news)
        self._post_summary(status, change.time_ns)
        put("FAULT:FIRST:TEXT", latch_text(status.first))
        put("FAULT:SINCE", dated(status.fault_since_ns))
        put("STATE:SINCE", dated(status.state_since_ns))
        for part in Location:
            suffix, level = f"ALARM:{part.pv}", verdict.levels.get(part, 0)
            if no_data and part in status.parts:
                put(suffix, level, *invalid)
            elif part in status.blind and not level:
                put(suffix, level, Severity.INVALID, AlarmStatus.CALC)
            else:
                put(suffix, level, level)
        put("ALARM:INPUT", input_level, input_level)
        put("FAULT:FIRST", self._state("FAULT:FIRST", status.first.fault), status.first.level)
        fault = self._state("FAULT", "No data" if no_data else verdict.fault)
        put("FAULT", fault, *(invalid if no_data else (verdict.level,)))
        put("STATE", self._state("STATE", state), input_level)
        for ending, level in status.alerts.items():
            self._put(None, f"ALERT:{ending}", level, level)
        put("FAULT:RECENT:TEXT", latch_text(status.recent))
        if not before or status.recent != before.recent:
            # One arc after another is posted too, for its timestamp.
            recent = self._state("FAULT:RECENT", status.recent.fault)
            self._records["FAULT:RECENT"].post(recent, time_ns=change.time_ns)

    def _take_advice(self, advice: LinacAdvice) -> None:
        news = bool(advice.text) != bool(self._from_linac)
        self._from_linac = advice.text
        if self._posted:
            self._post_advice(self._posted, None, log=news)

    def _post_advice(self, status: StationStatus, time_ns: int | None, *, log: bool) -> None:
        text = fault_text(status, self._from_linac)
        self._put(time_ns, "FAULT:TEXT", text, log=log)
        if status.recent.time_ns and not status.verdict.levels:
            text = earlier_text(status, self._from_linac)
        self._put(time_ns, "SUMMARY:TEXT", text, log=False)

    def _post_summary(self, status: StationStatus, time_ns: int | None) -> None:
        self._displaced = displaced(self._displaced, self._recent, status)
        self._recent = status.recent
        summary, level = summarise(status, self._displaced), status.verdict.level
        self._since_ns = {"SUMMARY:AGE": summary.since_ns, "STATE:AGE": status.state_since_ns}
        self.post_ages()
        self._put(time_ns, "SUMMARY", summary.words)
        self._put(time_ns, "FAULT:FIRST:NAME", latch_name(status.first))
        self._put(time_ns, "FAULT:SUDDEN", self._state("FAULT:SUDDEN", summary.sudden))
        self._put(time_ns, "FAULT:LEVEL", level, level)

    def _state(self, suffix: str, name: str) -> int:
        """A latch that a later release has stored may name a state that this one lacks."""
        states = CAVITY_PVS[suffix].states
        return states.index(name if name in states else "Multiple")

    def _put(
        self,
        time_ns: int | None,
        suffix: str,
        value: object,
        severity: int = 0,
        status: int = AlarmStatus.STATE,
        *,
        log: bool = True,
    ) -> None:
        record, status = self._records[suffix], status if severity else 0
        if (record.value, record.severity, record.status) != (value, severity, status):
            record.post(value, severity, status, time_ns, log)
