"""Keeps what a cavity's PVs show in agreement: values, waveforms, state and alarms."""

import time
from collections.abc import Sequence

from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.supervision.advice import describe
from llrfdiag.estimator.supervision.faults import Change, Faults, Verdict
from llrfdiag.estimator.supervision.health import Condition
from llrfdiag.estimator.supervision.limits import faults as past_limits
from llrfdiag.estimator.supervision.losses import has_onset, with_onset_of
from llrfdiag.ioc.publish.microphonics import Microphonics
from llrfdiag.ioc.publish.status import INVALID_STATUS, Picture, post_status, utc
from llrfdiag.ioc.publish.values import Values
from llrfdiag.ioc.publish.waveforms import Waveforms
from llrfdiag.ioc.pvs import CAVITY_PVS, Kind, State
from llrfdiag.ioc.pvs.records import Records
from llrfdiag.ioc.pvs.status import RECENT_STATES
from llrfdiag.ioc.records import AlarmStatus, Severity

__all__ = ["Display"]

_FRESH_S = 1.0
# An alarm server would latch an INVALID alert, and ALERT:INPUT tells of the error. The others are
# not about the present pulses.
_OUTLAST_AN_ERROR = ("ALERT:", "REF_INPUT", "LOSS_KIND", "FAULT:RECENT")


class Display:
    """Values are valid only in a state that gives new ones."""

    def __init__(
        self, records: Records, faults: Faults, waveforms: Waveforms, microphonics: Microphonics
    ) -> None:
        self._microphonics = microphonics
        self.values = Values(records, faults.alarms)
        self._records, self._faults, self._waveforms = records, faults, waveforms
        self._picture: Picture | None = None
        self._advice = self._first_advice = ""
        # The pulse whose loss raised the alarm of loaded Q, and the level that it raised.
        self._lossy: tuple[Diagnosis, int] | None = None
        # The faults from before the restart that no pulse has spoken to yet, in words.
        self.earlier = ""
        self._post_recent(faults.now.fault, "")

    def announce(self, change: Change, diagnosis: Diagnosis, time_ns: int) -> None:
        """Post the values of the pulse that changed an alarm. `show` then posts the alarm."""
        self.values.note_alarms()
        self.values.post()
        level = self._faults.now.levels.get(Location.LOADED_Q, 0)
        if level and has_onset(diagnosis):
            self._lossy = (diagnosis, level)
        elif self._lossy and level < self._lossy[1]:
            self._lossy = None
        self._advise(diagnosis)
        if change.latched:
            self._first_advice = f"{utc(time_ns / 1e9)}: {self._advice}"

    def note_recent(self, raised: Sequence[Location], diagnosis: Diagnosis, time_ns: int) -> None:
        """Take the pulse that has raised a fault, or that a loss of any size starts with."""
        loss = diagnosis.loss_kind.title() if Location.LOADED_Q in raised else ""
        advice = describe(raised, diagnosis, self._faults.limits)
        fault = Verdict(dict.fromkeys(raised, 1)).fault
        self._post_recent(loss or fault, f"{utc(time_ns / 1e9)}: {advice}", time_ns)

    def reset_latch(self) -> None:
        """FAULT:RESET."""
        self._faults.reset_latch()
        standing = self._faults.first.levels
        self._first_advice = f"{utc(time.time())}: {self._advice}" if standing else ""
        self._post_recent(self._faults.first.fault, self._first_advice)

    def close_second(self) -> Diagnosis | None:
        """As `Values.close_second`, and renew the sizes in the text of a standing fault."""
        means = self.values.close_second()
        standing, shown = self._faults.now.levels, self.values.shown
        if standing and shown and set(past_limits(shown, self._faults.limits)) >= set(standing):
            self._advise(shown)
        return means

    def show(
        self, condition: Condition, problem: str, *, calibrating: bool, time_ns: int | None = None
    ) -> Condition:
        """Post whatever has changed, and return the condition as it is shown."""
        values, faults = self.values, self._faults
        running = condition.state is State.RUNNING
        if running:
            if values.shown is None:
                values.post()
            if calibrating or values.shown is None:
                reason = condition.reason or "Learning from the arriving pulses"
                condition = Condition(State.CALIBRATING, reason, condition.input_level)
            elif values.shown.remark and not condition.reason:
                condition = condition._replace(reason=values.shown.remark)
        stopped = None
        if not running or values.shown is None:
            stopped = (condition.reason, INVALID_STATUS[condition.state])
            values.invalidate(*stopped)
        self._microphonics.follow(stopped)
        # Spoiled pulses are worth looking at for as long as they keep coming.
        spoiled = condition.state is State.BAD_INPUT and self._waveforms.age_s < _FRESH_S
        if condition.input_level == 2 and not spoiled:
            self._waveforms.invalidate(INVALID_STATUS[condition.state])
        picture = Picture(
            condition,
            values.shown is not None,
            faults.now,
            self._advice,
            values.parts,
            values.blind,
            faults.first,
            self._first_advice,
            problem,
            self.earlier,
        )
        if picture != self._picture:
            post_status(self._records, picture, self._picture, time_ns)
            self._picture = picture
        return condition

    def break_down(self, reason: str) -> None:
        """After an error of ours: vouch for nothing, by the simplest means."""
        self._picture = self.values.shown = None
        self._microphonics.follow((reason, AlarmStatus.SOFT))
        self._records["STATE:TEXT"].post(reason, Severity.MAJOR, AlarmStatus.SOFT)
        for suffix, pv in CAVITY_PVS.items():
            if (pv.value or pv.kind is Kind.ENUM) and not suffix.startswith(_OUTLAST_AN_ERROR):
                self._records[suffix].post_alarm(Severity.INVALID, AlarmStatus.SOFT)

    def _post_recent(self, state: str, text: str, time_ns: int | None = None) -> None:
        self._records["FAULT:RECENT:TEXT"].post(text, time_ns=time_ns)
        self._records["FAULT:RECENT"].post(RECENT_STATES.index(state), time_ns=time_ns)

    def _advise(self, diagnosis: Diagnosis) -> None:
        locations = list(self._faults.now.levels)
        if self._lossy and not has_onset(diagnosis):
            # The later pulses of a loss that lasts no longer show how it began.
            diagnosis = with_onset_of(self._lossy[0], diagnosis)
        self._advice = describe(locations, diagnosis, self._faults.limits) if locations else ""
